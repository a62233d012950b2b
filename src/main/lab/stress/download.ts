import { createHash, randomBytes } from 'node:crypto';
import { setTimeout as delay } from 'node:timers/promises';
import { toDuplex } from '../../circuit/duplex.ts';
import { dialAs } from '../load/addresses.ts';
import { startDestination } from './destination.ts';
import { Peer } from './peer.ts';
import { DOWNLOAD_TICK_MS, type Download, type Plan, type Stage } from './scenario.ts';

/** A light download takes less than its fair share of a rate limit. */
const PACES = {
  full: { pieceBytes: 32 * 1024, tickMs: DOWNLOAD_TICK_MS },
  light: { pieceBytes: 480, tickMs: 100 },
} as const;

/** A download through the relay as an exit, on a link of its own. Resolves once its first bytes have come. */
export async function startExitDownload(stage: Stage, pace: keyof typeof PACES = 'full'): Promise<Download> {
  const { pieceBytes, tickMs } = PACES[pace];
  const [sent, received] = [createHash('sha256'), createHash('sha256')];
  let isFinishing = false;
  let bytes = 0;
  const source = await startDestination(stage, async (socket) => {
    while (!isFinishing && !socket.destroyed) {
      const piece = randomBytes(pieceBytes);
      sent.update(piece);
      socket.write(piece);
      await delay(tickMs);
    }
    socket.end();
  });
  const circuit = await (await Peer.start(stage, dialAs('download'))).requireCircuit();
  const stream = toDuplex(circuit.streams.begin(source));
  const ended = new Promise<Error | undefined>((resolve) => stream.on('error', resolve).on('end', resolve));
  stream.on('data', (piece: Buffer) => {
    received.update(piece);
    bytes += piece.length;
  });
  await new Promise((resolve, reject) => stream.once('data', resolve).once('error', reject));
  return {
    async finish() {
      isFinishing = true;
      const error = await ended;
      if (error) throw error;
      if (!sent.digest().equals(received.digest())) throw new Error('the bytes that came are not those sent');
      return bytes;
    },
  };
}

/** For a load that needs nothing of the download but that it runs. */
export function besideExitDownload(press: (stage: Stage) => ReturnType<Plan['press']>, pace?: keyof typeof PACES) {
  return async (stage: Stage) => ({ download: await startExitDownload(stage, pace), press: () => press(stage) });
}
