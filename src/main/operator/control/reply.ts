export type Line = string | { readonly text: string; readonly status?: number; readonly data?: string | Buffer };

/** The lines of a reply or an event. The last one has no data. */
export type Reply = readonly Line[];

export const OK: Reply = ['OK'];

const CR = 0x0d;
const LF = 0x0a;
const DOT = 0x2e;

/** No text can end a line early, and no data can end its block early. */
export function formatReply(lines: Reply, usualStatus: number): Buffer {
  const pieces = lines.flatMap((line, index) => {
    const { text, status = usualStatus, data } = typeof line === 'string' ? { text: line } : line;
    const separator = data !== undefined ? '+' : index < lines.length - 1 ? '-' : ' ';
    const head = Buffer.from(`${status}${separator}${text.replace(/[\r\n\0]/g, ' ')}\r\n`);
    return data === undefined ? head : [head, formatData(data)];
  });
  return Buffer.concat(pieces);
}

/** It goes by bytes, since regular expressions would take tens of milliseconds over a consensus. */
function formatData(data: string | Buffer): Buffer {
  const bytes = typeof data === 'string' ? Buffer.from(data) : data;
  const block = Buffer.alloc(2 * bytes.length + '\r\n.\r\n'.length);
  let length = 0;
  let previous = LF;
  for (let at = 0; at < bytes.length; at++) {
    const byte = bytes[at] as number;
    if (byte === DOT && (previous === LF || previous === CR)) block[length++] = DOT;
    if (byte !== CR && byte !== LF) block[length++] = byte;
    else if (byte === CR || previous !== CR) length = block.writeUInt16BE((CR << 8) | LF, length);
    previous = byte;
  }
  length += block.write(previous === LF || previous === CR ? '.\r\n' : '\r\n.\r\n', length);
  return block.subarray(0, length);
}
