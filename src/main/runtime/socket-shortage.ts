import { codeOf } from '../../shared/errors.ts';
import { Signal } from '../../shared/util/signal.ts';
import type { Log } from './log.ts';

type Lack = 'descriptors' | 'ports';

const WARNING_INTERVAL_SECONDS = 600;
const LACKS: Readonly<Record<string, Lack>> = {
  EMFILE: 'descriptors',
  ENFILE: 'descriptors',
  EADDRINUSE: 'ports',
  EADDRNOTAVAIL: 'ports',
};
const WARNINGS: Readonly<Record<Lack, string>> = {
  descriptors:
    'We have run out of file descriptors, so new connections fail. Raise the limit (ulimit -n, LimitNOFILE).',
  ports: 'We have run out of source ports, or OutboundBindAddress is not on this host, so new connections fail.',
};

export function isSocketShortage(error: unknown): boolean {
  return LACKS[codeOf(error) ?? ''] !== undefined;
}

/** Notices when a socket could not be had for want of descriptors or source ports. Both pass by themselves. */
export class SocketShortage {
  readonly counts = { descriptors: 0, ports: 0 };
  readonly occurred = new Signal<Lack>();
  readonly #log: Log;

  constructor(log: Log) {
    this.#log = log;
  }

  /** Takes any socket error, and ignores the other kinds. */
  note(error: unknown): void {
    const lack = LACKS[codeOf(error) ?? ''];
    if (!lack) return;
    this.counts[lack]++;
    this.#log.limited(`short of ${lack}`, WARNING_INTERVAL_SECONDS, 'warn', 'net', WARNINGS[lack]);
    this.occurred.emit(lack);
  }
}
