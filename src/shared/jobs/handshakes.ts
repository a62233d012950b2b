import type { KeyObject } from 'node:crypto';
import { Reader } from '../bytes/reader.ts';
import { CELL_BODY_BYTES } from '../cells/constants.ts';
import { type HandshakeAnswer, KEY_STREAM_BYTES } from '../crypto/handshakes/hop-keys.ts';
import { CURVE_KEY_BYTES } from '../crypto/raw-keys.ts';
import type { X25519KeyPair } from '../crypto/x25519.ts';

export interface HandshakeJobs {
  answerHandshakes: {
    input: {
      /** A `HandshakeBatch`. Secrets travel there alone, since a cloned message cannot be wiped. */
      readonly memory: SharedArrayBuffer;
      readonly count: number;
      readonly tapKeys: readonly KeyObject[];
      readonly sendmeIncrement: number | undefined;
    };
    output: { readonly peerFaults: string[]; readonly bugs: unknown[]; readonly busyMs: number };
  };
}

/** Who a relay is to its circuits, and its onion keys, the current ones first. */
export interface NtorSecrets {
  readonly rsaId: Buffer;
  readonly ed25519Id: Buffer;
  readonly ntorKeys: readonly X25519KeyPair[];
}

export const MAX_BATCH = 64;
export const MAX_REQUEST_BYTES = CELL_BODY_BYTES;

const RSA_ID_BYTES = 20;
const SECRETS_BYTES = 256;
const SLOT_BYTES = 4 + MAX_REQUEST_BYTES;
const Holds = { NOTHING: 0, REQUEST: 1, TOR1_ANSWER: 2, CGO_ANSWER: 3 } as const;

/**
 * Shared memory that the main thread and one worker own in turn: the relay's secrets, then a slot per handshake.
 * A slot is `holds[1] type[1] length[2] request`, and later `holds[1] increment[1] length[2] reply keyStream`.
 */
export class HandshakeBatch {
  readonly memory: SharedArrayBuffer;
  readonly #bytes: Buffer;

  constructor(memory = new SharedArrayBuffer(SECRETS_BYTES + MAX_BATCH * SLOT_BYTES)) {
    this.memory = memory;
    this.#bytes = Buffer.from(memory);
  }

  putSecrets({ rsaId, ed25519Id, ntorKeys }: NtorSecrets): void {
    const area = this.#bytes.subarray(0, SECRETS_BYTES);
    let at = area.writeUInt8(ntorKeys.length, 0);
    for (const field of [rsaId, ed25519Id, ...ntorKeys.flatMap((key) => [key.secret, key.publicKey])]) {
      at += field.copy(area, at);
    }
  }

  /** Copies, for the caller to wipe. */
  secrets(): NtorSecrets {
    const reader = new Reader(this.#bytes, 0, SECRETS_BYTES);
    const length = reader.u8();
    const key = () => reader.take(CURVE_KEY_BYTES);
    return {
      rsaId: reader.take(RSA_ID_BYTES),
      ed25519Id: key(),
      ntorKeys: Array.from({ length }, () => ({ secret: key(), publicKey: key() })),
    };
  }

  putRequest(slot: number, type: number, request: Buffer): void {
    this.#put(slot, Holds.REQUEST, type, request);
  }

  request(slot: number): { type: number; request: Buffer } {
    const reader = this.#reader(slot);
    reader.skip(1);
    return { type: reader.u8(), request: reader.take(reader.u16()) };
  }

  putAnswer(slot: number, { reply, keyStream, cipher, sendmeIncrement = 0 }: HandshakeAnswer): void {
    const end = this.#put(slot, cipher === 'cgo' ? Holds.CGO_ANSWER : Holds.TOR1_ANSWER, sendmeIncrement, reply);
    this.#bytes.set(keyStream, end);
  }

  /** Undefined if the worker left the request unanswered. */
  answer(slot: number): HandshakeAnswer | undefined {
    const reader = this.#reader(slot);
    const holds = reader.u8();
    if (holds !== Holds.TOR1_ANSWER && holds !== Holds.CGO_ANSWER) return undefined;
    const cipher = holds === Holds.CGO_ANSWER ? 'cgo' : 'tor1';
    const sendmeIncrement = reader.u8() || undefined;
    const reply = reader.take(reader.u16());
    return { cipher, sendmeIncrement, reply, keyStream: reader.take(KEY_STREAM_BYTES[cipher]) };
  }

  wipe(slotsUsed: number): void {
    this.#bytes.fill(Holds.NOTHING, 0, startOf(slotsUsed));
  }

  #reader(slot: number): Reader {
    return new Reader(this.#bytes, startOf(slot), startOf(slot + 1));
  }

  #put(slot: number, holds: number, detail: number, body: Buffer): number {
    if (body.length > MAX_REQUEST_BYTES) throw new RangeError('handshake longer than its slot');
    let at = this.#bytes.writeUInt8(holds, startOf(slot));
    at = this.#bytes.writeUInt8(detail, at);
    at = this.#bytes.writeUInt16BE(body.length, at);
    this.#bytes.set(body, at);
    return at + body.length;
  }
}

function startOf(slot: number): number {
  return SECRETS_BYTES + slot * SLOT_BYTES;
}
