import fc from 'fast-check';
import { expect, test } from 'vitest';
import { OperatorError } from '../../src/shared/errors.ts';
import { KEYWORDS } from '../../src/shared/options/names.ts';
import { quoteIfNeeded } from '../../src/shared/options/quoting.ts';
import { splitTorrc } from '../../src/shared/options/syntax.ts';
import { propertyRuns } from '../support/seeded.ts';
import { configure } from './helpers.ts';
import { TORRC_CASES } from './torrc-cases.ts';

const piece = fc.oneof(
  fc.constantFrom(' ', '\n', '\\\n', '"', '#', '\\', ',', ':', '[', ']', '0', '1', '-', 'auto', 'unix:', '*'),
  fc.constantFrom(...TORRC_CASES.flatMap((text) => text.split(/\s+/))),
  fc.string({ unit: 'binary', maxLength: 3 }),
);
const line = fc
  .tuple(fc.constantFrom(...KEYWORDS.map(({ name }) => name)), fc.array(piece, { maxLength: 4 }))
  .map(([name, pieces]) => `${name} ${pieces.join('')}`);
const torrc = fc.array(fc.oneof(line, fc.constantFrom(...TORRC_CASES)), { maxLength: 3 }).map((all) => all.join('\n'));

function dumpOrRefuse(input) {
  try {
    return configure(input).text();
  } catch (error) {
    expect(error).toBeInstanceOf(OperatorError);
    return undefined;
  }
}

test('any input is read or refused, and what is read can be saved and read again', () => {
  const property = fc.property(fc.oneof(torrc, fc.uint8Array()), (input) => {
    const saved = dumpOrRefuse(input);
    if (saved !== undefined) expect(dumpOrRefuse(saved)).toBeTypeOf('string');
  });
  fc.assert(property, propertyRuns(300));
});

test('no value can break out of its line', () => {
  const text = fc.array(piece).map((pieces) => pieces.join('').replaceAll('\0', '').trim());
  const property = fc.property(text, (value) => {
    const settings = splitTorrc(`A ${quoteIfNeeded(value)}\nB b\n`, 'test');
    expect(settings.map((setting) => setting.value)).toEqual([value, 'b']);
  });
  fc.assert(property, propertyRuns());
});
