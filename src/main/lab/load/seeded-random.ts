import { createHash } from 'node:crypto';

const BLOCK_BYTES = 4096;

/** Uniform numbers from 0 up to 1, which depend only on the seed. */
export function seededRandom(seed: number): () => number {
  let block = Buffer.alloc(0);
  let blocks = 0;
  let at = 0;
  return () => {
    if (at === block.length) {
      block = createHash('shake128', { outputLength: BLOCK_BYTES }).update(`${seed} ${blocks++}`).digest();
      at = 0;
    }
    at += 4;
    return block.readUInt32BE(at - 4) / 2 ** 32;
  };
}
