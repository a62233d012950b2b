import type { PaddingNegotiation } from '../../shared/cells/link-cells.ts';
import { between, type Random } from '../../shared/util/random.ts';
import type { NetworkParams } from '../runtime/params.ts';

const MAX_TIMEOUT_MS = 60_000;

/** The consensus's range of silence, in ms, after which a link is padded. */
export function paddingRange(params: NetworkParams, reduced = false): { lowMs: number; highMs: number } {
  const suffix = reduced ? '_reduced' : '';
  const lowMs = params.get(`nf_ito_low${suffix}`, reduced ? 9000 : 1500, 0, MAX_TIMEOUT_MS);
  return { lowMs, highMs: params.get(`nf_ito_high${suffix}`, reduced ? 14_000 : 9500, lowMs, MAX_TIMEOUT_MS) };
}

/** When one link is next padded, so that routers' flow records do not show its silences. */
export class LinkPadding {
  isEnabled = true;
  /** PADDING cells, keep-alives included. */
  cellsRead = 0;
  cellsWritten = 0;
  #lowMs = 0;
  #highMs = 0;
  #silentSinceMs = Number.NaN;
  #dueMs = 0;

  /** A peer may ask for less padding than the consensus does, never for more. */
  negotiate({ start, lowMs, highMs }: PaddingNegotiation): void {
    this.isEnabled = start;
    this.#lowMs = lowMs;
    this.#highMs = highMs;
  }

  /** One draw for each silence. Infinity if the consensus has turned padding off. */
  dueMs(silentSinceMs: number, params: NetworkParams, random: Random): number {
    if (silentSinceMs === this.#silentSinceMs) return this.#dueMs;
    const range = paddingRange(params);
    if (range.highMs === 0) return Number.POSITIVE_INFINITY;
    const lowMs = Math.max(range.lowMs, this.#lowMs);
    const highMs = Math.max(range.highMs, this.#highMs, lowMs);
    this.#silentSinceMs = silentSinceMs;
    // The larger of two draws, so that the earlier of the two ends' timers is close to uniform.
    this.#dueMs = silentSinceMs + Math.max(between(random, lowMs, highMs), between(random, lowMs, highMs));
    return this.#dueMs;
  }
}
