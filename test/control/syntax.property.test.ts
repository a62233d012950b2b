import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ControlRefusal } from '../../src/main/client/circuits/controlled.ts';
import { CommandReader } from '../../src/main/operator/control/command-reader.ts';
import { formatReply } from '../../src/main/operator/control/reply.ts';
import { Arguments, asWord, parsePairs, quote } from '../../src/main/operator/control/syntax.ts';
import { propertyRuns } from '../support/seeded.ts';

const awkward = fc.constantFrom('\r', '\n', '\r\n', '.', '+', '"', '\\', '=', ' ', '\t', 'x', '7', '\0', 'é', '250 OK');
const text = fc.string({
  unit: fc.oneof(awkward, awkward, fc.string({ unit: 'grapheme', maxLength: 1 })),
  maxLength: 40,
});

function readAll(pieces) {
  const reader = new CommandReader();
  const commands = [];
  for (const piece of pieces) {
    reader.add(piece);
    for (let command = reader.next(10_000); command; command = reader.next(10_000)) commands.push(command);
  }
  return commands;
}

test('commands are the same however their bytes are split', () => {
  const property = fc.property(fc.array(text), (texts) => {
    const pieces = texts.map((one) => Buffer.from(one));
    expect(readAll(pieces)).toEqual(readAll([Buffer.concat(pieces)]));
  });
  fc.assert(property, propertyRuns());
});

test('any arguments are parsed or refused', () => {
  const bytes = fc.oneof(text, fc.string({ unit: 'binary-ascii' })).map((one) => Buffer.from(one).toString('latin1'));
  const property = fc.property(bytes, fc.nat(2), (rest, count) => {
    try {
      expect(new Arguments({ name: 'X', rest }, count, ['x']).words).toHaveLength(count);
    } catch (error) {
      expect(error).toBeInstanceOf(ControlRefusal);
    }
  });
  fc.assert(property, propertyRuns());
});

test('quoted text without a NUL comes back as it was, and a word stays one word', () => {
  const property = fc.property(text, (value) => {
    fc.pre(!value.includes('\0'));
    expect(parsePairs(`a=${quote(value)} ${asWord(value)}`)).toEqual([
      { key: 'a', value },
      { key: asWord(value), value: undefined },
    ]);
  });
  fc.assert(property, propertyRuns());
});

test('no text or data can add a line to a reply, or end it early', () => {
  const property = fc.property(text, text, (head, data) => {
    const lines = formatReply([head, { text: head, data }, 'OK'], 250)
      .toString()
      .split(/\r\n|\r|\n/);
    expect(lines.slice(0, 2).map((line) => line.slice(0, 4))).toEqual(['250-', '250+']);
    expect(lines.slice(lines.indexOf('.'))).toEqual(['.', '250 OK', '']);
    const sent = lines.slice(2, -3).map((line) => line.replace(/^\./, ''));
    expect(sent.join('\n')).toBe(data.replace(/\r\n?/g, '\n').replace(/\n$/, ''));
  });
  fc.assert(property, propertyRuns());
});
