import { spawnSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { deflateSync, gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { toHex } from '../../src/shared/bytes/encoding.ts';
import { sha1 } from '../../src/shared/crypto/digests.ts';
import { signRsa } from '../../src/shared/crypto/rsa.ts';
import { makeConsensusDiff } from '../../src/shared/documents/consensus-diff.ts';
import { object } from '../../src/shared/documents/format.ts';
import { signRouterDocument } from '../../src/shared/documents/router-signatures.ts';
import { inspectDocuments } from '../../src/shared/inspect/inspect.ts';
import { onionAddress } from '../../src/shared/onion/address.ts';
import { describeWithOutsideData, readOutside } from '../support/outside-data.ts';
import { sampleAuthority, sampleConsensus, sampleRelay } from '../support/sample-documents.ts';

const [relay, authority, stranger] = await Promise.all([sampleRelay(), sampleAuthority(), sampleAuthority()]);
const extraInfo = relay.extraInfo();
const descriptor = relay.descriptor({ extraInfo, contact: 'Zoë' }).text;
const consensus = sampleConsensus([authority]);
const lineOf = (text, start) => text.split('\n').findIndex((line) => line.startsWith(start)) + 1;
const verdicts = (file, options?) => inspectDocuments(file, options).map(({ kind, verdict }) => `${kind} ${verdict}`);

test('a file may mix kinds, with annotations between them', () => {
  const diff = makeConsensusDiff(Buffer.from(consensus), Buffer.from(sampleConsensus([authority])));
  const micro = `onion-key\nntor-onion-key ${'A'.repeat(43)}\n`;
  expect(
    verdicts(['@a b\n', descriptor, micro, extraInfo.text, authority.certificate, consensus, diff].join('')),
  ).toEqual([
    'server-descriptor verified',
    'microdescriptor unsigned',
    'extra-info verified',
    'key-certificate verified',
    'consensus unverified',
    'consensus-diff unsigned',
  ]);
});

test('a consensus is verified only by the certificates that the caller trusts', () => {
  expect(verdicts(consensus, { trusted: [authority.certificate] })).toEqual(['consensus verified']);
  expect(verdicts(consensus, { trusted: [stranger.certificate] })).toEqual(['consensus unverified']);
  expect(inspectDocuments(consensus.replace('Wgg=5', 'Wgg=6'), { trusted: [authority.certificate] })).toMatchObject([
    { verdict: 'invalid', faultLine: lineOf(consensus, 'directory-signature') },
  ]);
  expect(() => inspectDocuments(consensus, { trusted: ['hello'] })).toThrow('Trusted file 1, line 1');
});

test('a vote is checked with the certificate that it carries', () => {
  const signed = consensus
    .replace('vote-status consensus', 'vote-status vote')
    .replace(/^vote-digest.*\n/m, authority.certificate)
    .replace(/(?<=directory-signature )[\s\S]*/, '');
  const signers = /directory-signature (.*\n)/.exec(consensus)[1];
  const vote = signed + signers + object('SIGNATURE', signRsa(authority.signingKey, sha1(signed)));
  expect(verdicts(vote)).toEqual(['vote verified']);
  expect(verdicts(vote.replace('Running', 'Walking'))).toEqual(['vote invalid']);
  const [report] = inspectDocuments(vote.replace('dir-key-expires 2026', 'dir-key-expires soon'));
  expect(report.faultLine).toBe(lineOf(vote, 'dir-key-expires'));
});

test('a fault is placed in the whole file', () => {
  const file = `${authority.certificate}\n@note\n${descriptor.replace('uptime 5', 'uptime five')}`;
  expect(inspectDocuments(file)[1]).toMatchObject({ line: lineOf(file, 'router '), faultLine: lineOf(file, 'uptime') });
});

test.each([
  ['CRLF', descriptor.replaceAll('\n', '\r\n')],
  ['a byte-order mark', `\ufeff${descriptor}`],
  ['UTF-16', Buffer.from(`\ufeff${descriptor}`, 'utf16le')],
  ['no last newline', descriptor.trimEnd()],
])('a descriptor saved with %s reads the same', (_, file) => {
  expect(inspectDocuments(file)).toMatchObject([{ verdict: 'verified', fields: { contact: 'Zoë' } }]);
});

test.each([
  [Buffer.from(descriptor, 'latin1'), 'another encoding'],
  [descriptor.replaceAll('\n', ' \n'), 'an editor has changed'],
  ['<html>\n', 'no directory document starts with "<html>"'],
])('what cannot be undone is named (%#)', (file, reason) => expect(inspectDocuments(file)[0].reason).toContain(reason));

describeWithOutsideData('onion descriptors', () => {
  test('decrypt with their own address only', () => {
    const file = readOutside('netdocs/onion-v3-b.txt');
    const own = 'sltib6sxkuxh2scmtuvd5w2g7pahnzkovefxpo4e4ptnkzl5kkq5h2ad.onion';
    expect(inspectDocuments(file)[0].fields).toMatchObject({ revision: '42', introductionPoints: undefined });
    expect(inspectDocuments(file, { onionAddress: own })[0].fields.introductionPoints).toHaveLength(4);
    expect(verdicts(file, { onionAddress: onionAddress(relay.ed25519Id) })).toEqual(['onion-descriptor invalid']);
  });
});

describe('ramson inspect', () => {
  const bin = fileURLToPath(new URL('../../bin/ramson.js', import.meta.url));
  const run = (input, ...args) => spawnSync(process.execPath, [bin, 'inspect', ...args], { input, encoding: 'utf8' });

  test('prints JSON, from compressed input too', () => {
    const { status, stdout } = run(gzipSync(descriptor), '-', '--json');
    expect([status, JSON.parse(stdout)[0].fields.fingerprint]).toEqual([0, toHex(relay.rsaId)]);
  });

  test('reads zlib of any window size and level, and every one of several joined streams', () => {
    const streams = [{ windowBits: 13 }, { level: 3 }].map((options) => deflateSync(descriptor, options));
    expect(run(Buffer.concat(streams), '-').stdout).toContain('2 documents: 2 verified');
  });

  test('stops reading at its limit', () => {
    expect(run('', '/dev/zero').stderr).toContain('it is over 268435456 bytes long');
  });

  test("keeps a document's control codes from the terminal, and fails on a fault", () => {
    const body = descriptor.replace(/router-sig-ed25519[\s\S]*/, '').replace('Zoë', 'a\x1b[2Jb');
    const { status, stdout } = run(`${signRouterDocument(body, relay.keys).text}router x\n`, '-');
    expect(stdout).toContain('a\\u001b[2Jb');
    expect(stdout).toMatch(/line \d+: "router" needs at least 5 arguments\n\n2 documents: 1 verified, 1 invalid/);
    expect(status).toBe(1);
  });

  test('--strict fails on what it could not check, and a missing file is named', () => {
    expect([run(consensus, '-').status, run(consensus, '-', '--strict').status]).toEqual([0, 1]);
    expect(run('', 'no-such-file').stderr).toMatch(/^ramson: Cannot read no-such-file/);
  });
});
