import { expect, test } from 'vitest';
import { toHex } from '../../src/shared/bytes/encoding.ts';
import { parseEach, splitDocuments } from '../../src/shared/documents/batch.ts';
import { formatEntry } from '../../src/shared/documents/build-consensus.ts';
import { parseConsensus } from '../../src/shared/documents/consensus.ts';
import { applyConsensusDiff, makeConsensusDiff } from '../../src/shared/documents/consensus-diff.ts';
import { tallySignatures } from '../../src/shared/documents/consensus-signatures.ts';
import { parseExtraInfo } from '../../src/shared/documents/extra-info.ts';
import { parseKeyCertificate } from '../../src/shared/documents/key-certificate.ts';
import { buildMicrodescriptor, parseMicrodescriptor } from '../../src/shared/documents/microdescriptor.ts';
import { RelayTable } from '../../src/shared/documents/relay-table.ts';
import { parseArchivedDescriptor, parseServerDescriptor } from '../../src/shared/documents/server-descriptor.ts';
import { describeWithOutsideData, readOutside } from '../support/outside-data.ts';
import { verifyConsensus } from '../support/sample-documents.ts';

const read = (name) => readOutside(`netdocs/${name}.txt`);

function all(source, keyword, parse) {
  const { documents, faults } = parseEach(source, keyword, parse);
  expect(faults).toEqual([]);
  return documents.map(({ document }) => document);
}

const descriptors = (name, parse = parseServerDescriptor) => all(read(name), 'router', (text) => parse(text).verify());
const certificates = (source) => all(source, 'dir-key-certificate-version', (t) => parseKeyCertificate(t).verify());
const trustIn = (consensus, certificates) => ({
  authorities: consensus.voters.map((voter) => voter.identity),
  certificates,
  nowMs: consensus.validAfterMs,
});

describeWithOutsideData('documents of real networks', () => {
  test('a live descriptor', () => {
    const [descriptor] = descriptors('server-2026-a');
    expect(toHex(descriptor.rsaId)).toBe('50485E03CA39D393BD54D315CEBA65E6DD0FDDB9');
    expect(descriptor.digest.toString('base64')).toBe('xxT7DJv/98wTdQzlcLcrDR45Izo=');
    expect(descriptor).toMatchObject({
      nickname: 'd2d4',
      orPorts: [
        { host: '185.129.61.129', port: 443 },
        { host: '2001:67c:89c:666::1', port: 443 },
      ],
      bandwidth: { rate: 2 ** 30, burst: 2 ** 30, observed: 21884184 },
      isHiddenServiceDir: true,
      isTunnelledDirServer: false,
    });
  });

  test.each(['a', 'b'])('the microdescriptor of live relay %s is the one that the authorities made', (which) => {
    const [descriptor] = descriptors(`server-2026-${which}`);
    expect(buildMicrodescriptor(descriptor)).toBe(read(`microdesc-2026-${which}`).toString());
  });

  test.each([
    ['server-2012', 'identity-ed25519', 'www.atagar.com/contact'],
    ['server-non-ascii', 'identity-ed25519', 'Lénaïc Huard'],
    ['server-2015-ed25519', 'proto', '0x02225522'],
  ])('%s verifies as an archive, and is too old for the network', (name, lacking, contact) => {
    expect(descriptors(name, parseArchivedDescriptor)[0].contact).toContain(contact);
    expect(parseEach(read(name), 'router', parseServerDescriptor).faults[0].reason).toContain(`no "${lacking}"`);
  });

  test('extra-info verifies against its descriptor, and alone', () => {
    const owners = descriptors('server-testnet');
    const paired = all(read('extrainfo-testnet'), 'extra-info', (text) => {
      const extra = parseExtraInfo(text);
      const owner = owners.find((descriptor) => descriptor.extraInfoDigest.equals(extra.claims.digest));
      expect(owner.extraInfoDigest256).toEqual(extra.claims.digest256);
      return extra.verify(owner);
    });
    expect(paired).toHaveLength(20);
    const alone = (name) => all(read(name), 'extra-info', (text) => parseExtraInfo(text).verify());
    expect(alone('extrainfo-2019')).toHaveLength(3);
    expect(alone('extrainfo-recent')[0].statistics.get('hidserv-v3-stats-end')).toBe('2026-01-28 12:00:00 (86400 s)');
  });

  test.each(['consensus-testnet', 'consensus-microdesc-testnet'])('%s has four good signatures', (name) => {
    const consensus = parseConsensus(read(name));
    const tally = tallySignatures(consensus.signatures, trustIn(consensus, certificates(read('certs-testnet'))));
    expect(tally.good).toHaveLength(4);
    const entries = new RelayTable(consensus.relays).entries().map((entry) => formatEntry(entry, consensus.flavor));
    expect(read(name).toString()).toContain(`${entries.join('')}directory-footer`);
  });

  test('both flavours of a complete consensus verify, and list the cached microdescriptors', () => {
    const crlf = read('certs-2022-crlf');
    expect(parseEach(crlf, 'dir-key-certificate-version', parseKeyCertificate).faults[0].reason).toContain('CRLF');
    const certs = [Buffer.from(crlf.toString().replaceAll('\r', '')), read('certs-authorities')].flatMap(certificates);
    expect(certs).toHaveLength(26);
    const [full, micro] = ['consensus-2022-11-19', 'consensus-microdesc-2022-11-19'].map((name) => {
      const claims = parseConsensus(read(name));
      expect(tallySignatures(claims.signatures, trustIn(claims, certs)).good).toHaveLength(8);
      return new RelayTable(structuredClone(verifyConsensus(claims, trustIn(claims, certs))).relays);
    });
    expect(full.length).toBe(6088);
    expect(micro.entries().every(({ rsaId }, index) => micro.indexOf(rsaId) === index)).toBe(true);
    const listed = new Set(micro.entries().map(({ digest }) => toHex(digest)));
    const cached = all(read('microdescs-2022-journal'), 'onion-key', parseMicrodescriptor);
    expect(cached).toHaveLength(1788);
    expect(cached.filter(({ digest }) => listed.has(toHex(digest)))).toHaveLength(1722);
  });

  test('cropped consensuses parse, and their signatures fail', () => {
    const recent = parseConsensus(read('consensus-2026-cropped'));
    expect(recent.params.get('DoSCircuitCreationBurst')).toBe(60);
    expect(recent.bandwidthWeights.get('Wgg')).toBe(5960);
    expect(() => verifyConsensus(recent, trustIn(recent, certificates(read('certs-authorities'))))).toThrow('has 0');
    const source = read('consensus-2018-cropped');
    const [{ start }] = splitDocuments(source, 'network-status-version');
    expect(new RelayTable(parseConsensus(source.subarray(start)).relays).length).toBe(208);
  });

  test('a diff between full-size consensuses holds little more than what changed', () => {
    const from = read('consensus-2022-11-19');
    const to = Buffer.from(from.toString().replace(/Bandwidth=(\d+)000\n/g, 'Bandwidth=$1001\n'));
    const diff = makeConsensusDiff(from, to);
    expect(diff.length).toBeLessThan(to.length / 15);
    expect(applyConsensusDiff(from, diff).equals(to)).toBe(true);
  });
});
