/** Enough of a file's start to tell how it is packed. */
export const PACKING_BYTES = 512;

const MAGIC = {
  gzip: /^1f8b/,
  xz: /^fd377a585a00/,
  // The older format of xz, which directory caches call x-tor-lzma.
  lzma: /^5d0000/,
  bzip2: /^425a683[1-9](?:314159265359|177245385090)/,
  zstd: /^(?:28b52ffd|5.2a4d18)/,
  zip: /^504b0[357]0[468]/,
  '7z': /^377abcaf271c/,
  rar: /^526172211a07/,
  lz4: /^(?:04224d18|02214c18)/,
  lzip: /^4c5a495001/,
  lzop: /^894c5a4f/,
  compress: /^1f9d/,
} as const;

export type Packing = keyof typeof MAGIC | 'zlib' | 'tar';

export function packingOf(start: Buffer): Packing | undefined {
  if (isTarHeader(start)) return 'tar';
  const hex = start.toString('hex', 0, 10);
  const named = (Object.keys(MAGIC) as (keyof typeof MAGIC)[]).find((name) => MAGIC[name].test(hex));
  return named ?? (start.length >= 2 && isZlibHeader(start.readUInt16BE()) ? 'zlib' : undefined);
}

/** RFC 1950: deflate with no dictionary. Caches use small windows to save memory, so the first byte varies. */
function isZlibHeader(header: number): boolean {
  return (header & 0x8f20) === 0x0800 && header % 31 === 0;
}

/** The oldest format has no magic number, but every one has this checksum, which counts its own place as spaces. */
export function isTarHeader(block: Buffer): boolean {
  if (block.length < PACKING_BYTES || !block.subarray(0, PACKING_BYTES).includes(0)) return false;
  const sum = block
    .subarray(0, PACKING_BYTES)
    .reduce((total, byte, at) => total + (at >= 148 && at < 156 ? 0x20 : byte), 0);
  return Number.parseInt(block.toString('latin1', 148, 156), 8) === sum;
}
