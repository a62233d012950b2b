import { createHmac, randomBytes } from 'node:crypto';
import { NO_BYTES, secretsEqual } from '../../../shared/bytes/encoding.ts';
import { Reader } from '../../../shared/bytes/reader.ts';
import { Writer } from '../../../shared/bytes/writer.ts';
import { PeerError } from '../../../shared/errors.ts';
import { isTransportName } from '../../../shared/options/transports.ts';
import { parseEndpoint, parseIp, unmapIp } from '../../../shared/policy/address.ts';

const SAFE_COOKIE = 1;
const NONCE_BYTES = 32;
const HASH_BYTES = 32;
const HEADER_BYTES = 4;
const MAX_COMMANDS = 16;
const Command = { DONE: 0, USERADDR: 1, TRANSPORT: 2, OKAY: 0x1000 } as const;

/** What a transport says of the client behind one connection. */
export interface TransportClient {
  address?: string;
  transport?: string;
}

type Step =
  | { readonly is: 'method' | 'nonce' | 'header' | 'done' | 'denied' }
  | { readonly is: 'proof'; readonly expected: Buffer }
  | { readonly is: 'body'; readonly command: number; readonly length: number };

/** The relay's end of the Extended ORPort protocol: send `greeting`, then feed it `wanted` bytes at a time. */
export class ExtOrHandshake {
  readonly greeting = Buffer.of(SAFE_COOKIE, 0);
  readonly client: TransportClient = {};
  readonly #cookie: Buffer;
  #step: Step = { is: 'method' };
  #commands = 0;

  constructor(cookie: Buffer) {
    this.#cookie = cookie;
  }

  /** Zero once the handshake is over. */
  get wanted(): number {
    const step = this.#step;
    if (step.is === 'body') return step.length;
    return { method: 1, nonce: NONCE_BYTES, proof: HASH_BYTES, header: HEADER_BYTES, done: 0, denied: 0 }[step.is];
  }

  /** The peer has shown that it knows the cookie. */
  get isTrusted(): boolean {
    return ['header', 'body', 'done'].includes(this.#step.is);
  }

  /** The transport knew the cookie and has said all that it has to; TLS comes next. */
  get succeeded(): boolean {
    return this.#step.is === 'done';
  }

  /** Returns the bytes to send. */
  receive(bytes: Buffer): Buffer {
    const step = this.#step;
    const reader = new Reader(bytes);
    if (step.is === 'nonce') return this.#challenge(reader.take(NONCE_BYTES));
    if (step.is === 'body') return this.#obey(step.command, reader.take(step.length).toString('latin1'));
    if (step.is === 'proof') {
      const isRight = secretsEqual(bytes, step.expected);
      this.#step = { is: isRight ? 'header' : 'denied' };
      return Buffer.of(Number(isRight));
    }
    if (step.is === 'method') {
      if (reader.u8() !== SAFE_COOKIE) throw new PeerError('unknown authentication type');
      this.#step = { is: 'nonce' };
      return NO_BYTES;
    }
    if (step.is !== 'header' || ++this.#commands > MAX_COMMANDS) throw new PeerError('too many commands');
    this.#step = { is: 'body', command: reader.u16(), length: reader.u16() };
    return this.wanted === 0 ? this.receive(NO_BYTES) : NO_BYTES;
  }

  #challenge(clientNonce: Buffer): Buffer {
    const serverNonce = randomBytes(NONCE_BYTES);
    const proof = (direction: string): Buffer =>
      createHmac('sha256', this.#cookie)
        .update(`ExtORPort authentication ${direction} hash`)
        .update(clientNonce)
        .update(serverNonce)
        .digest();
    this.#step = { is: 'proof', expected: proof('client-to-server') };
    return Buffer.concat([proof('server-to-client'), serverNonce]);
  }

  #obey(command: number, body: string): Buffer {
    this.#step = { is: command === Command.DONE ? 'done' : 'header' };
    if (command === Command.USERADDR) {
      // The specification asks for a port, but tor lets a transport leave it out.
      const host = parseEndpoint(body)?.host ?? parseIp(body);
      if (!host) throw new PeerError('malformed USERADDR');
      this.client.address = unmapIp(host);
    } else if (command === Command.TRANSPORT) {
      if (!isTransportName(body)) throw new PeerError('malformed TRANSPORT');
      this.client.transport = body;
    }
    return command === Command.DONE ? new Writer().u16(Command.OKAY).u16(0).finish() : NO_BYTES;
  }
}
