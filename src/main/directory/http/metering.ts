import type { Socket } from 'node:net';
import type { Meter } from '../../runtime/bandwidth.ts';
import type { Clock } from '../../runtime/clock.ts';

/** Counts what a plain HTTP connection reads, and pauses it while the bandwidth limit is reached. */
export function meterReads(socket: Socket, { read }: Meter, clock: Clock): void {
  socket.on('close', () => read.cancelWait());
  socket.on('data', (chunk: Buffer) => {
    if (read.spend(clock.monotonicMs(), chunk.length)) return;
    socket.pause();
    read.wait(() => socket.resume());
  });
}
