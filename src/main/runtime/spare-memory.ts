import type { CellPool } from '../../shared/pool/cell-pool.ts';
import { SLAB_BYTES } from '../../shared/pool/layout.ts';
import { SECOND_MS } from '../../shared/util/time.ts';
import type { Clock, Timer } from './clock.ts';
import type { Memory } from './memory.ts';
import type { WriteBuffers } from './write-buffers.ts';

const TRIM_EVERY_MS = 5 * SECOND_MS;
/** Enough for the bursts of a busy relay, which would otherwise map and unmap slabs all the time. */
const SPARE_BYTES = 8 << 20;

/** Unmapping each takes about a quarter of a millisecond. */
const SLABS_PER_TURN = 16;

interface SpareMemoryDeps {
  readonly clock: Clock;
  readonly memory: Memory;
  readonly pool: Pick<CellPool, 'trim'>;
  readonly buffers: Pick<WriteBuffers, 'trim'>;
}

/** Gives back all empty slabs but the first `keep`, a few in each turn of the loop. */
export function trimInSteps(clock: Pick<Clock, 'soon'>, pool: Pick<CellPool, 'trim'>, keep = 1): void {
  if (pool.trim(keep, SLABS_PER_TURN)) clock.soon(() => trimInSteps(clock, pool, keep));
}

/** Gives back the empty slabs that a peak leaves behind and, under pressure, all that is kept only for speed. */
export function trimSpareMemory({ clock, memory, pool, buffers }: SpareMemoryDeps): Timer {
  const trim = (): void => {
    trimInSteps(clock, pool, memory.underPressure ? 1 : Math.ceil(SPARE_BYTES / SLAB_BYTES));
    if (memory.underPressure) buffers.trim();
  };
  return clock.every(TRIM_EVERY_MS, trim);
}
