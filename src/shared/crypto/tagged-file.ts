const HEADER_BYTES = 32;

/** The form of tor's key files. `label` is the text between the `==` marks, such as `ed25519v1-secret: type0`. */
export function encodeTagged(label: string, body: Uint8Array): Buffer {
  const file = Buffer.alloc(HEADER_BYTES + body.length);
  file.write(`== ${label} ==`, 0, HEADER_BYTES, 'latin1');
  file.set(body, HEADER_BYTES);
  return file;
}

/** A view of the body, or undefined if the header or the length is not the one expected. */
export function decodeTagged(file: Buffer, label: string, length?: number): Buffer | undefined {
  const body = file.subarray(HEADER_BYTES);
  const hasHeader = file.subarray(0, HEADER_BYTES).equals(encodeTagged(label, new Uint8Array()));
  return hasHeader && (length === undefined || body.length === length) ? body : undefined;
}
