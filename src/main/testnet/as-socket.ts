import { errorMonitor } from 'node:events';
import type { Duplex } from 'node:stream';
import { PeerError } from '../../shared/errors.ts';
import type { Clock, Timer } from '../runtime/clock.ts';

/** A stream of the network, as a program is handed it. `stopped` is that of its node. */
export function handOver(stream: Duplex, clock: Clock, stopped: AbortSignal): Duplex {
  stream.on(errorMonitor, (error) => {
    if (!(error instanceof PeerError)) return;
    // HTTP libraries know by this code that a kept connection has broken.
    Object.assign(error, { code: 'ECONNRESET' });
    // Closing a node must not end the program over a stream that it has left open.
    if (stopped.aborted) stream.once('error', () => {});
  });
  return asSocket(stream, clock);
}

/** Adds the methods of a socket that Node's HTTP agent and server call. Only the idle time-out has a meaning here. */
export function asSocket(stream: Duplex, clock: Clock): Duplex {
  let timer: Timer | undefined;
  let timeoutMs = 0;
  const restart = (): void => {
    timer?.cancel();
    timer = timeoutMs > 0 && !stream.destroyed ? clock.after(timeoutMs, () => stream.emit('timeout')) : undefined;
  };
  const { push, _write } = stream;
  const unchanged = () => stream;
  stream.once('close', restart);
  return Object.assign(stream, {
    setNoDelay: unchanged,
    setKeepAlive: unchanged,
    ref: unchanged,
    unref: unchanged,
    setTimeout(ms: number, onTimeout?: () => void) {
      timeoutMs = ms;
      if (onTimeout) stream[ms > 0 ? 'once' : 'off']('timeout', onTimeout);
      restart();
      return Object.assign(stream, { timeout: ms });
    },
    push(...args: Parameters<Duplex['push']>) {
      restart();
      return push.apply(stream, args);
    },
    _write(...args: Parameters<Duplex['_write']>) {
      restart();
      _write.apply(stream, args);
    },
  });
}
