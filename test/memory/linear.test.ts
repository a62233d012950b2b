import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { encodeLinkCell } from '../../src/shared/cells/link-cells.ts';
import { ephemeralSigner } from '../../src/shared/crypto/ed25519.ts';
import { MAX_CONSENSUS_BYTES } from '../../src/shared/documents/consensus.ts';
import { makeConsensusDiff } from '../../src/shared/documents/consensus-diff.ts';
import { signOuterLayer } from '../../src/shared/onion/descriptor/outer.ts';
import { parsePolicy } from '../../src/shared/policy/rule.ts';
import { SAMPLE_MS, sampleAuthority, sampleConsensus, sampleEntry, sampleRelay } from '../support/sample-documents.ts';

const COUNTER = fileURLToPath(new URL('count-costs.js', import.meta.url));
const FLAGS = [
  '--no-opt',
  '--no-maglev',
  '--expose-gc',
  '--single-threaded-gc',
  '--min-semi-space-size=256',
  '--max-semi-space-size=256',
];

const [relay, authority, signer] = [await sampleRelay(), await sampleAuthority(), ephemeralSigner()];
const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));
const consensusOf = (entries) => sampleConsensus([authority], { entries });
const micro = (rest = '') => `onion-key\nntor-onion-key ${'A'.repeat(43)}\n${rest}`;

/** Each makes a parser's arguments at a scale: 1 is a usual size, or a tenth of the most that is allowed. */
const GROWING = {
  'a consensus': ['consensus', (scale) => [consensusOf(times(200 * scale, () => sampleEntry()))]],
  'a consensus diff': [
    'diff',
    (scale) => {
      const entries = times(200 * scale, () => sampleEntry());
      const from = consensusOf(entries);
      const to = consensusOf(entries.map((entry) => ({ ...entry, bandwidth: 7 })));
      return [makeConsensusDiff(Buffer.from(from), Buffer.from(to)).toString(), from];
    },
  ],
  'a batch of microdescriptors': ['microdescriptors', (scale) => [micro('p accept 80\n').repeat(96 * scale)]],
  'a batch of broken ones': ['microdescriptors', (scale) => ['onion-key\nstray\n@a b\n'.repeat(90 * scale)]],
  'a port summary': ['microdescriptor', (scale) => [micro(`p accept ${times(400 * scale, (n) => 2 * n + 1)}\n`)]],
  'a family': ['microdescriptor', (scale) => [micro(`family ${times(300 * scale, (n) => `n${n}`).join(' ')}\n`)]],
  'an exit policy': [
    'descriptor',
    (scale) => {
      const rules = times(60 * scale, (n) => `${n % 2 ? 'accept' : 'reject'} 9.${n >> 8}.${n & 255}.0/24:80`);
      return [relay.descriptor({ exitPolicy: parsePolicy([...rules, 'reject *:*'].join()) }).text];
    },
  ],
  'an extra-info document': ['extraInfo', (scale) => [relay.extraInfo(times(300 * scale, (n) => `k${n} 1`)).text]],
  'an onion descriptor': [
    'onion',
    (scale) => {
      const fields = { revision: 1n, superencrypted: Buffer.alloc(9000 * scale), nowMs: SAMPLE_MS };
      return [signOuterLayer({ blinded: signer, signer }, fields)];
    },
  ],
  'an HTTP request in small pieces': [
    'http',
    (scale) => [
      `POST /${'a'.repeat(4000 * scale)}\r\nContent-Length: ${9000 * scale}\r\n\r\n${'b'.repeat(9000 * scale)}`,
    ],
  ],
  'a long cell in small pieces': [
    'cells',
    (scale) => [encodeLinkCell(4, 128, Buffer.alloc(6500 * scale)).toString('latin1')],
  ],
};

const LIMITS = {
  consensus: MAX_CONSENSUS_BYTES,
  microdescriptor: 32 * 1024,
  descriptor: 20_000,
  extraInfo: 50_000,
  certificate: 16 * 1024,
  onion: 128 * 1024,
};

const request = Object.fromEntries([
  ...Object.entries(GROWING).map(([name, [parser, make]]) => [name, { parser, inputs: [make(1), make(10)] }]),
  ...Object.entries(LIMITS).map(([parser, most]) => [parser, { parser, inputs: [['a\n'.repeat(most / 2 + 1)]] }]),
  ['http', { parser: 'http', inputs: [[`POST /\r\nContent-Length: 999999\r\n\r\n${'b'.repeat(999_999)}`]] }],
]);
const costs = JSON.parse(execFileSync(process.execPath, [...FLAGS, COUNTER], { input: JSON.stringify(request) }));

test.each(Object.keys(GROWING))('at ten times the size, %s costs about ten times as much', (name) => {
  const [usual, large] = costs[name];
  expect([usual.error, large.error]).toEqual([undefined, undefined]);
  expect(large.blocks + large.bytes).toBeGreaterThan(3 * (usual.blocks + usual.bytes));
  expect(large.blocks).toBeLessThan(12 * usual.blocks);
  expect(large.bytes).toBeLessThan(15 * usual.bytes);
  expect(large.memory).toBeLessThan(15 * usual.memory);
});

test.each([...Object.keys(LIMITS), 'http'])('the %s parser refuses input past its limit without reading it', (name) => {
  const [{ error, blocks, bytes }] = costs[name];
  expect(error).toMatch(/over \d+ bytes/);
  expect(Math.max(blocks, bytes)).toBeLessThan(500);
});
