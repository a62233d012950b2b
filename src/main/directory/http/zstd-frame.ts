import { Reader } from '../../../shared/bytes/reader.ts';
import { PeerError } from '../../../shared/errors.ts';

// As they lie in the data, which is little-endian.
const MAGIC = 0x28b5_2ffd;
const SKIPPABLE_MAGIC = 0x502a_4d18;
const SKIPPABLE_MASK = 0xf0ff_ffff;

const SINGLE_SEGMENT = 0x20;
const HAS_CHECKSUM = 0x04;
const CHECKSUM_BYTES = 4;
const REPEATED_BYTE_BLOCK = 1;

/** The length of the first frame (RFC 8878, 3.1). Node 22 takes a frame that was cut short for a whole one. */
export function zstdFrameLength(bytes: Buffer): number {
  const reader = new Reader(bytes);
  const magic = reader.u32();
  if (magic === MAGIC) skipFrame(reader);
  else if ((magic & SKIPPABLE_MASK) === SKIPPABLE_MAGIC) reader.skip(reader.take(4).readUInt32LE());
  else throw new PeerError('not a frame');
  return reader.offset;
}

function skipFrame(reader: Reader): void {
  const flags = reader.u8();
  const isSingleSegment = (flags & SINGLE_SEGMENT) !== 0;
  const windowBytes = isSingleSegment ? 0 : 1;
  const dictionaryIdBytes = (1 << (flags & 3)) >> 1;
  const contentSizeBytes = flags >> 6 > 0 || isSingleSegment ? 1 << (flags >> 6) : 0;
  reader.skip(windowBytes + dictionaryIdBytes + contentSizeBytes);
  for (let isLast = false; !isLast; ) {
    const header = reader.u8() | (reader.u8() << 8) | (reader.u8() << 16);
    isLast = (header & 1) === 1;
    reader.skip(((header >> 1) & 3) === REPEATED_BYTE_BLOCK ? 1 : header >> 3);
  }
  if (flags & HAS_CHECKSUM) reader.skip(CHECKSUM_BYTES);
}
