import { fromBase64, ownedCopy } from '../bytes/encoding.ts';
import { errorAt, Item } from './item.ts';

export interface ItemRule {
  /** `some` is one or more. */
  readonly occurs: 'once' | 'optional' | 'some' | 'any';
  readonly position?: 'first' | 'last';
  readonly minArgs?: number;
  readonly maxArgs?: number;
  /** The label that its object must have, or a choice of labels. Without this the item takes no object. */
  readonly object?: string | readonly string[];
  readonly objectIsOptional?: boolean;
}

export interface Grammar {
  /** What errors call this kind of document. */
  readonly name: string;
  readonly maxBytes: number;
  /** A Map, because the peer picks the keywords. Items that it does not list are skipped. */
  readonly rules: ReadonlyMap<string, ItemRule>;
}

/** Part of a buffer. */
export interface Span {
  readonly start: number;
  readonly end: number;
}

export function grammar(name: string, maxBytes: number, rules: Record<string, ItemRule>): Grammar {
  return { name, maxBytes, rules: new Map(Object.entries(rules)) };
}

/** For documents from before an item was required. */
export function withOptional(strict: Grammar, keyword: string): Grammar {
  const rule: ItemRule = { ...strict.rules.get(keyword), occurs: 'optional' };
  return { ...strict, rules: new Map(strict.rules).set(keyword, rule) };
}

const MAX_LINE_BYTES = 128 * 1024;
const MAX_OBJECT_BYTES = 128 * 1024;
const [TAB, NEWLINE, RETURN, SPACE, DASH] = [0x09, 0x0a, 0x0d, 0x20, 0x2d];

/** The known items of one document or section, checked against its grammar. Its span leaves out annotations. */
export class Section implements Span {
  readonly start: number;
  readonly end: number;
  readonly items: readonly Item[];

  constructor(span: Span, items: readonly Item[]) {
    this.start = span.start;
    this.end = span.end;
    this.items = items;
  }

  /** For an item that the grammar requires. */
  one(keyword: string): Item {
    const item = this.optional(keyword);
    if (!item) throw new Error(`the grammar does not require "${keyword}"`);
    return item;
  }

  optional(keyword: string): Item | undefined {
    return this.items.find((item) => item.keyword === keyword);
  }

  all(...keywords: string[]): Item[] {
    return this.items.filter((item) => keywords.includes(item.keyword));
  }

  has(keyword: string): boolean {
    return this.optional(keyword) !== undefined;
  }
}

export function whole(source: Buffer): Span {
  return { start: 0, end: source.length };
}

/** Reads one document, or one section of one. Annotations are refused: `parseEach` takes them off. */
export function tokenize(source: Buffer, { name, maxBytes, rules }: Grammar, span: Span = whole(source)): Section {
  if (span.end - span.start > maxBytes) throw errorAt(source, span.start, `the ${name} is over ${maxBytes} bytes long`);
  const nul = source.subarray(span.start, span.end).indexOf(0);
  if (nul >= 0) throw errorAt(source, span.start + nul, `the ${name} contains a NUL byte`);

  const items: Item[] = [];
  const seen = new Set<string>();
  const start = skipBlank(source, span.start, span.end);
  let end = start;
  for (let at = start; at < span.end; at = skipBlank(source, end, span.end)) {
    const { item, label } = readItem(source, at, span.end);
    end = item.end;
    const rule = rules.get(item.keyword);
    if (!rule) continue;
    if (seen.has(item.keyword) && (rule.occurs === 'once' || rule.occurs === 'optional')) item.fail('appears twice');
    if (rule.position === 'first' && at !== start) item.fail(`must come first in the ${name}`);
    if (rule.position === 'last' && skipBlank(source, end, span.end) < span.end) {
      item.fail(`must come last in the ${name}`);
    }
    checkShape(item, label, rule);
    seen.add(item.keyword);
    items.push(item);
  }
  for (const [keyword, { occurs }] of rules) {
    if ((occurs === 'once' || occurs === 'some') && !seen.has(keyword)) {
      throw errorAt(source, start, `the ${name} has no "${keyword}" line`);
    }
  }
  return new Section({ start, end }, items);
}

/** The start of the next line, at or after `from`, whose keyword is `keyword`; `end` if there is none. */
export function findLine(source: Buffer, keyword: string, from: number, end: number): number {
  const bounded = end === source.length ? source : source.subarray(0, end);
  const endsWord = (at: number): boolean => at + keyword.length === end || isBlank(bounded[at + keyword.length]);
  if (from === 0 && bounded.toString('latin1', 0, keyword.length) === keyword && endsWord(0)) return 0;
  const needle = `\n${keyword}`;
  for (let at = Math.max(0, from - 1); at < end; ) {
    at = bounded.indexOf(needle, at, 'latin1') + 1;
    if (at === 0) break;
    if (endsWord(at)) return at;
  }
  return end;
}

/** Cuts a span before each line with this keyword. What precedes the first such line is left out. */
export function* splitAt(source: Buffer, keyword: string, span: Span = whole(source)): Generator<Span> {
  for (let start = findLine(source, keyword, span.start, span.end); start < span.end; ) {
    const end = findLine(source, keyword, start + 1, span.end);
    yield { start, end };
    start = end;
  }
}

function readItem(source: Buffer, start: number, limit: number): { item: Item; label: string | undefined } {
  const lineEnd = endOfLine(source, start, limit);
  if (lineEnd - start > MAX_LINE_BYTES) throw errorAt(source, start, `the line is over ${MAX_LINE_BYTES} bytes long`);
  let keywordEnd = endOfWord(source, start, lineEnd);
  let keyword = source.toString('latin1', start, keywordEnd);
  if (keyword === 'opt') {
    const next = skipBlank(source, keywordEnd, lineEnd);
    keywordEnd = endOfWord(source, next, lineEnd);
    keyword = source.toString('latin1', next, keywordEnd);
  }
  if (keyword.startsWith('@')) throw errorAt(source, start, 'an annotation is not allowed here');
  if (keyword.startsWith('-----')) throw errorAt(source, start, 'an object marker has no keyword line before it');
  const afterLine = Math.min(lineEnd + 1, limit);
  const object = source[afterLine] === DASH ? readObject(source, afterLine, limit) : undefined;
  const offsets = { start, argsStart: Math.min(keywordEnd + 1, lineEnd), lineEnd, end: object?.end ?? afterLine };
  return { item: new Item(source, keyword, offsets, object?.bytes), label: object?.label };
}

function readObject(source: Buffer, start: number, limit: number) {
  if (start === limit) return undefined;
  const bodyStart = endOfLine(source, start, limit);
  const begin = source.toString('latin1', start, Math.min(bodyStart, start + 100));
  const label = /^-----BEGIN ([A-Za-z0-9][A-Za-z0-9 -]*)-----$/.exec(begin)?.[1];
  if (label === undefined) {
    const altered = 'lines end in spaces or CRLF, so an editor has changed the document';
    throw errorAt(source, start, /\s$/.test(begin) ? altered : 'malformed BEGIN line');
  }
  const bodyEnd = source.subarray(0, Math.min(limit, bodyStart + MAX_OBJECT_BYTES)).indexOf('\n-', bodyStart, 'latin1');
  const end = bodyEnd < 0 ? bodyEnd : endOfLine(source, bodyEnd + 1, limit);
  if (bodyEnd < 0 || source.toString('latin1', bodyEnd + 1, end) !== `-----END ${label}-----`) {
    throw errorAt(source, start, `the ${label} object has no matching END line within ${MAX_OBJECT_BYTES} bytes`);
  }
  const bytes = fromBase64(source.toString('latin1', bodyStart, bodyEnd).replaceAll('\n', ''));
  if (!bytes) throw errorAt(source, start, `the ${label} object is not base64`);
  return { label, bytes: ownedCopy(bytes), end: Math.min(end + 1, limit) };
}

function checkShape(item: Item, label: string | undefined, rule: ItemRule): void {
  const { minArgs, maxArgs, object } = rule;
  if (minArgs !== undefined && item.args.length < minArgs) item.fail(`needs at least ${minArgs} arguments`);
  if (maxArgs !== undefined && item.args.length > maxArgs) item.fail(`takes at most ${maxArgs} arguments`);
  if (object === undefined) {
    if (label !== undefined) item.fail('takes no object');
  } else if (label === undefined ? !rule.objectIsOptional : ![object].flat().includes(label)) {
    item.fail(`needs an object labelled ${[object].flat().join(' or ')}`);
  }
}

function isBlank(byte: number | undefined): boolean {
  return byte === SPACE || byte === NEWLINE || byte === TAB || byte === RETURN;
}

export function skipBlank(source: Buffer, from: number, end: number): number {
  let at = from;
  while (at < end && isBlank(source[at])) at++;
  return at;
}

function endOfWord(source: Buffer, from: number, end: number): number {
  let at = from;
  while (at < end && !isBlank(source[at])) at++;
  return at;
}

export function endOfLine(source: Buffer, from: number, end: number): number {
  const at = source.indexOf(NEWLINE, from);
  return at < 0 || at > end ? end : at;
}
