import { findLine, type Span } from '../documents/tokenizer.ts';
import type { DocumentKind } from './report.ts';

export interface Piece {
  readonly kind: DocumentKind | 'unknown';
  /** Where it starts in the file, counted from 1. */
  readonly line: number;
  readonly text: Buffer;
}

/** Before a document's `closer`, the opening keywords of other kinds belong to it. */
const OPENERS = new Map<string, { kind: DocumentKind; closer?: string }>([
  ['router', { kind: 'server-descriptor', closer: 'router-signature' }],
  ['extra-info', { kind: 'extra-info' }],
  ['onion-key', { kind: 'microdescriptor' }],
  ['dir-key-certificate-version', { kind: 'key-certificate' }],
  ['network-status-version', { kind: 'consensus', closer: 'directory-signature' }],
  ['network-status-diff-version', { kind: 'consensus-diff' }],
  ['hs-descriptor', { kind: 'onion-descriptor' }],
]);

/** Cuts a file into documents of any kinds, leaving out annotations and blank lines between them. */
export function cutIntoPieces(source: Buffer): Piece[] {
  const spans: (Span & { keyword: string; line: number; end: number })[] = [];
  let open: (typeof spans)[number] | undefined;
  let awaited: string | undefined;
  let line = 0;
  for (let start = 0, end = 0; start < source.length; start = end) {
    end = source.indexOf('\n', start) + 1 || source.length;
    line++;
    const keyword = /^\s*(\S*)/.exec(source.toString('latin1', start, Math.min(end, start + 64)))?.[1] ?? '';
    if (keyword === '') continue;
    if (keyword.startsWith('@') && !awaited) open = undefined;
    else if (!open || (OPENERS.has(keyword) && (!awaited || keyword === open.keyword))) {
      open = { keyword, line, start, end };
      awaited = OPENERS.get(keyword)?.closer;
      spans.push(open);
    } else open.end = end;
    if (keyword === awaited) awaited = undefined;
  }
  return spans.map(({ keyword, line, start, end }) => {
    const text = source.subarray(start, end);
    const kind = OPENERS.get(keyword)?.kind ?? 'unknown';
    const isVote = kind === 'consensus' && findLine(text, 'vote-status vote', 0, text.length) < text.length;
    return { kind: isVote ? 'vote' : kind, line, text };
  });
}
