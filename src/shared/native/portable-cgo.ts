import { createCipheriv, createDecipheriv, timingSafeEqual } from 'node:crypto';
import { ownedCopy } from '../bytes/encoding.ts';
import type { Layer } from './portable-layer.ts';
import { polyval } from './portable-polyval.ts';
import { CGO_TAG_BYTES } from './sizes.ts';

const BLOCK_BYTES = 16;
const SECRETS = ['tweakCipher', 'tweakHash', 'prfCipher', 'prfHash', 'nonce'] as const;
const TWEAK_BYTES = 512;
/** The PRF's two uses draw on different counter blocks. */
const FIRST_COUNTER = { cell: 0, update: 31 } as const;

/** Counter Galois Onion (proposal 359). A relay runs UIV+ forward in both directions, and a client runs it backward. */
export class CgoLayer implements Layer {
  readonly tag = Buffer.alloc(CGO_TAG_BYTES);
  readonly #isRelay: boolean;
  readonly #secrets: Buffer;
  readonly #previousTag = Buffer.alloc(CGO_TAG_BYTES);

  constructor(keyAndNonce: Uint8Array, end: 'client' | 'relay') {
    this.#secrets = ownedCopy(keyAndNonce);
    this.#isRelay = end === 'relay';
  }

  open(body: Buffer, command: number): boolean {
    const arrived = Buffer.from(leftOf(body));
    this.wrap(body, command);
    if (!timingSafeEqual(leftOf(body), this.#secret('nonce'))) return false;
    this.tag.set(arrived);
    this.#update();
    return true;
  }

  wrap(body: Buffer, command: number): void {
    if (this.#isRelay) this.#tweakLeft(body, command);
    const inner = Buffer.from(leftOf(body));
    rightOf(body).set(this.#prf('cell', inner, rightOf(body)));
    if (!this.#isRelay) this.#tweakLeft(body, command);
    this.#previousTag.set(inner);
  }

  seal(body: Buffer, command: number): void {
    body.set(this.#secret('nonce'));
    this.wrap(body, command);
    this.tag.set(leftOf(body));
    this.#update();
  }

  wipe(): void {
    for (const secret of [this.#secrets, this.#previousTag, this.tag]) secret.fill(0);
  }

  #secret(name: (typeof SECRETS)[number]): Buffer {
    const at = SECRETS.indexOf(name) * BLOCK_BYTES;
    return this.#secrets.subarray(at, at + BLOCK_BYTES);
  }

  /** ET, or its inverse at a client. */
  #tweakLeft(body: Buffer, command: number): void {
    const tweak = Buffer.concat([this.#previousTag, Buffer.of(command), rightOf(body)], TWEAK_BYTES);
    const mask = polyval(this.#secret('tweakHash'), tweak);
    const aes = (this.#isRelay ? createCipheriv : createDecipheriv)('aes-128-ecb', this.#secret('tweakCipher'), null);
    aes.setAutoPadding(false);
    body.set(xor(aes.update(xor(leftOf(body), mask)), mask));
    aes.final();
  }

  #prf(use: keyof typeof FIRST_COUNTER, input: Buffer, bytes: Buffer): Buffer {
    const counter = polyval(this.#secret('prfHash'), input);
    counter.writeUInt8((counter.readUInt8(15) & 0xc0) | FIRST_COUNTER[use], 15);
    const aes = createCipheriv('aes-128-ctr', this.#secret('prfCipher'), counter);
    const masked = aes.update(bytes);
    aes.final();
    return masked;
  }

  /** Every operation that updates the keys does so from the block that it left as the previous tag. */
  #update(): void {
    const next = this.#prf('update', this.#previousTag, Buffer.alloc(this.#secrets.length));
    this.#secrets.set(next);
    next.fill(0);
  }
}

const leftOf = (body: Buffer): Buffer => body.subarray(0, BLOCK_BYTES);
const rightOf = (body: Buffer): Buffer => body.subarray(BLOCK_BYTES);
const xor = (a: Buffer, b: Buffer): Uint8Array => a.map((byte, at) => byte ^ b.readUInt8(at));
