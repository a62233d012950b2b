import { type KeyObject, randomBytes, randomInt, X509Certificate } from 'node:crypto';
import { ownedCopy, secretsEqual } from '../bytes/encoding.ts';
import { Reader } from '../bytes/reader.ts';
import { Writer } from '../bytes/writer.ts';
import { PeerError } from '../errors.ts';
import { DAY_MS, SECOND_MS } from '../util/time.ts';
import { buildCrossCert, checkCrossCert } from './cross-cert.ts';
import { sha1, sha256 } from './digests.ts';
import { buildEdCert, CertType, checkEdCert, parseEdCert } from './ed-cert.ts';
import {
  ED25519_SIGNATURE_BYTES,
  type Ed25519Signer,
  type EphemeralSigner,
  ephemeralSigner,
  verifyEd25519,
} from './ed25519.ts';
import { rsaPublicDer } from './rsa.ts';
import { buildX509, checkIdentityX509, randomHostname } from './x509.ts';

export const TLS_KEY_BITS = 2048;
/** The only authentication method: Ed25519-SHA256-RFC5705. */
export const AUTH_METHOD = 3;

const LINK_CERT_LIFETIME_MS = 2 * DAY_MS;
const IDENTITY_CERT_LIFETIME_MS = 365 * DAY_MS;
const CROSS_CERT_LIFETIME_MS = 180 * DAY_MS;
const EXPORTER_LABEL = 'EXPORTER FOR TOR TLS CLIENT BINDING AUTH0003';
const EXPORTED_BYTES = 32;
const AUTH_RANDOM_BYTES = 24;

/** Both identities of one end of a link. */
export interface LinkIdentity {
  readonly rsaId: Buffer;
  readonly ed25519Id: Buffer;
  /** The RSA key as PKCS#1 DER. */
  readonly rsaDer: Buffer;
  /** SHA-256 of the RSA key, by which AUTHENTICATE names it. */
  readonly rsaDigest: Buffer;
}

/** Never changes. A rotation makes a new one, and a link keeps the one that its TLS session began with. */
export interface LinkCredentials {
  readonly identity: LinkIdentity;
  readonly tlsKeyPem: string;
  readonly tlsCertPem: string;
  readonly tlsCertDer: Buffer;
  /** The body of our CERTS cell in each role. */
  readonly responderCerts: Buffer;
  readonly initiatorCerts: Buffer;
  readonly authKey: EphemeralSigner;
}

/** What an initiator's CERTS claims. Anyone can replay that cell: only `checkAuthenticate` proves it. */
export interface InitiatorClaim {
  readonly claimed: LinkIdentity;
  readonly authKey: Buffer;
}

/** What ties an AUTHENTICATE cell to one connection. */
export interface LinkTranscript {
  /** SHA-256 of all that the responder sent, through AUTH_CHALLENGE. */
  readonly responderLog: Buffer;
  /** SHA-256 of all that the initiator sent before AUTHENTICATE. */
  readonly initiatorLog: Buffer;
  /** The responder's TLS certificate. */
  readonly tlsCertDer: Buffer;
  exportKeyingMaterial(length: number, label: string, context: Buffer): Buffer;
}

interface LinkKeys {
  readonly rsaIdentity: KeyObject;
  readonly ed25519Id: Buffer;
  readonly signingKey: Ed25519Signer;
  readonly signingCert: Buffer;
  /** RSA, of `TLS_KEY_BITS`. */
  readonly tlsKey: KeyObject;
}

interface Lifetimes {
  /** What the TLS certificate claims. By default random, as in tor. */
  readonly tlsCertMs?: number | undefined;
  readonly linkCertMs?: number;
  readonly authCertMs?: number;
}

export function makeLinkCredentials(keys: LinkKeys, nowMs: number, lifetimes: Lifetimes = {}): LinkCredentials {
  const { linkCertMs = LINK_CERT_LIFETIME_MS, authCertMs = LINK_CERT_LIFETIME_MS } = lifetimes;
  const { tlsCertMs = randomInt(5, 365) * DAY_MS - randomInt(2) * SECOND_MS } = lifetimes;
  const issuer = { name: randomHostname('com'), key: keys.rsaIdentity };
  const tlsCertDer = buildX509({ name: randomHostname('net'), key: keys.tlsKey }, issuer, nowMs, tlsCertMs);
  const authKey = ephemeralSigner();
  const certify = (type: number, certifiedKey: Buffer, lifetimeMs: number): CertEntry => [
    type,
    buildEdCert(keys.signingKey, { type, certifiedKey, expiresMs: nowMs + lifetimeMs }),
  ];
  const identityCerts: CertEntry[] = [
    [CertType.RSA_IDENTITY, buildX509(issuer, issuer, nowMs, IDENTITY_CERT_LIFETIME_MS)],
    [CertType.SIGNING, keys.signingCert],
    [CertType.RSA_CROSS, buildCrossCert(keys.rsaIdentity, keys.ed25519Id, nowMs + CROSS_CERT_LIFETIME_MS)],
  ];
  return {
    identity: linkIdentity(keys.rsaIdentity, keys.ed25519Id),
    tlsKeyPem: keys.tlsKey.export({ format: 'pem', type: 'pkcs1' }).toString(),
    tlsCertPem: new X509Certificate(tlsCertDer).toString(),
    tlsCertDer,
    responderCerts: encodeCerts([
      ...identityCerts,
      [CertType.RSA_LINK, tlsCertDer],
      certify(CertType.TLS_LINK, sha256(tlsCertDer), linkCertMs),
    ]),
    initiatorCerts: encodeCerts([...identityCerts, certify(CertType.LINK_AUTH, authKey.publicKey, authCertMs)]),
    authKey,
  };
}

/** Proves who holds the TLS key of `tlsCertDer`. The caller compares the result with whom it meant to reach. */
export function checkResponderCerts(body: Buffer, tlsCertDer: Buffer, nowMs: number): LinkIdentity {
  const { identity, leafKey } = checkChain(body, CertType.TLS_LINK, nowMs);
  if (!leafKey.equals(sha256(tlsCertDer))) throw new PeerError('the link certificate is for another TLS certificate');
  return identity;
}

export function checkInitiatorCerts(body: Buffer, nowMs: number): InitiatorClaim {
  const { identity, leafKey } = checkChain(body, CertType.LINK_AUTH, nowMs);
  return { claimed: identity, authKey: leafKey };
}

/** The whole body of the cell, method and length included. */
export function buildAuthenticate(own: LinkCredentials, responder: LinkIdentity, transcript: LinkTranscript): Buffer {
  const signed = Buffer.concat([boundFields(own.identity, responder, transcript), randomBytes(AUTH_RANDOM_BYTES)]);
  return new Writer()
    .u16(AUTH_METHOD)
    .sized16(Buffer.concat([signed, own.authKey.sign(signed)]))
    .finish();
}

export function checkAuthenticate(
  body: Buffer,
  own: LinkCredentials,
  initiator: InitiatorClaim,
  transcript: LinkTranscript,
): LinkIdentity {
  const reader = new Reader(body);
  const method = reader.u16();
  if (method !== AUTH_METHOD) throw new PeerError(`unsupported authentication method ${method}`);
  const proof = reader.take(reader.u16());
  const expected = boundFields(initiator.claimed, own.identity, transcript);
  const signed = proof.subarray(0, -ED25519_SIGNATURE_BYTES);
  if (signed.length < expected.length + AUTH_RANDOM_BYTES) throw new PeerError('AUTHENTICATE is too short');
  if (!secretsEqual(signed.subarray(0, expected.length), expected)) {
    throw new PeerError('AUTHENTICATE is for another connection');
  }
  if (!verifyEd25519(initiator.authKey, signed, proof.subarray(signed.length))) {
    throw new PeerError('AUTHENTICATE has a bad signature');
  }
  return initiator.claimed;
}

function boundFields(initiator: LinkIdentity, responder: LinkIdentity, transcript: LinkTranscript): Buffer {
  return Buffer.concat([
    Buffer.from('AUTH0003'),
    initiator.rsaDigest,
    responder.rsaDigest,
    initiator.ed25519Id,
    responder.ed25519Id,
    transcript.responderLog,
    transcript.initiatorLog,
    sha256(transcript.tlsCertDer),
    transcript.exportKeyingMaterial(EXPORTED_BYTES, EXPORTER_LABEL, initiator.rsaDigest),
  ]);
}

function linkIdentity(rsaIdentity: KeyObject, ed25519Id: Buffer): LinkIdentity {
  const der = rsaPublicDer(rsaIdentity);
  return { rsaId: sha1(der), ed25519Id: ownedCopy(ed25519Id), rsaDer: ownedCopy(der), rsaDigest: sha256(der) };
}

type CertEntry = readonly [type: number, encoded: Buffer];

function encodeCerts(entries: CertEntry[]): Buffer {
  const writer = new Writer().u8(entries.length);
  for (const [type, encoded] of entries.sort(([a], [b]) => a - b)) writer.u8(type).sized16(encoded);
  return writer.finish();
}

function parseCerts(body: Buffer): Map<number, Buffer> {
  const reader = new Reader(body);
  const certs = new Map<number, Buffer>();
  for (let left = reader.u8(); left > 0; left--) {
    const type = reader.u8();
    const encoded = reader.take(reader.u16());
    if (type < CertType.RSA_LINK || type > CertType.RSA_CROSS) continue;
    if (certs.has(type)) throw new PeerError(`CERTS has two certificates of type ${type}`);
    certs.set(type, encoded);
  }
  return certs;
}

/** Follows RSA identity, Ed25519 identity and signing key to the key in the certificate of `leafType`. */
function checkChain(body: Buffer, leafType: number, nowMs: number): { identity: LinkIdentity; leafKey: Buffer } {
  const certs = parseCerts(body);
  const required = (type: number): Buffer => {
    const cert = certs.get(type);
    if (!cert) throw new PeerError(`CERTS has no certificate of type ${type}`);
    return cert;
  };
  const signing = parseEdCert(required(CertType.SIGNING));
  const leaf = parseEdCert(required(leafType));
  const rsaIdentity = checkIdentityX509(required(CertType.RSA_IDENTITY), nowMs);
  const ed25519Id = checkEdCert(signing, { type: CertType.SIGNING, nowMs });
  checkCrossCert(required(CertType.RSA_CROSS), rsaIdentity, ed25519Id, nowMs);
  checkEdCert(leaf, { type: leafType, signer: signing.certifiedKey, nowMs });
  return { identity: linkIdentity(rsaIdentity, ed25519Id), leafKey: leaf.certifiedKey };
}
