import { expect, test } from 'vitest';
import { sha1 } from '../../src/shared/crypto/digests.ts';
import { rsaPublicDer, signRsa } from '../../src/shared/crypto/rsa.ts';
import { object } from '../../src/shared/documents/format.ts';
import { parseKeyCertificate } from '../../src/shared/documents/key-certificate.ts';
import { parseMicrodescriptor } from '../../src/shared/documents/microdescriptor.ts';
import { inspectDocuments } from '../../src/shared/inspect/inspect.ts';
import { sampleAuthority, sampleConsensus, sampleRelay } from '../support/sample-documents.ts';

const [relay, authority] = await Promise.all([sampleRelay(), sampleAuthority()]);
const descriptor = relay.descriptor().text;
const rsaKey = object('RSA PUBLIC KEY', rsaPublicDer(relay.keys.rsaIdentity));
const signed = (text, key) => text + object('SIGNATURE', signRsa(key, sha1(text)));
const verdicts = (file, options?) => inspectDocuments(file, options).map(({ kind, verdict }) => `${kind} ${verdict}`);

function withoutCrossCert(year) {
  const start = authority.certificate
    .replace(/dir-key-crosscert[\s\S]*/, '')
    .replace('published 2026', `published ${year}`);
  return signed(`${start}dir-key-certification\n`, authority.identityKey);
}

function oldDescriptor(lines, year = 2007) {
  const start = `router old 192.0.2.1 9001 0 0\npublished ${year}-03-04 05:06:07\nsigning-key\n${rsaKey}`;
  return signed(`${start}${lines.join('\n')}\nrouter-signature\n`, relay.keys.rsaIdentity);
}

test('an old key certificate verifies with a caveat, and serves for a consensus and a vote', () => {
  const old = withoutCrossCert(2007);
  const caveat = expect.stringContaining('dir-key-crosscert');
  expect(inspectDocuments(old)).toMatchObject([{ verdict: 'verified', caveat, reason: caveat }]);
  const consensus = sampleConsensus([authority]);
  expect(verdicts(consensus, { trusted: [old] })).toEqual(['consensus verified']);
  const body = consensus
    .replace('vote-status consensus', 'vote-status vote')
    .replace(/^vote-digest.*\n/m, old)
    .replace(/(?<=directory-signature )[\s\S]*/, '');
  const signature = object('SIGNATURE', signRsa(authority.signingKey, sha1(body)));
  const vote = body + /directory-signature (.*\n)/.exec(consensus)[1] + signature;
  expect(inspectDocuments(vote)).toMatchObject([{ kind: 'vote', verdict: 'verified', caveat }]);
});

test('age excuses neither a forgery nor a recent document, and a node still refuses the old forms', () => {
  const micro = `onion-key\n${rsaKey}`;
  const flawed = ['uptime -5', 'bandwidth 1 2 3', 'reject *:*'];
  const refused = [
    withoutCrossCert(2007).replace('expires 2026', 'expires 2027'),
    withoutCrossCert(2025),
    oldDescriptor(flawed).replace('192.0.2.1', '192.0.2.2'),
    oldDescriptor([...flawed, `fingerprint ${'0'.repeat(40)}`]),
    oldDescriptor(flawed, 2025),
    'onion-key\n',
  ];
  for (const text of refused) expect(inspectDocuments(text)).toMatchObject([{ verdict: 'invalid' }]);
  expect(inspectDocuments(micro)).toMatchObject([{ verdict: 'unsigned', caveat: expect.stringContaining('ntor') }]);
  expect(() => parseMicrodescriptor(Buffer.from(micro))).toThrow('ntor-onion-key');
  expect(() => parseKeyCertificate(Buffer.from(withoutCrossCert(2007)))).toThrow('dir-key-crosscert');
});

test.each([
  ['uptime', ['uptime -5', 'bandwidth 1 2 3', 'reject *:*']],
  ['bandwidth', ['bandwidth 0 2', 'reject *:*']],
  ['reject', ['bandwidth 1 2 3', 'reject 10.0.0.0/255.0.255.0:*']],
  ['contact', ['bandwidth 1 2 3', 'contact a', 'contact b', 'reject *:*']],
])("an old descriptor whose %s breaks today's rules verifies, and the caveat says so", (keyword, lines) => {
  expect(inspectDocuments(oldDescriptor(lines))).toMatchObject([
    { verdict: 'verified', caveat: expect.stringContaining(`"${keyword}"`), fields: { nickname: 'old' } },
  ]);
});

test.each([
  ['bandwidth file', '1555882497\nversion=1.4.0\n=====\nbw=1 node_id=$AA\n'],
  ['detached signatures', 'consensus-digest AA\nvalid-after 2018-11-22 20:00:00\ndirectory-signature A B\n'],
  ['version 2', 'network-status-version 2\ndir-source a 192.0.2.1 80\ndirectory-signature a\n'],
  ['unknown flavour', 'network-status-version 3 picodesc\ndirectory-signature A B\n'],
  ['unknown version', 'hs-descriptor 4\n'],
  ['version 2', 'rendezvous-service-descriptor abc\nversion 2\n'],
  ['version 1', `signed-directory\n${descriptor}`],
  ['exit list', 'ExitNode AA\nPublished 2018-10-31 18:57:11\n'],
  ['"snowflake-stats 1.0"', '@type snowflake-stats 1.0\nsnowflake-stats-end 2020-01-01 00:00:00\n'],
  ['"server-descriptor 2.0"', `@type server-descriptor 2.0\n${descriptor}`],
  ["bridge's", '@type bridge-server-descriptor 1.2\nrouter a 10.0.0.1 1 0 0\nrouter-digest AA\n'],
  ["bridge's", 'extra-info a AA\nrouter-digest AA\n'],
])('what is not read is unsupported, and hides nothing after it: %s', (what, text) => {
  expect(inspectDocuments(`${text}@type server-descriptor 1.0\n${descriptor}`)).toMatchObject([
    { verdict: 'unsupported', reason: expect.stringContaining(what) },
    { verdict: 'verified' },
  ]);
});

test.each([
  ['xz', 'fd377a585a000004'],
  ['zip', '504b030400000000'],
  ['gzip', '1f8b080000000000'],
])('the library calls %s unsupported', (name, start) => {
  const reason = expect.stringContaining(name);
  expect(inspectDocuments(Buffer.from(start, 'hex'))).toMatchObject([{ verdict: 'unsupported', reason }]);
});
