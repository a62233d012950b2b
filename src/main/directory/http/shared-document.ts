import { ownedCopy } from '../../../shared/bytes/encoding.ts';
import { compress, type Encoding } from './compression.ts';

/** A document that many will ask for. Each encoding is made once, when it is first wanted. */
export class SharedDocument {
  readonly bytes: Buffer;
  readonly #encoded = new Map<Encoding, Promise<Buffer>>();

  constructor(bytes: Buffer) {
    this.bytes = bytes;
  }

  encoded(encoding: Encoding): Promise<Buffer> {
    if (encoding === 'identity') return Promise.resolve(this.bytes);
    const encoded = this.#encoded.get(encoding) ?? compress(this.bytes, encoding).then(ownedCopy);
    this.#encoded.set(encoding, encoded);
    return encoded;
  }
}
