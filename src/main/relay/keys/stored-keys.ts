import type { KeyObject } from 'node:crypto';
import { join } from 'node:path';
import { toBase64, toHex } from '../../../shared/bytes/encoding.ts';
import { sha1 } from '../../../shared/crypto/digests.ts';
import { generateRsaKey, rsaFingerprint } from '../../../shared/crypto/rsa.ts';
import type { X25519KeyPair } from '../../../shared/crypto/x25519.ts';
import type { Log } from '../../runtime/log.ts';
import {
  damaged,
  isPresent,
  readKeyFile,
  readRsaKey,
  tolerating,
  warnOfFailure,
  writeKeyFile,
  writeRsaKey,
} from './key-files.ts';
import { NTOR_KEY, OnionKey, TAP_KEY } from './onion-keys.ts';
import { obtainSigningKey, type SigningKey, SigningKeyFiles, type SigningOptions } from './signing-key.ts';

export const RSA_IDENTITY_FILE = 'secret_id_key';

export interface KeyPlaces {
  readonly dataDirectory: string;
  readonly keyDirectory: string;
}

export interface StoredKeyOptions extends SigningOptions {
  readonly Nickname: string | undefined;
  readonly BridgeRelay: boolean;
}

export interface Identity {
  readonly rsaId: Buffer;
  readonly ed25519Id: Buffer;
}

export interface StoredKeys {
  readonly identity: Identity;
  readonly rsaIdentity: KeyObject;
  readonly signing: SigningKey;
  readonly tap: OnionKey<KeyObject>;
  readonly ntor: OnionKey<X25519KeyPair>;
}

/** Reads a relay's keys, makes those that are missing, and writes its fingerprint files. */
export async function openStoredKeys(
  places: KeyPlaces,
  options: StoredKeyOptions,
  log: Log,
  nowMs: number,
): Promise<StoredKeys> {
  let rsaIdentity = readRsaIdentity(places.keyDirectory);
  const signing = await obtainSigningKey(new SigningKeyFiles(places.keyDirectory), { options, log, nowMs });
  if (!rsaIdentity) {
    log.notice('or', 'No RSA identity was found, so a new one is being made.');
    rsaIdentity = await generateRsaKey();
    await writeRsaKey(join(places.keyDirectory, RSA_IDENTITY_FILE), rsaIdentity);
  }
  const tap = await OnionKey.open(TAP_KEY, places.keyDirectory, log);
  const ntor = await OnionKey.open(NTOR_KEY, places.keyDirectory, log);
  const identity = { rsaId: rsaFingerprint(rsaIdentity), ed25519Id: signing.ed25519Id };
  for (const { title, line } of await writeFingerprints(places, options, identity, log)) {
    log.notice('general', `Your Tor ${title} fingerprint is '${line}'`);
  }
  return { identity, rsaIdentity, signing, tap, ntor };
}

/** Undefined only if nothing stands in its place. */
export function readRsaIdentity(keyDirectory: string): KeyObject | undefined {
  const path = join(keyDirectory, RSA_IDENTITY_FILE);
  const key = readRsaKey(path);
  if (!key && isPresent(path)) throw damaged(path, 'it is a link to a file that is not there');
  return key;
}

export function nicknameOf(options: StoredKeyOptions): string {
  return options.Nickname ?? 'Unnamed';
}

/** Returns each file's line, under the title that tor's log gives it. */
export async function writeFingerprints(
  { dataDirectory }: KeyPlaces,
  options: StoredKeyOptions,
  { rsaId, ed25519Id }: Identity,
  log: Log,
): Promise<{ title: string; line: string }[]> {
  const files = [
    { name: 'fingerprint', title: "server's identity key", value: toHex(rsaId) },
    { name: 'fingerprint-ed25519', title: "server's identity key ed25519", value: toBase64(ed25519Id) },
  ];
  if (options.BridgeRelay) {
    files.push({ name: 'hashed-fingerprint', title: "bridge's hashed identity key", value: toHex(sha1(rsaId)) });
  }
  const written = [];
  for (const { name, title, value } of files) {
    const path = join(dataDirectory, name);
    const line = `${nicknameOf(options)} ${value}`;
    const content = Buffer.from(`${line}\n`);
    const old = tolerating(() => readKeyFile(path));
    if (!old?.equals(content)) await writeKeyFile(path, content).catch(warnOfFailure(log));
    written.push({ title, line });
  }
  return written;
}
