import { codeOf } from '../../shared/errors.ts';
import { Signal } from '../../shared/util/signal.ts';
import type { Log } from './log.ts';

const WARNING_INTERVAL_SECONDS = 600;

/** Notices when a socket could not be had for want of descriptors or source ports. Both pass by themselves. */
export class SocketShortage {
  readonly counts = { descriptors: 0, ports: 0 };
  readonly occurred = new Signal<'descriptors' | 'ports'>();
  readonly #log: Log;

  constructor(log: Log) {
    this.#log = log;
  }

  /** True if the error was such a shortage. */
  note(error: unknown): boolean {
    const code = codeOf(error);
    if (code === 'EMFILE' || code === 'ENFILE') {
      this.#report(
        'descriptors',
        'We have run out of file descriptors, so new connections fail. Raise the limit (ulimit -n, LimitNOFILE).',
      );
    } else if (code === 'EADDRINUSE' || code === 'EADDRNOTAVAIL') {
      this.#report(
        'ports',
        'We have run out of source ports, or OutboundBindAddress is not on this host, so new connections fail.',
      );
    } else {
      return false;
    }
    return true;
  }

  #report(what: 'descriptors' | 'ports', message: string): void {
    this.counts[what]++;
    this.#log.limited(`short of ${what}`, WARNING_INTERVAL_SECONDS, 'warn', 'net', message);
    this.occurred.emit(what);
  }
}
