import { badValue } from './setting.ts';

export interface Units {
  readonly multipliers: ReadonlyMap<string, number>;
  readonly largest: bigint;
  readonly examples: string;
}

const LARGEST_INT = 2n ** 31n - 1n;

function plurals(singular: Record<string, number>): [string, number][] {
  return Object.entries(singular).flatMap(([name, multiplier]): [string, number][] => [
    [name, multiplier],
    [`${name}s`, multiplier],
  ]);
}

function sizesOf(prefix: string, bytes: number): [string, number][] {
  const letter = prefix.charAt(0);
  const bits = bytes / 8;
  return [
    [`${letter}b`, bytes],
    ...plurals({ [`${letter}byte`]: bytes, [`${prefix}byte`]: bytes, [`${letter}bit`]: bits, [`${prefix}bit`]: bits }),
  ];
}

function timesOf(second: number): [string, number][] {
  return plurals({ second, minute: 60 * second, hour: 3600 * second, day: 86_400 * second, week: 604_800 * second });
}

export const BYTES: Units = {
  multipliers: new Map([
    ['b', 1],
    ['m', 2 ** 20],
    ...plurals({ byte: 1 }),
    ...['kilo', 'mega', 'giga', 'tera'].flatMap((prefix, index) => sizesOf(prefix, 1024 ** (index + 1))),
  ]),
  largest: 2n ** 63n - 1n,
  examples: 'bytes, KBytes, MBytes, GBytes, TBytes, KBits, MBits, GBits or TBits',
};

export const SECONDS: Units = {
  multipliers: new Map([...timesOf(1), ...plurals({ month: 2_629_728 })]),
  largest: LARGEST_INT,
  examples: 'seconds, minutes, hours, days, weeks or months',
};

export const MILLISECONDS: Units = {
  multipliers: new Map([['msec', 1], ...plurals({ millisecond: 1 }), ...timesOf(1000)]),
  largest: LARGEST_INT,
  examples: 'msec, seconds, minutes, hours, days or weeks',
};

/** A number and an optional unit, such as `1.5 MBits`. */
export function parseQuantity(text: string, units: Units): bigint {
  const [, digits, unit = ''] = /^[ \t]*\+?((?:\d+\.\d*|\.\d+)(?:e[+-]?\d+)?|\d+)[ \t]*(.*)$/is.exec(text) ?? [];
  if (digits === undefined) badValue(`"${text}" does not start with a number of 0 or more`);
  const multiplier = unit === '' ? 1 : units.multipliers.get(unit.toLowerCase());
  if (/^[,.' \u00a0\u202f]?\d/.test(unit)) {
    badValue(`in "${text}", write the number without separators, and with "." as its decimal point`);
  }
  if (multiplier === undefined) badValue(`"${unit}" is not a unit; use ${units.examples}`);
  const inexact = Math.min(Math.trunc(Number(digits) * multiplier), Number.MAX_VALUE);
  const amount = digits.includes('.') ? BigInt(inexact) : BigInt(digits) * BigInt(multiplier);
  return amount > units.largest ? badValue(`"${text}" is too large`) : amount;
}
