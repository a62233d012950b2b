import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseEach } from '../../src/shared/documents/batch.ts';
import { parseConsensus } from '../../src/shared/documents/consensus.ts';
import { applyConsensusDiff, makeConsensusDiff } from '../../src/shared/documents/consensus-diff.ts';
import { parseExtraInfo } from '../../src/shared/documents/extra-info.ts';
import { parseKeyCertificate } from '../../src/shared/documents/key-certificate.ts';
import { buildMicrodescriptor, parseMicrodescriptor } from '../../src/shared/documents/microdescriptor.ts';
import { RelayTable } from '../../src/shared/documents/relay-table.ts';
import { parseServerDescriptor } from '../../src/shared/documents/server-descriptor.ts';
import { PeerError } from '../../src/shared/errors.ts';
import { inspectDocuments } from '../../src/shared/inspect/inspect.ts';
import {
  SAMPLE_MS,
  sampleAuthority,
  sampleConsensus,
  sampleEntry,
  sampleRelay,
  verifyConsensus,
} from '../support/sample-documents.ts';
import { propertyRuns } from '../support/seeded.ts';

const [relay, authority] = await Promise.all([sampleRelay(), sampleAuthority()]);
const extraInfo = relay.extraInfo(['padding-counts 1']);
const server = relay.descriptor({ extraInfo, family: ['friend'] }, relay.inFamily(relay.keys.signingKey)).text;
const descriptor = parseServerDescriptor(Buffer.from(server)).verify();
const micro = buildMicrodescriptor(descriptor);
const certificates = [parseKeyCertificate(Buffer.from(authority.certificate)).verify()];
const [consensus, later] = [sampleConsensus([authority]), sampleConsensus([authority])];
const diff = makeConsensusDiff(Buffer.from(consensus), Buffer.from(later)).toString();

const WORDS = [
  '',
  '0',
  '-1',
  '99999999999999999999',
  '*',
  '[::]:0',
  '\0',
  '\xff',
  '@x',
  'opt',
  '-----',
  '=',
  '\n',
  '$d',
];
const place = fc.nat(10_000);
const swapOne = (separator, change) => (text) => {
  const parts = text.split(separator);
  return change(parts, (number) => number % parts.length).join(separator);
};
const damage = fc.oneof(
  fc.tuple(place, fc.integer({ min: 0, max: 255 })).map(([at, byte]) => {
    return swapOne('', (chars, index) => chars.toSpliced(index(at) || 0, 1, String.fromCharCode(byte)));
  }),
  fc.tuple(place, fc.constantFrom(...WORDS)).map(([at, word]) => (text) => {
    const parts = text.split(/([ \n])/);
    return parts.with(at % parts.length, word).join('');
  }),
  place.map((at) => swapOne('\n', (lines, index) => lines.toSpliced(index(at), 1))),
  fc.tuple(place, place).map(([to, from]) => swapOne('\n', (all, at) => all.toSpliced(at(to), 0, all[at(from)]))),
  place.map((at) => (text) => text.slice(0, at)),
);
const damaged = (text) =>
  fc.array(damage, { minLength: 1, maxLength: 3 }).map((steps) =>
    Buffer.from(
      steps.reduce((result, step) => step(result), text),
      'latin1',
    ),
  );

function attempt(read, bytes) {
  try {
    return read(bytes);
  } catch (error) {
    if (!(error instanceof PeerError)) throw error;
  }
}

const trust = { authorities: [authority.identity], certificates, nowMs: SAMPLE_MS };

test.each([
  ['descriptor', server, (bytes) => parseServerDescriptor(bytes).verify(SAMPLE_MS)],
  ['extra-info document', extraInfo.text, (bytes) => parseExtraInfo(bytes).verify(descriptor).statistics],
  ['key certificate', authority.certificate, (bytes) => parseKeyCertificate(bytes).verify()],
  ['consensus', consensus, (bytes) => ({ ...verifyConsensus(parseConsensus(bytes), trust), signatures: [] })],
  ['diff', diff, (bytes) => applyConsensusDiff(Buffer.from(consensus), bytes).toString()],
])('a damaged %s is refused as the fault of the peer, or says the same', (_, text, read) => {
  const original = read(Buffer.from(text));
  const property = fc.property(damaged(text), (bytes) => {
    expect(attempt(read, bytes) ?? original).toEqual(original);
  });
  fc.assert(property, propertyRuns(150));
});

test('whatever parses as a consensus can be read back, entry by entry', () => {
  const property = fc.property(damaged(consensus), (bytes) => {
    const claims = attempt(parseConsensus, bytes);
    const table = claims && new RelayTable(claims.relays);
    for (const [index, { rsaId }] of table?.entries().entries() ?? []) {
      table.protocols(index);
      expect(table.indexOf(rsaId)).toBe(index);
    }
  });
  fc.assert(property, propertyRuns());
});

test('a damaged microdescriptor leaves its neighbour readable', () => {
  const { digest } = parseMicrodescriptor(Buffer.from(micro));
  const property = fc.property(damaged(micro), (bytes) => {
    const batch = parseEach(Buffer.concat([bytes, Buffer.from(`\n${micro}`)]), 'onion-key', parseMicrodescriptor);
    expect(batch.documents.at(-1).document.digest).toEqual(digest);
  });
  fc.assert(property, propertyRuns());
});

test('inspection reports every fault within the file, and throws none', () => {
  const property = fc.property(damaged(extraInfo.text + micro + consensus + diff), (bytes) => {
    for (const { line, faultLine = line } of inspectDocuments(Buffer.concat([Buffer.from('@type mixed\n'), bytes]))) {
      expect(faultLine).toBeGreaterThanOrEqual(line);
      expect(faultLine).toBeLessThanOrEqual(bytes.toString().split(/[\r\n]/).length + 2);
    }
  });
  fc.assert(property, propertyRuns(100));
});

test('a diff turns any consensus into any other', () => {
  const entry = fc.record({ id: fc.nat(9), bandwidth: fc.nat(2), version: fc.constantFrom('', 'Tor 1') });
  const anyConsensus = fc.uniqueArray(entry, { selector: ({ id }) => id }).map((chosen) => {
    const entries = chosen.map(({ id, ...fields }) => {
      return sampleEntry({ ...fields, rsaId: Buffer.alloc(20, id), digest: Buffer.alloc(20, fields.bandwidth) });
    });
    return Buffer.from(sampleConsensus([authority], { entries }));
  });
  const property = fc.property(anyConsensus, anyConsensus, (from, to) => {
    expect(applyConsensusDiff(from, makeConsensusDiff(from, to)).toString()).toBe(to.toString());
  });
  fc.assert(property, propertyRuns(100));
});
