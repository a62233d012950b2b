import { createPrivateKey, type KeyObject } from 'node:crypto';
import { lstatSync, type Stats } from 'node:fs';
import { mkdir, open, rm } from 'node:fs/promises';
import { dirname } from 'node:path';
import { sha1, wipe } from '../../../shared/crypto/digests.ts';
import { EXPANDED_KEY_BYTES, ExpandedKey } from '../../../shared/crypto/expanded-key.ts';
import { RSA_IDENTITY_BITS, rsaBits, signRsa, verifyRsa } from '../../../shared/crypto/rsa.ts';
import { decodeTagged, encodeTagged } from '../../../shared/crypto/tagged-file.ts';
import { clamp } from '../../../shared/crypto/x25519.ts';
import { messageOf, OperatorError } from '../../../shared/errors.ts';
import { readIfPresent, replaceFile } from '../../runtime/files.ts';
import type { Log } from '../../runtime/log.ts';

// Each reader returns undefined only if there is no such file. Anything else that is wrong is a KeyFileError,
// so that no caller can take a damaged key for a missing one and make another in its place.

const PRIVATE_DIRECTORY = 0o700;

/** Something is wrong with a key file. `fault` says what, without the advice that the message adds. */
export class KeyFileError extends OperatorError {
  readonly fault: string;

  constructor(fault: string, advice = '') {
    super(fault + advice);
    this.fault = fault;
  }
}

export function damaged(path: string, why: string): KeyFileError {
  return new KeyFileError(
    `The key file ${path} is damaged: ${why}`,
    '. It has been left as it is. Restore it from a backup, or move it away if a new key may take its place.',
  );
}

export function readKeyFile(path: string): Buffer | undefined {
  try {
    return readIfPresent(path);
  } catch (error) {
    throw new KeyFileError(`Cannot read ${path}: ${messageOf(error)}`);
  }
}

/** A link counts even if it leads nowhere: its target may be on a disk that is not mounted yet. */
export function isPresent(path: string): boolean {
  return entryAt(path) !== undefined;
}

export function entryAt(path: string): Stats | undefined {
  try {
    return lstatSync(path, { throwIfNoEntry: false });
  } catch (error) {
    throw new KeyFileError(`Cannot read ${path}: ${messageOf(error)}`);
  }
}

/** Empty or all zeroes, as a power cut leaves a file whose name reached the disk before its content. */
export function isBlank(path: string): boolean {
  const file = readKeyFile(path);
  const isZero = file?.every((byte) => byte === 0) ?? false;
  wipe(file);
  return isZero;
}

/** For a file that we can do without: what is wrong with it goes to `report`, and it counts as missing. */
export function tolerating<T>(read: () => T, report?: (error: KeyFileError) => void): T | undefined {
  try {
    return read();
  } catch (error) {
    if (!(error instanceof KeyFileError)) throw error;
    report?.(error);
    return undefined;
  }
}

/** The same, for a write that we can do without. */
export function warnOfFailure(log: Pick<Log, 'warn'>): (error: unknown) => void {
  return (error) => {
    if (!(error instanceof KeyFileError)) throw error;
    log.warn('fs', `${error.fault}. Going on without it.`);
  };
}

/** Durable when it returns. Wipes `content`. */
export async function writeKeyFile(path: string, content: Buffer): Promise<void> {
  try {
    await mkdir(dirname(path), { recursive: true, mode: PRIVATE_DIRECTORY });
    await replaceFile(path, content);
    const directory = await open(dirname(path));
    await directory.sync().finally(() => directory.close());
  } catch (error) {
    throw new KeyFileError(`Cannot write ${path}: ${messageOf(error)}`);
  } finally {
    wipe(content);
  }
}

export async function removeKeyFile(path: string): Promise<void> {
  await rm(path, { force: true }).catch((error) => {
    throw new KeyFileError(`Cannot remove ${path}: ${messageOf(error)}`);
  });
}

export function readTagged(path: string, label: string, length?: number): Buffer | undefined {
  const file = readKeyFile(path);
  if (!file) return undefined;
  const body = decodeTagged(file, label, length);
  if (body) return body;
  const hasHeader = decodeTagged(file, label) !== undefined;
  wipe(file);
  throw damaged(path, hasHeader ? 'it has the wrong length' : `it does not start with "== ${label} =="`);
}

export function readEd25519Secret(path: string, tag: string): ExpandedKey | undefined {
  const secret = readTagged(path, `ed25519v1-secret: ${tag}`, EXPANDED_KEY_BYTES);
  return secret && toExpandedKey(path, secret);
}

/** Wipes `secret`, which came from `path`. */
export function toExpandedKey(path: string, secret: Buffer): ExpandedKey {
  const clamped = secret.length === EXPANDED_KEY_BYTES ? clamp(Buffer.from(secret)) : undefined;
  try {
    if (!clamped?.equals(secret)) throw damaged(path, 'it holds no Ed25519 secret key');
    return new ExpandedKey(secret);
  } finally {
    wipe(secret, clamped);
  }
}

export function encodeEd25519Secret(tag: string, key: ExpandedKey): Buffer {
  const secret = key.exportSecret();
  const file = encodeTagged(`ed25519v1-secret: ${tag}`, secret);
  wipe(secret);
  return file;
}

export function readRsaKey(path: string): KeyObject | undefined {
  const pem = readKeyFile(path);
  if (!pem) return undefined;
  const key = parseRsaKey(pem);
  wipe(pem);
  if (!key) throw damaged(path, 'it holds no working 1024-bit RSA private key');
  return key;
}

export function writeRsaKey(path: string, key: KeyObject): Promise<void> {
  return writeKeyFile(path, Buffer.from(key.export({ format: 'pem', type: 'pkcs1' })));
}

function parseRsaKey(pem: Buffer): KeyObject | undefined {
  try {
    // With no passphrase at all, OpenSSL would ask the terminal for one.
    const key = createPrivateKey({ key: pem, passphrase: '' });
    // A changed digit in the modulus still parses, and would be another identity.
    const probe = sha1('probe');
    return rsaBits(key) === RSA_IDENTITY_BITS && verifyRsa(key, probe, signRsa(key, probe)) ? key : undefined;
  } catch {
    return undefined;
  }
}
