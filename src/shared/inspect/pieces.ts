import { findLine } from '../documents/tokenizer.ts';
import { OTHER_OPENERS, otherKindByOpening, otherKindByType, SANITISED } from './other-kinds.ts';
import type { DocumentKind } from './report.ts';

export interface Piece {
  readonly kind: DocumentKind | 'unknown';
  /** Where it starts in the file, counted from 1. */
  readonly line: number;
  readonly text: Buffer;
  /** What it is, if it is of a kind that is not read. */
  readonly unsupported: string | undefined;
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

interface OpenPiece {
  readonly keyword: string;
  readonly line: number;
  readonly start: number;
  end: number;
  readonly unsupported: string | undefined;
  /** An annotation named its kind, so only another annotation ends it. */
  readonly isTyped: boolean;
}

const OPENING_BYTES = 80;
/** What follows these has lines that would otherwise open a document. */
const NESTING = new Set(['signed-directory', 'create2-formats', 'introduction-point']);

/** Cuts a file into documents of any kinds, leaving out annotations and blank lines between them. */
export function cutIntoPieces(source: Buffer): Piece[] {
  const spans: OpenPiece[] = [];
  let open: OpenPiece | undefined;
  let awaited: string | undefined;
  let typed: string | undefined;
  let line = 0;
  for (let start = 0, end = 0; start < source.length; start = end) {
    end = source.indexOf('\n', start) + 1 || source.length;
    line++;
    const opening = source.toString('latin1', start, Math.min(end, start + OPENING_BYTES)).trim();
    const keyword = /^\S*/.exec(opening)?.[0] ?? '';
    if (keyword === '') continue;
    if (keyword === '@type' || (keyword.startsWith('@') && !awaited)) {
      [open, awaited] = [undefined, undefined];
      if (keyword === '@type') typed = otherKindByType(opening);
    } else if (open && !endsPiece(open, keyword, awaited)) open.end = end;
    else {
      const unsupported = typed ?? otherKindByOpening(opening);
      open = { keyword, line, start, end, unsupported, isTyped: typed !== undefined };
      [awaited, typed] = [OPENERS.get(keyword)?.closer, undefined];
      spans.push(open);
    }
    if (keyword === awaited) awaited = undefined;
  }
  return spans.map((span) => toPiece(source.subarray(span.start, span.end), span));
}

function endsPiece(open: OpenPiece, keyword: string, awaited: string | undefined): boolean {
  if (open.isTyped) return false;
  if (NESTING.has(open.keyword)) return keyword === open.keyword;
  return (OPENERS.has(keyword) || OTHER_OPENERS.has(keyword)) && (!awaited || keyword === open.keyword);
}

function toPiece(text: Buffer, { keyword, line, unsupported }: OpenPiece): Piece {
  const has = (start: string): boolean => findLine(text, start, 0, text.length) < text.length;
  const kind = OPENERS.get(keyword)?.kind ?? 'unknown';
  const isSanitised =
    (keyword === 'router' || keyword === 'extra-info') && has('router-digest') && !has('router-signature');
  const other = unsupported ?? (isSanitised ? SANITISED : undefined);
  if (other) return { kind: 'unknown', line, text, unsupported: other };
  return { kind: kind === 'consensus' && has('vote-status vote') ? 'vote' : kind, line, text, unsupported: undefined };
}
