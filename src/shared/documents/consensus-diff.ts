import { fromHex, toHex } from '../bytes/encoding.ts';
import { sha3_256 } from '../crypto/digests.ts';
import { PeerError } from '../errors.ts';
import { MAX_CONSENSUS_BYTES, signedPartOf } from './consensus.ts';
import { DocumentError } from './item.ts';

const DIFF_HEADER = 'network-status-diff-version 1';
/** How far ahead a line is looked for. Entries are a few lines long, so the diff stays small and the work linear. */
const SEARCH_LINES = 32;

interface ConsensusDiff {
  /** SHA3-256 of the signed part of the consensus that it applies to. */
  readonly fromDigest: Buffer;
  /** SHA3-256 of the whole result. */
  readonly toDigest: Buffer;
  /** From the end of the document backwards. */
  readonly edits: readonly Edit[];
}

/** Replaces the old lines from `start` up to but excluding `end`, counted from 0. `$` is an `end` of Infinity. */
interface Edit {
  readonly start: number;
  readonly end: number;
  readonly lines: readonly string[];
}

export function isConsensusDiff(document: Buffer): boolean {
  return document.toString('latin1', 0, DIFF_HEADER.length) === DIFF_HEADER;
}

/** The ed-style diff that turns one consensus into a later one of the same flavour. */
export function makeConsensusDiff(from: Buffer, to: Buffer): Buffer {
  const signed = signedPartOf(from);
  // The reader's copy may carry other signatures than ours, so they all go, whatever they are.
  const oldLines = signed.toString('latin1').split('\n').slice(0, -1);
  const newLines = splitLines(to);
  if (newLines.includes('.')) throw new PeerError('a diff cannot carry a line that is a single dot');
  const header = `${DIFF_HEADER}\nhash ${toHex(sha3_256(signed))} ${toHex(sha3_256(to))}\n${oldLines.length + 1},$d\n`;
  return Buffer.from(header + findEdits(oldLines, newLines).reverse().map(formatEdit).join(''), 'latin1');
}

/** Throws a PeerError unless the diff is for this consensus and gives the result that it promises. */
export function applyConsensusDiff(from: Buffer, diff: Buffer): Buffer {
  const { fromDigest, toDigest, edits } = parseConsensusDiff(diff);
  if (!fromDigest.equals(sha3_256(signedPartOf(from)))) throw new PeerError('the diff is for another consensus');
  const oldLines = splitLines(from);
  const pieces: (readonly string[])[] = [];
  let untouched = oldLines.length;
  for (const { start, end, lines } of edits) {
    const stop = end === Number.POSITIVE_INFINITY ? oldLines.length : end;
    if (start > stop || stop > untouched) throw new PeerError('the diff edits lines out of order, or past the end');
    pieces.push(oldLines.slice(stop, untouched), lines);
    untouched = start;
  }
  pieces.push(oldLines.slice(0, untouched));
  const result = Buffer.from(`${pieces.reverse().flat().join('\n')}\n`, 'latin1');
  if (!toDigest.equals(sha3_256(result))) throw new PeerError('the diff does not give the consensus that it names');
  return result;
}

export function parseConsensusDiff(diff: Buffer): ConsensusDiff {
  const lines = splitLines(diff);
  if (lines[0] !== DIFF_HEADER) throw new DocumentError(1, `a diff starts with "${DIFF_HEADER}"`);
  const hashes = /^hash (\S+) (\S+)$/.exec(lines[1] ?? '') ?? [];
  const [fromDigest, toDigest] = hashes.slice(1).map((hash) => fromHex(hash, 32));
  if (!fromDigest || !toDigest) throw new DocumentError(2, '"hash" needs two SHA3-256 digests in hex');
  const edits: Edit[] = [];
  for (let at = 2; at < lines.length; at++) {
    const [, first, last, command] = /^(\d{1,9})(?:,(\d{1,9}|\$))?([acd])$/.exec(lines[at] ?? '') ?? [];
    const end = last === '$' ? Number.POSITIVE_INFINITY : Number(last ?? first);
    const start = command === 'a' ? end : Number(first) - 1;
    const isValid = command === 'a' ? last === undefined : start >= 0 && start < end;
    if (!isValid) throw new DocumentError(at + 1, 'expected a command such as 5d, 5,9c or 5a');
    const dot = command === 'd' ? at : lines.indexOf('.', at);
    if (dot < 0) throw new DocumentError(at + 1, 'the added lines do not end with a dot');
    edits.push({ start, end, lines: lines.slice(at + 1, dot) });
    at = dot;
  }
  return { fromDigest, toDigest, edits };
}

/** Lines up the entries of relays that both documents list, then the equal lines within them. */
function findEdits(oldLines: readonly string[], newLines: readonly string[]): Edit[] {
  const edits: Edit[] = [];
  let oldDone = 0;
  let newDone = 0;
  const keep = (oldAt: number, newAt: number): void => {
    if (oldAt > oldDone || newAt > newDone) {
      edits.push({ start: oldDone, end: oldAt, lines: newLines.slice(newDone, newAt) });
    }
    oldDone = oldAt + 1;
    newDone = newAt + 1;
  };
  const newBlocks = findBlocks(newLines);
  for (const [name, old] of findBlocks(oldLines)) {
    const block = newBlocks.get(name);
    if (!block) continue;
    for (let oldAt = Math.max(old.start, oldDone); oldAt < old.end; oldAt++) {
      let newAt = Math.max(block.start, newDone);
      const limit = Math.min(block.end, newAt + SEARCH_LINES);
      while (newAt < limit && newLines[newAt] !== oldLines[oldAt]) newAt++;
      if (newAt < limit) keep(oldAt, newAt);
    }
  }
  keep(oldLines.length, newLines.length);
  return edits;
}

/** The header, each relay by its identity, and the footer. */
function findBlocks(lines: readonly string[]): Map<string, { start: number; end: number }> {
  let block = { start: 0, end: 0 };
  const blocks = new Map([['header', block]]);
  for (const [at, line] of lines.entries()) {
    const name = line.startsWith('r ') ? line.split(' ', 3)[2] : line === 'directory-footer' ? line : undefined;
    if (name !== undefined && !blocks.has(name)) {
      block = { start: at, end: at };
      blocks.set(name, block);
    }
    block.end++;
  }
  return blocks;
}

function formatEdit({ start, end, lines }: Edit): string {
  const range = end - start > 1 ? `${start + 1},${end}` : `${end}`;
  return lines.length === 0 ? `${range}d\n` : `${range}${start === end ? 'a' : 'c'}\n${lines.join('\n')}\n.\n`;
}

function splitLines(document: Buffer): string[] {
  if (document.length > MAX_CONSENSUS_BYTES) throw new DocumentError(1, `over ${MAX_CONSENSUS_BYTES} bytes long`);
  const lines = document.toString('latin1').split('\n');
  if (lines.pop() !== '') throw new DocumentError(lines.length + 1, 'the last line does not end');
  return lines;
}
