import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { Writer } from '../../shared/bytes/writer.ts';
import { LOOPBACK } from './ports.ts';
import { PATIENCE_MS } from './wait.ts';

/** Later errors show as a close, so they cannot end the process. */
export async function connectLocally(port: number): Promise<Socket> {
  const socket = connect({ host: LOOPBACK, port, noDelay: true }).on('error', () => {});
  await once(socket, 'connect');
  return socket;
}

/** Reads that many bytes, and leaves the rest in the stream. */
export function readExactly(stream: Duplex, length: number): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const attempt = (): void => {
      const bytes: Buffer | null = stream.read(length);
      if (!bytes && !stream.destroyed && !stream.readableEnded) return;
      stream.off('readable', attempt).off('end', attempt).off('close', attempt);
      if (bytes?.length === length) resolve(bytes);
      else reject(stream.errored ?? new Error(`the stream ended after ${bytes?.length ?? 0} of ${length} bytes`));
    };
    stream.on('readable', attempt).on('end', attempt).on('close', attempt);
    attempt();
  });
}

export interface SocksTarget {
  host: string;
  port: number;
  /** Streams with different names are kept on different circuits. */
  isolation?: string;
}

class SocksRefusal extends Error {
  override readonly name = 'SocksRefusal';
  readonly reply: number;

  constructor(reply: number) {
    super(`the SOCKS proxy refused, with reply 0x${reply.toString(16).padStart(2, '0')}`);
    this.reply = reply;
  }
}

const SOCKS5 = 5;
const METHOD = { none: 0, password: 2 } as const;
const ADDRESS_TYPE = { name: 3, ipv6: 4 } as const;
const CONNECT = 1;

/** Asks the proxy at the other end of `socket` for a connection. */
export async function socksConnect(socket: Socket, { host, port, isolation }: SocksTarget): Promise<Socket> {
  const ask = (request: Writer, replyBytes: number): Promise<Buffer> => {
    socket.write(request.finish());
    return readExactly(socket, replyBytes);
  };
  const giveUp = setTimeout(() => socket.destroy(new Error('the SOCKS proxy did not answer')), PATIENCE_MS);
  try {
    const method = isolation === undefined ? METHOD.none : METHOD.password;
    const chosen = await ask(new Writer().u8(SOCKS5).u8(1).u8(method), 2);
    if (chosen.readUInt8(1) !== method) throw new Error('the SOCKS proxy refused our way of authenticating');
    if (isolation !== undefined)
      await ask(new Writer().u8(1).sized8(Buffer.from(isolation)).sized8(Buffer.from('-')), 2);
    const request = new Writer().u8(SOCKS5).u8(CONNECT).u8(0).u8(ADDRESS_TYPE.name).sized8(Buffer.from(host)).u16(port);
    const reply = await ask(request, 4);
    if (reply.readUInt8(1) !== 0) throw new SocksRefusal(reply.readUInt8(1));
    await readExactly(socket, (reply.readUInt8(3) === ADDRESS_TYPE.ipv6 ? 16 : 4) + 2);
    return socket;
  } catch (error) {
    socket.destroy();
    throw error;
  } finally {
    clearTimeout(giveUp);
  }
}

export async function dialSocks(socksPort: number, target: SocksTarget): Promise<Socket> {
  return socksConnect(await connectLocally(socksPort), target);
}
