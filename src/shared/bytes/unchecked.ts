// Buffer's own methods check their arguments at a cost that shows for each cell. These are for fixed fields of a cell.

export function read16(bytes: Buffer, at: number): number {
  return ((bytes[at] as number) << 8) | (bytes[at + 1] as number);
}

/** Signed, which keeps the result a small integer to V8. */
export function read32(bytes: Buffer, at: number): number {
  return (read16(bytes, at) << 16) | read16(bytes, at + 2);
}

export function write16(bytes: Buffer, at: number, value: number): void {
  bytes[at] = value >> 8;
  bytes[at + 1] = value;
}
