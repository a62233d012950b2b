import type { KeyObject } from 'node:crypto';
import { Reader } from '../bytes/reader.ts';
import { Writer } from '../bytes/writer.ts';
import { PeerError } from '../errors.ts';
import { HOUR_MS } from '../util/time.ts';
import { sha256 } from './digests.ts';
import { ED25519_KEY_BYTES } from './ed25519.ts';
import { signRsa, verifyRsa } from './rsa.ts';

const PREFIX = 'Tor TLS RSA/Ed25519 cross-certificate';

/** The RSA identity's word for the Ed25519 identity. */
export function buildCrossCert(rsaIdentity: KeyObject, ed25519Id: Buffer, expiresMs: number): Buffer {
  const writer = new Writer().bytes(ed25519Id).u32(Math.ceil(expiresMs / HOUR_MS));
  return writer.sized8(signRsa(rsaIdentity, sha256(PREFIX, writer.finish()))).finish();
}

export function checkCrossCert(encoded: Buffer, rsaIdentity: KeyObject, ed25519Id: Buffer, nowMs: number): void {
  const reader = new Reader(encoded);
  const certified = reader.take(ED25519_KEY_BYTES);
  const expiresMs = reader.u32() * HOUR_MS;
  const digest = sha256(PREFIX, encoded.subarray(0, reader.offset));
  const signature = reader.take(reader.u8());
  reader.expectEnd();
  if (!certified.equals(ed25519Id)) throw new PeerError('the RSA cross-certificate is for another Ed25519 identity');
  if (nowMs > expiresMs) throw new PeerError('the RSA cross-certificate has expired');
  if (!verifyRsa(rsaIdentity, digest, signature)) throw new PeerError('the RSA cross-certificate has a bad signature');
}
