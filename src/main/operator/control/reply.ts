export type Line = string | { readonly text: string; readonly status?: number; readonly data?: string | Buffer };

/** The lines of a reply or an event. The last one has no data. */
export type Reply = readonly Line[];

export const OK: Reply = ['OK'];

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

function formatData(data: string | Buffer): Buffer {
  const text = (typeof data === 'string' ? Buffer.from(data) : data).toString('latin1');
  const lines = text.replace(/\r\n?|\n/g, '\r\n').replace(/^\./gm, '..');
  return Buffer.from(`${lines}${lines === '' || lines.endsWith('\n') ? '' : '\r\n'}.\r\n`, 'latin1');
}
