/**
 * POLYVAL (RFC 8452) of `blocks`, whose length is a multiple of 16.
 * It multiplies bit by bit under masks: a table would let the cache show the key.
 */
export function polyval(key: Buffer, blocks: Buffer): Buffer {
  const k0 = key.readInt32LE(0);
  const k1 = key.readInt32LE(4);
  const k2 = key.readInt32LE(8);
  const k3 = key.readInt32LE(12);
  const sum = Buffer.alloc(16);
  for (let block = 0; block < blocks.length; block += 16) {
    let p0 = 0;
    let p1 = 0;
    let p2 = 0;
    let p3 = 0;
    for (let at = 0; at < 16; at += 4) {
      const word = sum.readInt32LE(at) ^ blocks.readInt32LE(block + at);
      for (let shift = 31; shift >= 0; shift--) {
        const isSet = (word << shift) >> 31;
        p0 ^= k0 & isSet;
        p1 ^= k1 & isSet;
        p2 ^= k2 & isSet;
        p3 ^= k3 & isSet;
        // Divides by x, first adding the modulus if the product is odd.
        const isOdd = (p0 << 31) >> 31;
        p0 = (p0 >>> 1) | (p1 << 31);
        p1 = (p1 >>> 1) | (p2 << 31);
        p2 = (p2 >>> 1) | (p3 << 31);
        p3 = (p3 >>> 1) ^ (isOdd & (0xe1 << 24));
      }
    }
    sum.writeInt32LE(p0, 0);
    sum.writeInt32LE(p1, 4);
    sum.writeInt32LE(p2, 8);
    sum.writeInt32LE(p3, 12);
  }
  return sum;
}
