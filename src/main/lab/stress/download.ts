import { createHash, randomBytes } from 'node:crypto';
import { setTimeout as delay } from 'node:timers/promises';
import { toDuplex } from '../../circuit/duplex.ts';
import { startDestination } from './destination.ts';
import { Peer } from './peer.ts';
import { DOWNLOAD_TICK_MS, type Download, type Stage } from './scenario.ts';

const PIECE_BYTES = 32 * 1024;

/** A download through the relay as an exit, on a link of its own. Resolves once its first bytes have come. */
export async function startExitDownload(stage: Stage): Promise<Download> {
  const [sent, received] = [createHash('sha256'), createHash('sha256')];
  let isFinishing = false;
  let bytes = 0;
  const source = await startDestination(stage, async (socket) => {
    while (!isFinishing && !socket.destroyed) {
      const piece = randomBytes(PIECE_BYTES);
      sent.update(piece);
      socket.write(piece);
      await delay(DOWNLOAD_TICK_MS);
    }
    socket.end();
  });
  const circuit = await (await Peer.start(stage)).circuit('congestion control');
  if (!circuit) throw new Error('the relay refused a circuit before there was any load');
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
export function besideExitDownload(press: (stage: Stage) => Promise<string>) {
  return async (stage: Stage) => ({ download: await startExitDownload(stage), press: () => press(stage) });
}
