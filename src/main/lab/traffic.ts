import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { createServer, type Server, type Socket } from 'node:net';
import { type Duplex, Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { setTimeout as delay } from 'node:timers/promises';
import { Writer } from '../../shared/bytes/writer.ts';
import { LOOPBACK } from './ports.ts';
import { readExactly } from './sockets.ts';

// A request is a verb[1] and a length[8]. The bytes that follow, in either direction, are a known pattern.

const VERB = { download: 1, upload: 2, echo: 3 } as const;
const REQUEST_BYTES = 9;
const VERDICT = { intact: 1, damaged: 2 } as const;
const CHUNK_BYTES = 64 * 1024;
/** A prime, so that lost or repeated cells cannot bring the pattern back into step. */
const PERIOD_BYTES = 262_139;
const PATTERN = createHash('shake128', { outputLength: PERIOD_BYTES }).update('traffic').digest();
const BACKLOG = 4096;

/** Called with the size of each piece that has arrived intact. Reading waits for a promise that it returns. */
type OnProgress = (bytes: number) => unknown;

function* pattern(length: number): Generator<Buffer> {
  for (let sent = 0; sent < length; ) {
    const at = sent % PERIOD_BYTES;
    const chunk = PATTERN.subarray(at, at + Math.min(CHUNK_BYTES, length - sent));
    sent += chunk.length;
    yield chunk;
  }
}

function sendPattern(stream: Duplex, length: number): Promise<void> {
  return pipeline(Readable.from(pattern(length), { highWaterMark: 1 }), stream, { end: false });
}

function isPattern(chunk: Buffer, offset: number): boolean {
  const at = offset % PERIOD_BYTES;
  const length = Math.min(chunk.length, PERIOD_BYTES - at);
  if (chunk.compare(PATTERN, at, at + length, 0, length) !== 0) return false;
  return length === chunk.length || isPattern(chunk.subarray(length), 0);
}

async function receivePattern(stream: Duplex, length: number, onProgress?: OnProgress): Promise<void> {
  let received = 0;
  if (length === 0) return;
  for await (const chunk of stream.iterator({ destroyOnReturn: false })) {
    if (received + chunk.length > length) throw new Error(`more than the ${length} bytes asked for arrived`);
    if (!isPattern(chunk, received)) throw new Error(`wrong bytes arrived after ${received} good ones`);
    received += chunk.length;
    await onProgress?.(chunk.length);
    if (received === length) return;
  }
  throw new Error(`the stream ended after ${received} of ${length} bytes`);
}

function request(stream: Duplex, verb: keyof typeof VERB, length: number): void {
  stream.write(new Writer().u8(VERB[verb]).u64(length).finish());
}

/** Fetches that many bytes from a TrafficServer, checks them, and closes the stream. */
export async function download(stream: Duplex, length: number, onProgress?: OnProgress): Promise<void> {
  request(stream, 'download', length);
  await receivePattern(stream, length, onProgress).finally(() => stream.destroy());
}

/** Sends that many bytes, waits for the server to confirm them, and closes the stream. */
export async function upload(stream: Duplex, length: number): Promise<void> {
  request(stream, 'upload', length);
  const exchange = Promise.all([readExactly(stream, 1), sendPattern(stream, length)]);
  const [verdict] = await exchange.finally(() => stream.destroy());
  if (verdict.readUInt8(0) !== VERDICT.intact) throw new Error('the server received wrong bytes');
}

/** Returns a function that sends some bytes and waits for them to come back. The caller closes the stream. */
export function startEcho(stream: Duplex): (length: number) => Promise<void> {
  request(stream, 'echo', 0);
  return async (length) => {
    await Promise.all([receivePattern(stream, length), sendPattern(stream, length)]);
  };
}

/** The destination for `download`, `upload` and `startEcho`. It is also a SocksTarget. */
export class TrafficServer {
  readonly host: string;
  readonly port: number;
  /** Set this to make a slow destination. */
  uploadBytesPerSecond = Number.POSITIVE_INFINITY;
  readonly #server: Server;
  readonly #sockets = new Set<Socket>();
  #hold: Promise<void> | undefined;

  static async start(host = LOOPBACK): Promise<TrafficServer> {
    const server = createServer({ noDelay: true }).listen({ host, port: 0, backlog: BACKLOG });
    await once(server, 'listening');
    return new TrafficServer(server);
  }

  private constructor(server: Server) {
    const bound = server.address();
    if (typeof bound !== 'object' || !bound) throw new Error('the traffic server is not listening');
    this.host = bound.address;
    this.port = bound.port;
    this.#server = server;
    // A failed accept or a broken connection shows at the other end, which is where results are judged.
    server.on('error', () => {});
    server.on('connection', (socket) => {
      this.#sockets.add(socket);
      socket.on('error', () => {}).on('close', () => this.#sockets.delete(socket));
      this.#serve(socket).catch(() => socket.destroy());
    });
  }

  get openConnections(): number {
    return this.#sockets.size;
  }

  /** Stops reading uploads until the function that it returns is called. */
  holdUploads(): () => void {
    let release = (): void => {};
    this.#hold = new Promise((resolve) => {
      release = resolve;
    });
    return release;
  }

  close(): void {
    this.#server.close();
    for (const socket of this.#sockets) socket.destroy();
  }

  async #serve(socket: Socket): Promise<void> {
    const header = await readExactly(socket, REQUEST_BYTES);
    const verb = header.readUInt8(0);
    const length = Number(header.readBigUInt64BE(1));
    if (verb === VERB.echo) await pipeline(socket, socket);
    else if (verb === VERB.download) await sendPattern(socket, length);
    else if (verb === VERB.upload) socket.write(Buffer.of(await this.#judgeUpload(socket, length)));
    socket.resume().end();
  }

  async #judgeUpload(socket: Socket, length: number): Promise<number> {
    const pace = async (bytes: number): Promise<void> => {
      await this.#hold;
      if (Number.isFinite(this.uploadBytesPerSecond)) await delay((1000 * bytes) / this.uploadBytesPerSecond);
    };
    return receivePattern(socket, length, pace).then(
      () => VERDICT.intact,
      () => VERDICT.damaged,
    );
  }
}
