import { randomBytes } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { parseConsensus } from '../../src/shared/documents/consensus.ts';
import { applyConsensusDiff, makeConsensusDiff } from '../../src/shared/documents/consensus-diff.ts';
import { tallySignatures } from '../../src/shared/documents/consensus-signatures.ts';
import { buildKeyCertificate, parseKeyCertificate } from '../../src/shared/documents/key-certificate.ts';
import { RelayTable } from '../../src/shared/documents/relay-table.ts';
import { DAY_MS } from '../../src/shared/util/time.ts';
import {
  SAMPLE_MS,
  sampleAuthority,
  sampleConsensus,
  sampleEntry,
  verifyConsensus,
} from '../support/sample-documents.ts';

const authorities = await Promise.all([sampleAuthority(), sampleAuthority(), sampleAuthority()]);
const [a, b, c] = authorities;
const certify = (text) => parseKeyCertificate(Buffer.from(text)).verify();
const trust = {
  authorities: authorities.map(({ identity }) => identity),
  certificates: authorities.map(({ certificate }) => certify(certificate)),
  nowMs: SAMPLE_MS,
};
const parse = (text) => parseConsensus(Buffer.from(text));
const tally = (text, changes = {}) => tallySignatures(parse(text).signatures, { ...trust, ...changes });

test.each([
  ['ns', {}],
  ['microdesc', { digest: randomBytes(32), exitPorts: '' }],
])('entries of the %s flavour survive signing, parsing and a transfer', (flavor, fields) => {
  const ipv6 = { host: '2001:db8::1', port: 443 };
  const entries = [
    sampleEntry({ ...fields, rsaId: Buffer.alloc(20, 1), nickname: 'n'.repeat(19), flags: [], version: '' }),
    sampleEntry({ ...fields, rsaId: Buffer.alloc(20, 3), bandwidth: 2 ** 32 - 1, isUnmeasured: true }),
    sampleEntry({ ...fields, rsaId: Buffer.alloc(20, 255), orPorts: [{ host: '255.0.0.1', port: 65535 }, ipv6] }),
  ];
  const { relays } = verifyConsensus(parse(sampleConsensus([a, b], { flavor, entries: entries.toReversed() })), trust);
  const table = new RelayTable(structuredClone(relays, { transfer: [relays.records.buffer] }));
  expect(table.entries()).toEqual(entries);
  expect([1, 2, 3, 255].map((byte) => table.indexOf(Buffer.alloc(20, byte)))).toEqual([0, -1, 1, 2]);
  expect(table.protocols(0).supports('Relay', 6)).toBe(true);
  expect(() => table.bandwidth(3)).toThrow(RangeError);
});

test("tor#41292 one relay's unreadable or very long lines do not spoil the consensus", () => {
  const long = Array.from({ length: 2400 }, (_, index) => `P${index}=1`).join(' ');
  const entries = [
    sampleEntry({ rsaId: Buffer.alloc(20, 1), exitPorts: 'accept 0-80', protocols: 'Link=99' }),
    sampleEntry({ rsaId: Buffer.alloc(20, 2), protocols: long }),
  ];
  const table = new RelayTable(parse(sampleConsensus([a], { entries })).relays);
  expect(table.entries()).toEqual([{ ...entries[0], exitPorts: '', protocols: '' }, entries[1]]);
});

test('tor#41276 a relay may be listed at 0.0.0.0', () => {
  const entry = sampleEntry({ orPorts: [{ host: '0.0.0.0', port: 1 }] });
  expect(new RelayTable(parse(sampleConsensus([a], { entries: [entry] })).relays).entries()).toEqual([entry]);
});

test.each([
  [/^(r [\s\S]*?)(?=^r )/m, '$1$1', 'repeated or out of order'],
  ['cc_alg=2', 'cc_alg=2147483648', 'bad entry'],
  ['cc_alg=2', 'cc_alg=2 cc_alg=0', 'twice'],
  ['fresh-until 2026-01-02', 'fresh-until 2026-01-01', 'line 5: "fresh-until" must be later'],
  ['vote-status consensus', 'vote-status vote', 'is not "consensus"'],
  ['Bandwidth=100', 'Bandwidth=-1', 'bad Bandwidth'],
  [/(bandwidth-weights.*\n)([\s\S]*)/, '$2$1', 'after the signatures'],
  [/$/, 'unknown\n', 'after the signatures'],
  [/directory-signature[\s\S]*/, '$&unknown\n$&', 'after the signatures'],
  [/^/, ' ', 'is indented'],
  [/directory-signature \w+([\s\S]*)/, `$&directory-signature ${'0'.repeat(40)}$1`, 'not that of any "dir-source"'],
  [/(BEGIN SIGNATURE-----\n).*\n/, '$1', 'wrong size'],
])('a consensus is refused after changing %s', (from, to, message) => {
  expect(() => parse(sampleConsensus([a]).replace(from, to))).toThrow(message);
});

describe('signatures', () => {
  test('an authority counts once, and only if it is trusted', () => {
    expect(() => verifyConsensus(parse(sampleConsensus([a, a, a])), trust)).toThrow('needs 2');
    expect(tally(sampleConsensus([a, b]), { authorities: [c.identity] }).good).toEqual([]);
    expect(tally(sampleConsensus([{ ...a, identity: b.identity }])).good).toEqual([]);
  });

  test('a changed document has bad ones, and an expired certificate counts as missing', () => {
    const text = sampleConsensus([a, b]);
    expect(tally(text.replace('Wgg=5000', 'Wgg=5001')).bad).toEqual([a.identity, b.identity]);
    expect(tally(text, { nowMs: SAMPLE_MS + 2 * DAY_MS }).missing).toHaveLength(2);
  });

  test("only an authority's first counts, as it does for the tor clients that we pass it on to", () => {
    const forged = { ...a, signingKey: b.signingKey };
    expect(tally(sampleConsensus([forged, a])).good).toEqual([]);
    expect(tally(sampleConsensus([a, forged])).good).toEqual([a.identity]);
  });

  test('tor#41267 one that names an unknown digest is disregarded', () => {
    const text = sampleConsensus(authorities).replace('directory-signature ', 'directory-signature sha3-256 ');
    expect(tally(text)).toMatchObject({ good: [b.identity, c.identity], bad: [], missing: [] });
  });

  test("a certificate cannot be changed, or claim another authority's signing key", () => {
    expect(() => certify(a.certificate.replace('expires 2026', 'expires 2036'))).toThrow('does not match');
    const crossCert = /dir-key-crosscert[\s\S]*?END ID SIGNATURE/;
    const lifetime = { publishedMs: SAMPLE_MS, expiresMs: SAMPLE_MS };
    const stolen = buildKeyCertificate(lifetime, { ...a, signingKey: b.signingKey });
    expect(() => certify(stolen.replace(crossCert, crossCert.exec(b.certificate)[0]))).toThrow('does not certify');
  });
});

describe('diffs', () => {
  const entries = [sampleEntry(), sampleEntry(), sampleEntry()];
  const from = Buffer.from(sampleConsensus([a], { entries }));
  const to = Buffer.from(sampleConsensus([a], { entries: [...entries.slice(1), sampleEntry()] }));
  const diff = makeConsensusDiff(from, to).toString();

  test('apply whichever signatures the old consensus has', () => {
    const resigned = Buffer.concat([from, from.subarray(from.indexOf('directory-signature'))]);
    expect(applyConsensusDiff(resigned, Buffer.from(diff))).toEqual(to);
  });

  test.each([
    [to, diff, 'another consensus'],
    [from, diff.replace('Bandwidth=100', 'Bandwidth=101'), 'does not give'],
    [from, `${diff}900d\n`, 'out of order'],
    [from, `${diff}0d\n`, 'expected a command'],
    [from, `${diff}1a\nx\n`, 'do not end with a dot'],
  ])('are refused when wrong (%#)', (base, text, message) => {
    expect(() => applyConsensusDiff(base, Buffer.from(text))).toThrow(message);
  });
});
