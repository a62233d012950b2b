import { badValue, parseSetting, type Setting, splitCommas, type Warn } from './setting.ts';
import { BYTES, MILLISECONDS, parseQuantity, SECONDS, type Units } from './units.ts';

/** How the text of an option becomes its value. */
export interface Kind<T> {
  /** tor's name for the type, as `GETINFO config/names` gives it. */
  readonly type: string;
  /** Whether each line adds to a list, rather than replacing the value. */
  readonly repeats: boolean;
  /** Its lines add up to one list, which tor writes back as a single line. */
  readonly joins?: true;
  /** With no settings, gives what a cleared option holds. */
  read(settings: readonly Setting[], warn: Warn): T;
  /** The text as tor writes it back, or undefined if tor writes no line. No text stands for a cleared option. */
  show(text: string | undefined): string | undefined;
}

const LARGEST_INT = 2 ** 31 - 1;

export function single<T>(
  type: string,
  cleared: T,
  parse: (text: string) => T,
  format: (value: T) => string | undefined = String,
): Kind<T> {
  return {
    type,
    repeats: false,
    read: ([setting]) => (setting ? parseSetting(setting, parse) : cleared),
    show: (text) => format(text === undefined ? cleared : parse(text)),
  };
}

export function repeated<T>(parse: (text: string, warn: Warn) => readonly T[]): Kind<readonly T[]> {
  return {
    type: 'LineList',
    repeats: true,
    read: (settings, warn) => settings.flatMap((setting) => parseSetting(setting, parse, warn)),
    show: (text) => text,
  };
}

function quantity(type: string, units: Units, cut = (text: string): string => text): Kind<number> {
  const parse = (text: string): bigint => parseQuantity(cut(text), units);
  return { ...single(type, 0, (text) => Number(parse(text))), show: (text) => String(parse(text ?? '0')) };
}

export function parseInteger(text: string, least: number, most: number): number {
  const value = /^[ \t]*[+-]?\d+$/.test(text) ? Number(text) + 0 : Number.NaN;
  return value >= least && value <= most ? value : badValue(`"${text}" is not a whole number from ${least} to ${most}`);
}

function parseSwitch(text: string, allowed: string): boolean {
  return text === '0' || text === '1' ? text === '1' : badValue(`"${text}" is not ${allowed}`);
}

function parseReal(text: string): number {
  const value = /^[ \t]*[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?$/i.test(text) ? Number(text) : Number.NaN;
  return Number.isFinite(value) ? value : badValue(`"${text}" is not a number such as 0.5`);
}

function optionalText(type: string): Kind<string | undefined> {
  return single<string | undefined>(type, undefined, String, (value) => value);
}

export const bool = single(
  'Boolean',
  false,
  (text) => parseSwitch(text, '0 or 1'),
  (value) => (value ? '1' : '0'),
);
export const autobool = single<boolean | 'auto'>(
  'Boolean+Auto',
  false,
  (text) => (text.toLowerCase() === 'auto' ? 'auto' : parseSwitch(text, '0, 1 or auto')),
  (value) => (value === 'auto' ? value : String(Number(value))),
);
export const count = single('Integer', 0, (text) => parseInteger(text, 0, LARGEST_INT));
export const integer = single('SignedInteger', 0, (text) => parseInteger(text, -LARGEST_INT - 1, LARGEST_INT));
export const real = single('Float', 0, parseReal, (value) => value.toFixed(6));
export const size = quantity('DataSize', BYTES);
export const interval = quantity('TimeInterval', SECONDS);
export const msec = quantity('TimeMsecInterval', MILLISECONDS);
/** Once a whole schedule: everything after the first comma is ignored. */
export const firstDelay = quantity('TimeInterval', SECONDS, (text) => text.split(',', 1).join());
export const text = optionalText('String');
export const filename = optionalText('Filename');
export const csv = single<readonly string[]>('CommaList', [], splitCommas, (items) => items.join(','));
export const lines = repeated((line) => [line]);
/** tor's 64-bit descriptor number, whose largest value means "none". */
export const descriptorNumber = quantity('Integer', {
  multipliers: new Map(),
  largest: 2n ** 64n - 1n,
  examples: 'a plain number',
});

/** One of some words. The first is what a cleared option holds. */
export function choice<const T extends string>(words: readonly [T, ...T[]], anyCase = true): Kind<T> {
  const parse = (word: string): T =>
    words.find((known) => known === (anyCase ? word.toLowerCase() : word)) ??
    badValue(`"${word}" is not one of ${words.join(', ')}`);
  return { ...single('String', words[0], parse), show: (word) => word };
}
