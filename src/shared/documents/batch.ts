import { countLines, DocumentError } from './item.ts';
import { endOfLine, findLine, type Span, skipBlank } from './tokenizer.ts';

const AT_SIGN = 0x40;
const MAX_ANNOTATIONS = 16;
const MAX_ANNOTATION_BYTES = 1024;
/** Faults past this many are not listed; the good documents among them are still read. */
const MAX_FAULTS_LISTED = 1000;

interface DocumentSpan extends Span {
  /** The `@key value` lines before the document, such as `last-listed`. Only a local file's are to be believed. */
  readonly annotations: ReadonlyMap<string, string>;
}

interface Batch<T> {
  readonly documents: (DocumentSpan & { readonly document: T })[];
  readonly faults: (Span & { readonly line: number; readonly reason: string })[];
}

/**
 * Parses each document of a download or cache file. A bad one is reported, and does not spoil the others. It stops after
 * `maxFaults`, which is for a peer's text: a fault of two bytes costs as much as a good document.
 */
export function parseEach<T>(
  source: Buffer,
  firstKeyword: string,
  parse: (text: Buffer) => T,
  maxFaults = Number.POSITIVE_INFINITY,
): Batch<T> {
  const batch: Batch<T> = { documents: [], faults: [] };
  const counted = { offset: 0, lines: 0 };
  for (const span of splitDocuments(source, firstKeyword)) {
    if (batch.faults.length >= maxFaults) break;
    const { start, end } = span;
    try {
      batch.documents.push({ ...span, document: parse(source.subarray(start, end)) });
    } catch (error) {
      if (!(error instanceof DocumentError)) throw error;
      if (batch.faults.length === MAX_FAULTS_LISTED) continue;
      counted.lines += countLines(source.subarray(counted.offset, start));
      counted.offset = start;
      batch.faults.push({ start, end, line: counted.lines + error.line, reason: error.reason });
    }
  }
  return batch;
}

/** Where the documents lie, without their annotations. Stray text gets a span too, so that parsing reports it. */
export function* splitDocuments(source: Buffer, firstKeyword: string): Generator<DocumentSpan> {
  let nextDocument = -1;
  let annotations = new Map<string, string>();
  for (let start = skipBlank(source, 0, source.length); start < source.length; ) {
    let end: number;
    if (source[start] === AT_SIGN) {
      end = endOfLine(source, start, source.length);
      const line = source.toString('utf8', start + 1, Math.min(end, start + MAX_ANNOTATION_BYTES));
      const [key = '', ...words] = line.trim().split(' ');
      if (annotations.size < MAX_ANNOTATIONS) annotations.set(key, words.join(' '));
    } else {
      if (nextDocument <= start) nextDocument = findLine(source, firstKeyword, start + 1, source.length);
      const annotation = source.subarray(0, nextDocument).indexOf('\n@', start, 'latin1');
      end = annotation < 0 ? nextDocument : annotation + 1;
      yield { start, end, annotations };
      annotations = new Map();
    }
    start = skipBlank(source, end, source.length);
  }
}
