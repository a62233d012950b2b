import { expect, test } from 'vitest';
import { parseEach } from '../../src/shared/documents/batch.ts';
import { OUR_PROTOCOLS, Protocols } from '../../src/shared/documents/protocols.ts';
import { grammar, tokenize } from '../../src/shared/documents/tokenizer.ts';

const NOTE = grammar('note', 200, {
  head: { occurs: 'once', position: 'first', minArgs: 1, maxArgs: 2 },
  many: { occurs: 'any' },
  key: { occurs: 'optional', object: 'KEY' },
  tail: { occurs: 'optional', position: 'last' },
});
const KEY = '-----BEGIN KEY-----\nAQID\n-----END KEY-----\n';
const read = (text) => tokenize(Buffer.from(text), NOTE);

test('reads arguments and objects, and skips items that it does not know', () => {
  const note = read(`head  a\tb\n\nopt many x\nconstructor 1\n${KEY}many y\nkey\n${KEY}tail`);
  expect(note.one('head').args).toEqual(['a', 'b']);
  expect(note.all('many').map((item) => item.text)).toEqual(['x', 'y']);
  expect([...note.one('key').object]).toEqual([1, 2, 3]);
});

test.each([
  ['many\n', 'line 1: the note has no "head" line'],
  ['other\nhead a\n', 'line 2: "head" must come first'],
  ['head a\ntail\nother\n', 'line 2: "tail" must come last'],
  [`head a\nkey\n${KEY}key\n${KEY}`, 'line 6: "key" appears twice'],
  ['head\n', 'at least 1'],
  ['head a b c\n', 'at most 2'],
  ['head a\nkey\n', 'line 2: "key" needs an object labelled KEY'],
  [`head a\nkey\n${KEY.replaceAll('KEY', 'CERT')}`, 'labelled KEY'],
  [`head a\n${KEY}`, 'takes no object'],
  [`head a\nkey\n${KEY.replace('END KEY', 'END CERT')}`, 'line 3: the KEY object has no matching END'],
  [`head a\nkey\n${KEY.replace('AQID', 'AQ!D')}`, 'not base64'],
  ['head a\n@purpose bridge\n', 'line 2: an annotation'],
  ['head a\nmany \0\n', 'line 2: the note contains a NUL'],
  [`head ${'a'.repeat(200)}\n`, 'over 200 bytes'],
])('refuses %j', (text, message) => expect(() => read(text)).toThrow(message));

test('a batch keeps annotations apart, and a bad document spoils no other', () => {
  const file = Buffer.from('junk\n@source a b\nhead 1\nhead\n@source c\nhead 3\nmany\n');
  const { documents, faults } = parseEach(file, 'head', (text) => tokenize(text, NOTE).one('head').text);
  expect(documents.map(({ document, annotations }) => [document, annotations.get('source')])).toEqual([
    ['1', 'a b'],
    ['3', 'c'],
  ]);
  expect(faults.map(({ line }) => line)).toEqual([1, 4]);
});

test('each protocol version is a capability of its own', () => {
  const ours = new Protocols(OUR_PROTOCOLS);
  expect([1, 2, 6, 7].map((version) => ours.supports('Relay', version))).toEqual([false, true, true, false]);
  expect(ours.missing(new Protocols('Link=4-7 New=1 Relay=2'))).toBe('Link=6,7 New=1');
  for (const line of ['Link', 'Link=5-3', 'Link=64', 'Link=1,,2', 'Li_nk=1']) {
    expect(() => new Protocols(line)).toThrow(/protocol/);
  }
});
