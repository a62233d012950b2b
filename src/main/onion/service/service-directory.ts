import { join } from 'node:path';
import { wipe } from '../../../shared/crypto/digests.ts';
import { ED25519_KEY_BYTES } from '../../../shared/crypto/ed25519.ts';
import { EXPANDED_KEY_BYTES, ExpandedKey } from '../../../shared/crypto/expanded-key.ts';
import { encodeTagged } from '../../../shared/crypto/tagged-file.ts';
import { messageOf, OperatorError } from '../../../shared/errors.ts';
import { onionAddress } from '../../../shared/onion/address.ts';
import { parseAuthorizedClient } from '../../../shared/onion/client-keys.ts';
import { readTagged } from '../../relay/keys/key-files.ts';
import { makePrivateDirectory } from '../../runtime/data-directory.ts';
import { replaceFileSync } from '../../runtime/files.ts';
import type { Log } from '../../runtime/log.ts';
import { readKeyFolder } from '../key-folder.ts';
import { checkAnonymity, HOSTNAME_FILE, markNonAnonymous, PUBLIC_KEY_FILE, SECRET_KEY_FILE } from './non-anonymous.ts';

const SECRET_LABEL = 'ed25519v1-secret: type0';
const PUBLIC_LABEL = 'ed25519v1-public: type0';

interface ServiceFiles {
  readonly key: ExpandedKey;
  readonly clients: Buffer[];
}

/** Reads a HiddenServiceDir as C tor keeps it, and makes what it lacks. A key file is never overwritten. */
export function openServiceDirectory(
  path: string,
  isGroupReadable: boolean,
  log: Log,
  isSingleHop = false,
): ServiceFiles {
  try {
    makePrivateDirectory(path, isGroupReadable, log);
    checkAnonymity(path, isSingleHop);
    if (isSingleHop) markNonAnonymous(path);
    const key = loadIdentity(path);
    const hostname = `${onionAddress(key.publicKey)}.onion\n`;
    replaceFileSync(join(path, HOSTNAME_FILE), hostname, isGroupReadable ? 0o640 : 0o600);
    return { key, clients: loadClients(join(path, 'authorized_clients'), log) };
  } catch (error) {
    if (error instanceof OperatorError) throw error;
    throw new OperatorError(`Cannot use the HiddenServiceDir ${path}: ${messageOf(error)}`);
  }
}

/** Keys from address generators are not always clamped, and work all the same. */
export function toIdentityKey(secret: Buffer, source: string): ExpandedKey {
  try {
    return new ExpandedKey(secret);
  } catch {
    throw new OperatorError(`${source} is not an expanded Ed25519 secret key of ${EXPANDED_KEY_BYTES} bytes.`);
  }
}

function loadIdentity(folder: string): ExpandedKey {
  const secretPath = join(folder, SECRET_KEY_FILE);
  const publicPath = join(folder, PUBLIC_KEY_FILE);
  const storedSecret = readTagged(secretPath, SECRET_LABEL, EXPANDED_KEY_BYTES);
  const storedPublic = readTagged(publicPath, PUBLIC_LABEL, ED25519_KEY_BYTES);
  if (storedPublic && !storedSecret) {
    throw new OperatorError(`${secretPath} is missing. Restore it, or remove ${publicPath} to get a new address.`);
  }
  const key = storedSecret ? toIdentityKey(storedSecret, secretPath) : ExpandedKey.generate();
  if (storedPublic && !storedPublic.equals(key.publicKey)) {
    throw new OperatorError(`${secretPath} does not match ${publicPath}. Restore both from a backup.`);
  }
  const secret = storedSecret ?? key.exportSecret();
  const file = encodeTagged(SECRET_LABEL, secret);
  if (!storedSecret) replaceFileSync(secretPath, file);
  if (!storedPublic) replaceFileSync(publicPath, encodeTagged(PUBLIC_LABEL, key.publicKey));
  wipe(secret, file);
  return key;
}

function loadClients(folder: string, log: Log): Buffer[] {
  makePrivateDirectory(folder, false, log);
  const { keys, faults } = readKeyFolder(folder, '.auth', parseAuthorizedClient);
  if (keys.size === 0 && faults.length > 0) {
    throw new OperatorError(`${faults[0]} With no authorised client the service would be open to everyone.`);
  }
  for (const fault of faults) log.warn('rend', fault);
  return [...keys.values()];
}
