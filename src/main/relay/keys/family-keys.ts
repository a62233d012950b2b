import { readdirSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { fromBase64, toBase64 } from '../../../shared/bytes/encoding.ts';
import { wipe } from '../../../shared/crypto/digests.ts';
import { ED25519_KEY_BYTES } from '../../../shared/crypto/ed25519.ts';
import { ExpandedKey } from '../../../shared/crypto/expanded-key.ts';
import { codeOf, messageOf, OperatorError } from '../../../shared/errors.ts';
import { PRIVATE_FILE } from '../../runtime/files.ts';
import type { Log } from '../../runtime/log.ts';
import { encodeEd25519Secret, readEd25519Secret, writeKeyFile } from './key-files.ts';

const TAG = 'fmly-id';
const SECRET_SUFFIX = '.secret_family_key';
const EVERY_KEY = '*';

/** The keys that the FamilyId lines select. A listed family without its key is an error. */
export function readFamilyKeys(directory: string, familyIds: readonly string[], log: Log): ExpandedKey[] {
  if (familyIds.length === 0) return [];
  const listed = familyIds.filter((id) => id !== EVERY_KEY).map(canonicalId);
  const keys = new Map<string, ExpandedKey>();
  for (const path of listKeyFiles(directory)) {
    const key = readEd25519Secret(path, TAG);
    if (!key) continue;
    const id = toBase64(key.publicKey);
    if (listed.includes(id) || familyIds.includes(EVERY_KEY)) keys.set(id, key);
    else log.warn('or', `Found secret family key in ${path} with unexpected FamilyID ${id}`);
  }
  const missing = listed.find((id) => !keys.has(id));
  if (missing) throw new OperatorError(`No key was found in ${directory} for listed FamilyID ${missing}.`);
  if (keys.size === 0) log.warn('or', `FamilyId is "*", but ${directory} has no file named *${SECRET_SUFFIX}.`);
  return [...keys.values()];
}

/** Writes a new family's key and id to files whose names start with `base`. */
export async function createFamilyKey(base: string): Promise<{ path: string; familyId: string }> {
  const path = base + SECRET_SUFFIX;
  const key = ExpandedKey.generate();
  const content = encodeEd25519Secret(TAG, key);
  try {
    const file = await open(path, 'wx', PRIVATE_FILE);
    await file
      .writeFile(content)
      .then(() => file.sync())
      .finally(() => file.close());
  } catch (error) {
    const why = codeOf(error) === 'EEXIST' ? 'it already exists, and a family would be lost' : messageOf(error);
    throw new OperatorError(`Cannot write ${path}: ${why}.`);
  } finally {
    wipe(content);
    key.wipe();
  }
  const familyId = toBase64(key.publicKey);
  await writeKeyFile(`${base}.public_family_id`, Buffer.from(`${familyId}\n`));
  return { path, familyId };
}

function canonicalId(text: string): string {
  const id = fromBase64(text, ED25519_KEY_BYTES);
  if (!id) throw new OperatorError(`FamilyId ${text} is neither "*" nor an Ed25519 key in base64.`);
  return toBase64(id);
}

function listKeyFiles(directory: string): string[] {
  try {
    const names = readdirSync(directory).filter((name) => name.endsWith(SECRET_SUFFIX));
    return names.sort().map((name) => join(directory, name));
  } catch (error) {
    throw new OperatorError(`Cannot list the family keys in ${directory}: ${messageOf(error)}`);
  }
}
