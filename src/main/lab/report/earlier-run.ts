import { readFileSync, statSync } from 'node:fs';
import { messageOf, OperatorError } from '../../../shared/errors.ts';
import { DOUBTS, type Doubt } from './figures.ts';

// Reads the file that --compare names. It may be of any release, or damaged, so nothing in it is taken on trust.

const MOST_BYTES = 256 << 20;

export type Json = Readonly<Record<string, unknown>>;

export interface Series {
  readonly workload: string;
  readonly measure: string;
  readonly program: string;
  readonly samples: readonly number[];
  readonly doubt: Doubt | undefined;
}

export interface EarlierRun {
  readonly path: string;
  readonly fields: Json;
  readonly series: readonly Series[];
}

/** `seriesOf` reads the entries of `results`, and throws at one that it cannot. */
export function readEarlierRun(path: string, command: string, seriesOf: (results: Json[]) => Series[]): EarlierRun {
  let text: string;
  try {
    if (statSync(path).size > MOST_BYTES) throw new Error('it is too large');
    text = decode(readFileSync(path));
  } catch (error) {
    throw new OperatorError(`--compare: cannot read ${path}: ${messageOf(error)}`);
  }
  try {
    const fields = objectIn(JSON.parse(text), 'the top level');
    if (!Array.isArray(fields.results)) throw new Error('it has no list of "results"');
    return { path, fields, series: seriesOf(fields.results.map((result) => objectIn(result, 'a result'))) };
  } catch (error) {
    const why = messageOf(error).replace(/\p{Cc}/gu, ' ');
    throw new OperatorError(`--compare: ${path} is damaged, or is not from ramson ${command}: ${why}.`);
  }
}

export function objectIn(value: unknown, what: string): Json {
  if (typeof value !== 'object' || !value || Array.isArray(value)) throw new Error(`${what} is not an object`);
  return value as Json;
}

export function textIn(object: Json, key: string): string {
  const value = object[key];
  if (typeof value !== 'string') throw new Error(`a result has no "${key}"`);
  return value;
}

export function isNumber(value: unknown): value is number {
  return Number.isFinite(value);
}

/** Undefined wherever the path leads nowhere. */
export function fieldAt(value: unknown, ...path: string[]): unknown {
  const step = (at: unknown, key: string): unknown =>
    typeof at === 'object' && at && Object.hasOwn(at, key) ? (at as Json)[key] : undefined;
  return path.reduce(step, value);
}

export function doubtAt(value: unknown, ...path: string[]): Doubt | undefined {
  return DOUBTS.find((doubt) => doubt === fieldAt(value, ...path));
}

/** An editor or a shell on Windows may have added a byte-order mark, or made it UTF-16. */
function decode(bytes: Buffer): string {
  const mark = bytes.toString('hex', 0, 2);
  return new TextDecoder(mark === 'fffe' ? 'utf-16le' : mark === 'feff' ? 'utf-16be' : 'utf-8').decode(bytes);
}
