import { type KeyObject, randomBytes, randomInt, sign, X509Certificate } from 'node:crypto';
import { toBase32 } from '../bytes/encoding.ts';
import { Reader } from '../bytes/reader.ts';
import { PeerError } from '../errors.ts';
import { DAY_MS } from '../util/time.ts';
import { der, derInteger, readDer, Tag } from './der.ts';
import { parseRsaPublicKey, publicHalf, RSA_IDENTITY_BITS, rsaBits } from './rsa.ts';

const VERSION_3 = Buffer.from('a003020102', 'hex');
const SHA256_WITH_RSA = Buffer.from('300d06092a864886f70d01010b0500', 'hex');
const RSA_ENCRYPTION = Buffer.from('06092a864886f70d0101010500', 'hex');
const COMMON_NAME = Buffer.from('0603550403', 'hex');
const FIRST_LONG_TIME_YEAR = 2050;
const SERIAL_BYTES = 8;
/** Tor's have about 450 bytes. */
const MAX_IDENTITY_CERT_BYTES = 2048;
const FUTURE_TOLERANCE_MS = 30 * DAY_MS;
const PAST_TOLERANCE_MS = 2 * DAY_MS;

interface Party {
  readonly name: string;
  readonly key: KeyObject;
}

/** A name such as tor puts in its certificates. */
export function randomHostname(suffix: 'com' | 'net'): string {
  return `www.${toBase32(randomBytes(13)).slice(0, randomInt(8, 21))}.${suffix}`;
}

/** DER. Like tor's, it starts at a random midnight in the past and has no extensions. */
export function buildX509(subject: Party, issuer: Party, nowMs: number, lifetimeMs: number): Buffer {
  const ageMs = randomInt(Math.max(1, lifetimeMs - 2 * DAY_MS));
  const startMs = Math.floor((nowMs - ageMs) / DAY_MS) * DAY_MS;
  const body = der(
    Tag.SEQUENCE,
    VERSION_3,
    derInteger(randomBytes(SERIAL_BYTES)),
    SHA256_WITH_RSA,
    derName(issuer.name),
    der(Tag.SEQUENCE, derTime(startMs), derTime(startMs + lifetimeMs)),
    derName(subject.name),
    publicHalf(subject.key).export({ format: 'der', type: 'spki' }),
  );
  return der(Tag.SEQUENCE, body, SHA256_WITH_RSA, der(Tag.BITS, Buffer.of(0), sign('sha256', body, issuer.key)));
}

/** Checks a relay's self-signed identity certificate, and returns its key. */
export function checkIdentityX509(encoded: Buffer, nowMs: number): KeyObject {
  if (encoded.length > MAX_IDENTITY_CERT_BYTES)
    throw new PeerError(`the RSA identity certificate is over ${MAX_IDENTITY_CERT_BYTES} bytes`);
  const key = subjectKeyOf(encoded);
  if (!key || rsaBits(key) !== RSA_IDENTITY_BITS)
    throw new PeerError('the identity key is not 1024-bit RSA with a short exponent');
  const cert = parseX509(encoded);
  if (!cert.verify(key)) throw new PeerError('the RSA identity certificate has a bad signature');
  const isLive =
    Date.parse(cert.validFrom) <= nowMs + FUTURE_TOLERANCE_MS && Date.parse(cert.validTo) >= nowMs - PAST_TOLERANCE_MS;
  if (!isLive) throw new PeerError('the RSA identity certificate has expired or is not yet valid');
  return key;
}

/** OpenSSL decodes the key along with its certificate, and some kinds of key cost it dearly. So the key is read here first. */
function subjectKeyOf(encoded: Buffer): KeyObject | undefined {
  const body = readDer(new Reader(readDer(new Reader(encoded), Tag.SEQUENCE)), Tag.SEQUENCE);
  const fields = new Reader(body);
  if (body[0] === Tag.VERSION) readDer(fields, Tag.VERSION);
  // The serial number, the signature's algorithm, the issuer, the validity and the subject.
  for (const tag of [Tag.INTEGER, Tag.SEQUENCE, Tag.SEQUENCE, Tag.SEQUENCE, Tag.SEQUENCE]) readDer(fields, tag);
  const info = new Reader(readDer(fields, Tag.SEQUENCE));
  if (!readDer(info, Tag.SEQUENCE).equals(RSA_ENCRYPTION)) return undefined;
  const bits = readDer(info, Tag.BITS);
  return bits[0] === 0 ? parseRsaPublicKey(bits.subarray(1)) : undefined;
}

function parseX509(encoded: Buffer): X509Certificate {
  // Node looks for PEM first, and would find another certificate that was hidden in this one's text.
  const lines = encoded.toString('base64').replace(/.{1,64}/g, '$&\n');
  try {
    const cert = new X509Certificate(`-----BEGIN CERTIFICATE-----\n${lines}-----END CERTIFICATE-----\n`);
    // Node also takes DER with bytes after it.
    if (cert.raw.equals(encoded)) return cert;
  } catch {
    // OpenSSL's reason would tell an operator nothing more.
  }
  throw new PeerError('malformed X.509 certificate');
}

function derName(name: string): Buffer {
  return der(Tag.SEQUENCE, der(Tag.SET, der(Tag.SEQUENCE, COMMON_NAME, der(Tag.UTF8, Buffer.from(name)))));
}

function derTime(wallMs: number): Buffer {
  const date = new Date(wallMs);
  const text = Buffer.from(date.toISOString().replace(/[-:T]|\.\d+/g, ''));
  return date.getUTCFullYear() < FIRST_LONG_TIME_YEAR ? der(Tag.UTC_TIME, text.subarray(2)) : der(Tag.LONG_TIME, text);
}
