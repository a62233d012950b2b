import { expect, test } from 'vitest';
import { Reader } from '../../src/shared/bytes/reader.ts';
import { Writer } from '../../src/shared/bytes/writer.ts';
import { sha256 } from '../../src/shared/crypto/digests.ts';
import {
  buildAuthenticate,
  checkAuthenticate,
  checkInitiatorCerts,
  checkResponderCerts,
  makeLinkCredentials,
} from '../../src/shared/crypto/link-certs.ts';
import { generateRsaKey } from '../../src/shared/crypto/rsa.ts';
import { DAY_MS } from '../../src/shared/util/time.ts';
import { freshLinkKeys } from '../support/link-keys.ts';

const NOW = Date.UTC(2026, 0, 1);
const [aliceKeys, bobKeys] = await Promise.all([freshLinkKeys(NOW), freshLinkKeys(NOW)]);
const [alice, bob] = [aliceKeys, bobKeys].map((keys) => makeLinkCredentials(keys, NOW));
const transcript = {
  responderLog: sha256('responder'),
  initiatorLog: sha256('initiator'),
  tlsCertDer: bob.tlsCertDer,
  exportKeyingMaterial: (_length, label, context) => sha256(label, context),
};

function entriesOf(body) {
  const reader = new Reader(body);
  return Array.from({ length: reader.u8() }, () => [reader.u8(), reader.take(reader.u16())]);
}

function checkEntries(entries) {
  const writer = new Writer().u8(entries.length);
  for (const [type, cert] of entries) writer.u8(type).sized16(cert);
  return checkResponderCerts(writer.finish(), bob.tlsCertDer, NOW);
}

test("a responder's CERTS prove both identities, for one TLS certificate and until they expire", () => {
  expect(checkResponderCerts(bob.responderCerts, bob.tlsCertDer, NOW)).toEqual(bob.identity);
  expect(() => checkResponderCerts(bob.responderCerts, alice.tlsCertDer, NOW)).toThrow(/another TLS certificate/);
  expect(() => checkResponderCerts(bob.responderCerts, bob.tlsCertDer, NOW + 3 * DAY_MS)).toThrow(/expired/);
  expect(() => checkInitiatorCerts(bob.responderCerts, NOW)).toThrow(/no certificate of type 6/);
});

test.each([2, 4, 5, 7])('the type %i certificate may not be missing, repeated, altered or borrowed', (type) => {
  const find = ({ responderCerts }) => entriesOf(responderCerts).find((entry) => entry[0] === type);
  const others = entriesOf(bob.responderCerts).filter((entry) => entry[0] !== type);
  const altered = find(bob);
  altered[1][altered[1].length - 2] ^= 1;
  expect(checkEntries([...others, find(bob), [99, Buffer.alloc(3)]])).toEqual(bob.identity);
  expect(() => checkEntries(others)).toThrow(/no certificate/);
  expect(() => checkEntries([...others, find(bob), find(bob)])).toThrow(/two certificates/);
  expect(() => checkEntries([...others, altered])).toThrow(/bad signature/);
  expect(() => checkEntries([...others, find(alice)])).toThrow(/bad signature|another Ed25519 identity/);
});

test('an RSA identity must have 1024 bits', async () => {
  const big = makeLinkCredentials({ ...bobKeys, rsaIdentity: await generateRsaKey(1536) }, NOW);
  expect(() => checkInitiatorCerts(big.initiatorCerts, NOW)).toThrow(/1024/);
});

test('AUTHENTICATE proves the claim of CERTS on one connection only', () => {
  const claim = checkInitiatorCerts(alice.initiatorCerts, NOW);
  const body = buildAuthenticate(alice, bob.identity, transcript);
  expect(body.length).toBe(4 + 352);
  expect(checkAuthenticate(body, bob, claim, transcript)).toEqual(alice.identity);
  const changes = [
    { responderLog: sha256('') },
    { initiatorLog: sha256('') },
    { tlsCertDer: alice.tlsCertDer },
    { exportKeyingMaterial: () => sha256('') },
  ];
  for (const change of changes) {
    expect(() => checkAuthenticate(body, bob, claim, { ...transcript, ...change })).toThrow(/another connection/);
  }
  const forged = buildAuthenticate({ ...alice, authKey: bob.authKey }, bob.identity, transcript);
  expect(() => checkAuthenticate(forged, bob, claim, transcript)).toThrow(/bad signature/);
});

test('tor#40874 authentication method 1 is refused', () => {
  const body = buildAuthenticate(alice, bob.identity, transcript).fill(1, 1, 2);
  const claim = checkInitiatorCerts(alice.initiatorCerts, NOW);
  expect(() => checkAuthenticate(body, bob, claim, transcript)).toThrow(/method 1/);
});
