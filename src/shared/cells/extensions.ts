import type { Reader } from '../bytes/reader.ts';
import type { Writer } from '../bytes/writer.ts';

/** The extension lists of ntor-v3 and of the onion-service messages: bodies by type. */
export type Extensions = ReadonlyMap<number, Buffer>;

export function writeExtensions(writer: Writer, extensions: Extensions): Writer {
  writer.u8(extensions.size);
  for (const [type, body] of extensions) writer.u8(type).sized8(body);
  return writer;
}

/** Of a repeated type, the first counts. */
export function readExtensions(reader: Reader): Extensions {
  const extensions = new Map<number, Buffer>();
  for (let left = reader.u8(); left > 0; left--) {
    const type = reader.u8();
    const body = reader.take(reader.u8());
    if (!extensions.has(type)) extensions.set(type, body);
  }
  return extensions;
}
