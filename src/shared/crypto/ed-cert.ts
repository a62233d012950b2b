import { Reader } from '../bytes/reader.ts';
import { Writer } from '../bytes/writer.ts';
import { PeerError } from '../errors.ts';
import { HOUR_MS } from '../util/time.ts';
import { ED25519_KEY_BYTES, ED25519_SIGNATURE_BYTES, type Ed25519Signer, verifyEd25519 } from './ed25519.ts';

/** One numbering covers Ed25519 certificates and the entries of a CERTS cell. */
export const CertType = {
  RSA_LINK: 1,
  RSA_IDENTITY: 2,
  SIGNING: 4,
  TLS_LINK: 5,
  LINK_AUTH: 6,
  RSA_CROSS: 7,
  ONION_DESCRIPTOR_SIGNING: 8,
  ONION_INTRO_AUTH: 9,
  NTOR_CROSS: 10,
  ONION_INTRO_ENCRYPTION: 11,
  FAMILY: 12,
} as const;

const VERSION = 1;
const KEY_IS_ED25519 = 1;
const KEY_IS_X509_DIGEST = 3;
const SIGNED_WITH_KEY = 4;
const AFFECTS_VALIDATION = 1;

/** Parsed, but not to be believed before `checkEdCert`. */
export interface EdCert {
  readonly type: number;
  readonly expiresMs: number;
  readonly certifiedKey: Buffer;
  /** The signer, if the certificate names it. */
  readonly signingKey: Buffer | undefined;
  readonly encoded: Buffer;
}

interface EdCertFields {
  readonly type: number;
  readonly certifiedKey: Uint8Array;
  /** Rounded up to the hour. */
  readonly expiresMs: number;
  readonly includeSigningKey?: boolean;
}

export function buildEdCert(signer: Ed25519Signer, fields: EdCertFields): Buffer {
  const writer = new Writer()
    .u8(VERSION)
    .u8(fields.type)
    .u32(Math.ceil(fields.expiresMs / HOUR_MS))
    .u8(fields.type === CertType.TLS_LINK ? KEY_IS_X509_DIGEST : KEY_IS_ED25519)
    .bytes(fields.certifiedKey);
  if (fields.includeSigningKey) writer.u8(1).u16(ED25519_KEY_BYTES).u8(SIGNED_WITH_KEY).u8(0).bytes(signer.publicKey);
  else writer.u8(0);
  return writer.bytes(signer.sign(writer.finish())).finish();
}

export function parseEdCert(encoded: Buffer): EdCert {
  const reader = new Reader(encoded);
  if (reader.u8() !== VERSION) throw new PeerError('unknown Ed25519 certificate version');
  const type = reader.u8();
  const expiresMs = reader.u32() * HOUR_MS;
  // Older versions of tor wrote 1 as the key type of every certificate, so it means nothing.
  reader.skip(1);
  const certifiedKey = reader.take(ED25519_KEY_BYTES);
  let signingKey: Buffer | undefined;
  for (let left = reader.u8(); left > 0; left--) {
    const length = reader.u16();
    const extension = reader.u8();
    const flags = reader.u8();
    const body = reader.take(length);
    if (extension === SIGNED_WITH_KEY) {
      if (signingKey || length !== ED25519_KEY_BYTES) throw new PeerError('malformed signing key in a certificate');
      signingKey = body;
    } else if (flags & AFFECTS_VALIDATION) throw new PeerError('unknown critical extension in a certificate');
  }
  reader.skip(ED25519_SIGNATURE_BYTES);
  reader.expectEnd();
  return { type, expiresMs, certifiedKey, signingKey, encoded };
}

interface EdCertDemands {
  readonly type: number;
  /** Without it the certificate must name its own signer. */
  readonly signer?: Buffer | undefined;
  /** Without it the caller judges `expiresMs`. */
  readonly nowMs?: number | undefined;
}

/** Returns the key that signed the certificate, or throws a PeerError that says what is wrong with it. */
export function checkEdCert(cert: EdCert, { type, signer = cert.signingKey, nowMs }: EdCertDemands): Buffer {
  const fault = (what: string) => new PeerError(`the type ${type} certificate ${what}`);
  if (cert.type !== type) throw fault(`is marked as type ${cert.type}`);
  if (!signer) throw fault('does not name its signing key');
  if (cert.signingKey && !cert.signingKey.equals(signer)) throw fault('names another signing key');
  if (nowMs !== undefined && nowMs > cert.expiresMs) throw fault('has expired');
  const signed = cert.encoded.subarray(0, -ED25519_SIGNATURE_BYTES);
  if (!verifyEd25519(signer, signed, cert.encoded.subarray(signed.length))) throw fault('has a bad signature');
  return signer;
}
