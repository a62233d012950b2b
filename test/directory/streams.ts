import { Duplex } from 'node:stream';
import { dirRequest } from '../../src/main/directory/http/client.ts';

export const PEER = { via: 'begindir', isClient: true, address: '198.51.100.7' };

/** Two joined streams with back-pressure. Destroying one ends the other after what was already sent. */
export function streamPair() {
  const waiting = [null, null];
  const ends = [0, 1].map(
    (side) =>
      new Duplex({
        highWaterMark: 16 * 1024,
        read() {
          const resume = waiting[side];
          waiting[side] = null;
          resume?.();
        },
        write(chunk, _encoding, done) {
          if (ends[1 - side].destroyed) done(new Error('reset by peer'));
          else if (ends[1 - side].push(chunk)) done();
          else waiting[1 - side] = done;
        },
        final(done) {
          ends[1 - side].push(null);
          done();
        },
        destroy(error, done) {
          ends[1 - side].push(null);
          waiting[side]?.(new Error('reset by peer'));
          done(error);
        },
      }),
  );
  return ends;
}

export function connectTo(server, peer = PEER) {
  const [near, far] = streamPair();
  server.serve(far, peer);
  return near;
}

export function ask(server, clock, request) {
  return dirRequest(connectTo(server), typeof request === 'string' ? { path: request } : request, clock);
}

/** Everything that the server sends in answer to these bytes, as Latin-1 text. */
export async function askRaw(server, bytes) {
  const stream = connectTo(server).on('error', () => {});
  const chunks = [];
  stream.on('data', (chunk) => chunks.push(chunk)).end(bytes);
  await new Promise((resolve) => stream.on('end', resolve).on('close', resolve));
  return Buffer.concat(chunks).toString('latin1');
}

/** A stream whose far end answers any request with these bytes. */
export function answering(...chunks) {
  const [near, far] = streamPair();
  far
    .on('error', () => {})
    .once('data', () => {
      for (const chunk of chunks) far.write(chunk);
      far.end();
    });
  return near;
}
