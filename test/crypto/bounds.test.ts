import * as crypto from 'node:crypto';
import { beforeEach, expect, test, vi } from 'vitest';
import { Writer } from '../../src/shared/bytes/writer.ts';
import { der, derInteger, Tag } from '../../src/shared/crypto/der.ts';
import { CertType } from '../../src/shared/crypto/ed-cert.ts';
import { checkInitiatorCerts, checkResponderCerts } from '../../src/shared/crypto/link-certs.ts';
import { parseRsaPublicKey } from '../../src/shared/crypto/rsa.ts';
import { buildX509, checkIdentityX509 } from '../../src/shared/crypto/x509.ts';
import { readRsaKey } from '../../src/shared/documents/fields.ts';
import { Item } from '../../src/shared/documents/item.ts';
import { DAY_MS } from '../../src/shared/util/time.ts';
import { freshLinkKeys } from '../support/link-keys.ts';

// What is counted here is how often a peer's key or certificate reaches OpenSSL.
vi.mock('node:crypto', async (original) => {
  const real = await original();
  const X509Certificate = vi.fn(function read(bytes) {
    return new real.X509Certificate(bytes);
  });
  return { ...real, X509Certificate, createPublicKey: vi.fn(real.createPublicKey) };
});

const NOW = Date.UTC(2026, 0, 1);
const keys = await freshLinkKeys(NOW);
const issuer = { name: 'www.example.com', key: keys.rsaIdentity };
const number = (bytes) => derInteger(Buffer.alloc(bytes, 0xff));
const rsaKey = (modulusBytes, exponentBytes) => der(Tag.SEQUENCE, number(modulusBytes), number(exponentBytes));
const certFor = (spki) => buildX509({ ...issuer, key: { export: () => spki } }, issuer, NOW, DAY_MS);
const RSA = Buffer.from('300d06092a864886f70d0101010500', 'hex');
const rsaCert = (key) => certFor(der(Tag.SEQUENCE, RSA, der(Tag.BITS, Buffer.of(0), key)));
const curveKey = crypto.generateKeyPairSync('ec', { namedCurve: 'P-521', paramEncoding: 'explicit' }).publicKey;

beforeEach(() => vi.clearAllMocks());

test.each([
  ['a 64,000-byte exponent', rsaCert(rsaKey(128, 64_000)), /over 2048 bytes/],
  ['a 1,000-byte exponent', rsaCert(rsaKey(128, 1000)), /short exponent/],
  ['a 12,000-bit modulus', rsaCert(rsaKey(1500, 3)), /not 1024-bit/],
  ['a curve of its own', certFor(curveKey.export({ format: 'der', type: 'spki' })), /not 1024-bit/],
])('CERTS whose identity key has %s is refused unseen by OpenSSL, in either role', (_, cert, message) => {
  const writer = new Writer().u8(4).u8(CertType.RSA_IDENTITY).sized16(cert);
  for (const type of [CertType.SIGNING, CertType.TLS_LINK, CertType.LINK_AUTH])
    writer.u8(type).sized16(keys.signingCert);
  const body = writer.finish();
  expect(() => checkInitiatorCerts(body, NOW)).toThrow(message);
  expect(() => checkResponderCerts(body, cert, NOW)).toThrow(message);
  expect([crypto.X509Certificate.mock.calls, crypto.createPublicKey.mock.calls]).toEqual([[], []]);
});

test('a certificate that is hidden in the text of another is not read', () => {
  const hidden = new crypto.X509Certificate(rsaCert(rsaKey(128, 100))).toString();
  const cert = buildX509({ ...issuer, name: `\n${hidden}` }, issuer, NOW, DAY_MS);
  checkIdentityX509(cert, NOW);
  expect(crypto.X509Certificate.mock.results.at(-1).value.raw).toEqual(cert);
});

test('a key in a document reaches OpenSSL only if it is canonical and of a sane size', () => {
  const good = rsaKey(1024, 4);
  const padded = der(Tag.SEQUENCE, der(Tag.INTEGER, Buffer.of(0, 0, 1)), number(1));
  const empty = der(Tag.SEQUENCE, der(Tag.INTEGER), der(Tag.INTEGER));
  for (const key of [
    rsaKey(128, 15_000),
    rsaKey(128, 5),
    rsaKey(1025, 3),
    Buffer.concat([good, good]),
    padded,
    empty,
  ]) {
    const item = new Item(Buffer.alloc(0), 'signing-key', { start: 0 }, key);
    expect(() => readRsaKey(item, 1024)).toThrow(/does not hold an RSA public key/);
  }
  expect(crypto.createPublicKey).not.toHaveBeenCalled();
  expect(parseRsaPublicKey(good).asymmetricKeyDetails.modulusLength).toBe(8192);
  expect(crypto.createPublicKey).toHaveBeenCalledOnce();
});
