import { createHash, scryptSync, X509Certificate } from 'node:crypto';
import { ed25519 } from '@noble/curves/ed25519.js';
import { expect, test } from 'vitest';
import { aesCtr, hmacSha256, sha1, sha256 } from '../../src/shared/crypto/digests.ts';
import { buildEdCert, CertType, checkEdCert, parseEdCert } from '../../src/shared/crypto/ed-cert.ts';
import { ephemeralSigner, verifyEd25519 } from '../../src/shared/crypto/ed25519.ts';
import { ExpandedKey, ed25519FromX25519 } from '../../src/shared/crypto/expanded-key.ts';
import { openBox, sealBox } from '../../src/shared/crypto/password-box.ts';
import { generateRsaKey, parseRsaPublicKey, rsaPublicDer, signRsa, verifyRsa } from '../../src/shared/crypto/rsa.ts';
import { buildX509, checkIdentityX509, randomHostname } from '../../src/shared/crypto/x509.ts';
import { x25519KeyPair } from '../../src/shared/crypto/x25519.ts';
import { DAY_MS, HOUR_MS } from '../../src/shared/util/time.ts';
import { describeWithOutsideData, readVectors } from '../support/outside-data.ts';

const hex = (text) => Buffer.from(text, 'hex');
const NOW = Date.UTC(2026, 0, 1);
const rsaKey = await generateRsaKey();

describeWithOutsideData('Ed25519 vectors', () => {
  test("expanded and blinded keys give C tor's public keys and signatures", () => {
    for (const v of readVectors('ed25519-blinding').keys) {
      const key = ExpandedKey.generate(hex(v.seed));
      expect(key.exportSecret()).toEqual(hex(v.expanded_secret));
      expect(key.publicKey).toEqual(hex(v.public));
      expect(key.sign(key.publicKey)).toEqual(hex(v.self_signature));
      expect(new ExpandedKey(hex(v.blinded_secret)).publicKey).toEqual(hex(v.blinded_public));
      expect(ed25519FromX25519(hex(v.x25519_public), key.signBit)).toEqual(key.publicKey);
    }
  });
});

test('an expanded key signs exactly as RFC 8032 does from its seed', () => {
  for (let round = 0; round < 24; round++) {
    const seed = sha256(`seed ${round}`);
    const message = createHash('shake128', { outputLength: round * 7 + 1 }).digest();
    expect(ExpandedKey.generate(seed).sign(message)).toEqual(Buffer.from(ed25519.sign(message, seed)));
  }
});

test("an ntor key's signature verifies under its converted public key", () => {
  const ntor = x25519KeyPair();
  const signer = ExpandedKey.fromX25519(ntor.secret);
  const verifies = (bit) => verifyEd25519(ed25519FromX25519(ntor.publicKey, bit), hex('00'), signer.sign(hex('00')));
  expect([verifies(signer.signBit), verifies(signer.signBit ^ 1)]).toEqual([true, false]);
});

test('an Ed25519 certificate is held to its type, signer and expiry', () => {
  const [signer, other] = [ephemeralSigner(), ephemeralSigner()];
  const type = CertType.SIGNING;
  const fields = { type, certifiedKey: other.publicKey, expiresMs: NOW + 1 };
  const named = parseEdCert(buildEdCert(signer, { ...fields, includeSigningKey: true }));
  const bare = parseEdCert(buildEdCert(signer, fields));
  expect(checkEdCert(named, { type, nowMs: NOW + HOUR_MS })).toEqual(signer.publicKey);
  expect(() => checkEdCert(named, { type, nowMs: NOW + HOUR_MS + 1 })).toThrow(/expired/);
  expect(() => checkEdCert(named, { type: CertType.FAMILY })).toThrow(/marked as type 4/);
  expect(() => checkEdCert(named, { type, signer: other.publicKey })).toThrow(/another signing key/);
  expect(() => checkEdCert(bare, { type })).toThrow(/does not name/);
  expect(() => checkEdCert(bare, { type, signer: other.publicKey })).toThrow(/bad signature/);
});

test('an unknown extension voids a certificate only if it says so', () => {
  const withFlags = (flags) => hex(`0104${'00'.repeat(37)}01000063${flags}${'00'.repeat(64)}`);
  expect(parseEdCert(withFlags('00')).signingKey).toBeUndefined();
  expect(() => parseEdCert(withFlags('01'))).toThrow(/critical/);
});

test('RSA signs bare digests, and public keys have one encoding', () => {
  const der = rsaPublicDer(rsaKey);
  const signature = signRsa(rsaKey, sha1('a'));
  expect(verifyRsa(parseRsaPublicKey(der), sha1('a'), signature)).toBe(true);
  expect(verifyRsa(rsaKey, sha1('b'), signature)).toBe(false);
  expect(parseRsaPublicKey(Buffer.concat([der, hex('00')]))).toBeUndefined();
  expect(parseRsaPublicKey(rsaKey.export({ format: 'der', type: 'pkcs1' }))).toBeUndefined();
});

test.each([2026, 2049, 2051])("an identity certificate of %i looks like tor's and has its tolerances", (year) => {
  const party = { name: randomHostname('com'), key: rsaKey };
  const der = buildX509(party, party, Date.UTC(year, 6), 365 * DAY_MS);
  const cert = new X509Certificate(der);
  const [from, to] = [Date.parse(cert.validFrom), Date.parse(cert.validTo)];
  expect(cert.subject).toMatch(/^CN=www\.[a-z2-7]{8,20}\.com$/);
  expect([from % DAY_MS, to - from]).toEqual([0, 365 * DAY_MS]);
  for (const nowMs of [from - 30 * DAY_MS, Date.UTC(year, 6), to + 2 * DAY_MS]) checkIdentityX509(der, nowMs);
  for (const nowMs of [from - 31 * DAY_MS, to + 3 * DAY_MS]) {
    expect(() => checkIdentityX509(der, nowMs)).toThrow(/expired or is not yet valid/);
  }
});

test('a box opens with its passphrase alone', () => {
  const box = sealBox(sha256('secret'), Buffer.from('right'));
  expect(openBox(box, Buffer.from('right'))).toEqual(sha256('secret'));
  expect(openBox(box, Buffer.from('wrong'))).toBeUndefined();
});

test('a box from a tor with scrypt opens, unless its cost is damaged', () => {
  const [passphrase, salt, iv] = [Buffer.from('right'), Buffer.alloc(16, 1), Buffer.alloc(16, 2)];
  const keys = scryptSync(passphrase, salt, 48, { N: 16, r: 8, p: 2 });
  const sealed = aesCtr(keys.subarray(0, 16), hex('00000002abcd'.padEnd(256, '0')), iv);
  const body = Buffer.concat([Buffer.from('TORBOX00'), hex('1302'), salt, hex('0431'), iv, sealed]);
  const box = Buffer.concat([body, hmacSha256(keys.subarray(16), body)]);
  expect(openBox(box, passphrase)).toEqual(hex('abcd'));
  expect(() => openBox(box.fill(60, 26, 27), passphrase)).toThrow(/excessive/);
});
