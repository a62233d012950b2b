import { type Cipher, createCipheriv, createHash, type Hash } from 'node:crypto';
import type { Layer } from './portable-layer.ts';
import { TOR1_TAG_BYTES } from './sizes.ts';

const RECOGNISED_AT = 1;
const DIGEST_AT = 5;

/** AES in counter mode, with a running digest of the cells that start or end at this hop. */
export class Tor1Layer implements Layer {
  readonly tag = Buffer.alloc(TOR1_TAG_BYTES);
  readonly #stream: Cipher;
  #digest: Hash;

  /** A 32-byte key means the onion services' form: AES-256 and SHA3-256. */
  constructor(digestSeed: Uint8Array, key: Uint8Array) {
    const isOnion = key.length === 32;
    this.#stream = createCipheriv(isOnion ? 'aes-256-ctr' : 'aes-128-ctr', key, Buffer.alloc(16));
    this.#digest = createHash(isOnion ? 'sha3-256' : 'sha1').update(digestSeed);
  }

  open(body: Buffer): boolean {
    this.wrap(body);
    if (body.readUInt16BE(RECOGNISED_AT) !== 0) return false;
    const claimed = body.readInt32BE(DIGEST_AT);
    body.writeInt32BE(0, DIGEST_AT);
    const advanced = this.#digest.copy().update(body);
    const sum = advanced.copy().digest();
    body.writeInt32BE(claimed, DIGEST_AT);
    if (sum.readInt32BE(0) !== claimed) return false;
    this.#digest = advanced;
    sum.copy(this.tag);
    return true;
  }

  wrap(body: Buffer): void {
    body.set(this.#stream.update(body));
  }

  seal(body: Buffer): void {
    this.#digest.update(body).copy().digest().copy(this.tag);
    this.tag.copy(body, DIGEST_AT, 0, 4);
    this.wrap(body);
  }

  wipe(): void {
    // Finishing is the only way to make Node free the key schedule, which OpenSSL then wipes.
    this.#stream.final();
    this.#digest.digest().fill(0);
    this.tag.fill(0);
  }
}
