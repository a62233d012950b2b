import { createPrivateKey, type KeyObject } from 'node:crypto';
import { join } from 'node:path';
import { generateRsaKey } from '../../shared/crypto/rsa.ts';
import { damaged, readKeyFile, writeRsaKey } from '../relay/keys/key-files.ts';

const KEY_BITS = 2048;

export interface AuthorityKeys {
  readonly identityKey: KeyObject;
  readonly signingKey: KeyObject;
}

export async function makeAuthorityKeys(): Promise<AuthorityKeys> {
  const [identityKey, signingKey] = await Promise.all([generateRsaKey(KEY_BITS), generateRsaKey(KEY_BITS)]);
  return { identityKey, signingKey };
}

/** Reads them from the files that tor-gencert would write, and makes those that are missing. */
export async function openAuthorityKeys(folder: string): Promise<AuthorityKeys> {
  const paths = {
    identityKey: join(folder, 'authority_identity_key'),
    signingKey: join(folder, 'authority_signing_key'),
  };
  const stored = { identityKey: readKey(paths.identityKey), signingKey: readKey(paths.signingKey) };
  const [identityKey, signingKey] = await Promise.all([
    stored.identityKey ?? generateRsaKey(KEY_BITS),
    stored.signingKey ?? generateRsaKey(KEY_BITS),
  ]);
  if (!stored.identityKey) await writeRsaKey(paths.identityKey, identityKey);
  if (!stored.signingKey) await writeRsaKey(paths.signingKey, signingKey);
  return { identityKey, signingKey };
}

function readKey(path: string): KeyObject | undefined {
  const pem = readKeyFile(path);
  if (!pem) return undefined;
  let key: KeyObject;
  try {
    key = createPrivateKey(pem);
  } catch {
    throw damaged(path, 'it holds no private key');
  }
  if (key.asymmetricKeyType !== 'rsa') throw damaged(path, 'it holds no RSA key');
  return key;
}
