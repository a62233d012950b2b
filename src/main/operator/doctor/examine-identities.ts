import { accessSync } from 'node:fs';
import { join } from 'node:path';
import { toHex } from '../../../shared/bytes/encoding.ts';
import { rsaFingerprint } from '../../../shared/crypto/rsa.ts';
import { codeOf, OperatorError } from '../../../shared/errors.ts';
import { isPrivateNetwork, isRelay, type Options } from '../../../shared/options/options.ts';
import { readRsaKey } from '../../relay/keys/key-files.ts';
import { RSA_IDENTITY_FILE } from '../../relay/keys/stored-keys.ts';
import { dataPaths, expandHome } from '../../runtime/data-directory.ts';
import { type Finding, finding } from './finding.ts';

/** Debian's and most others', FreeBSD's, and that of a tor started by hand. */
const USUAL_FOLDERS = ['/var/lib/tor', '/var/db/tor', '~/.tor'];

/** Looks for a relay's identity where tor keeps it, which this configuration would leave behind. */
export function examineUnusedIdentities(options: Options, usualFolders = USUAL_FOLDERS): Finding[] {
  const isChosen = options.DataDirectory !== undefined || options.KeyDirectory !== undefined;
  if (!isRelay(options) || (isChosen && isPrivateNetwork(options))) return [];
  const { keys } = dataPaths(options);
  const own = fingerprintIn(keys);
  return usualFolders.map(expandHome).flatMap((folder) => {
    const usual = join(folder, 'keys');
    if (usual === keys) return [];
    const remedy = `To keep it, give --defaults-torrc as tor's unit does, or set DataDirectory ${folder}.`;
    const unused = `this configuration would not use, since its keys are in ${keys}`;
    if (!isChosen && isClosedToUs(usual)) {
      return finding(
        'warning',
        `This user cannot read ${folder}. It may hold a relay's identity that ${unused}. ${remedy}`,
      );
    }
    const other = fingerprintIn(usual);
    if (other === undefined || other === own) return [];
    const fact = `${folder} holds the identity ${other}, which ${unused}.`;
    // A host may run several relays, each in a folder that was chosen for it.
    if (isChosen && own) return finding('note', fact);
    return finding('warning', `${fact} ${own ? `It runs as ${own}` : 'It makes a NEW identity'}. ${remedy}`);
  });
}

function fingerprintIn(keys: string): string | undefined {
  try {
    const key = readRsaKey(join(keys, RSA_IDENTITY_FILE));
    return key && toHex(rsaFingerprint(key));
  } catch (error) {
    if (error instanceof OperatorError) return undefined;
    throw error;
  }
}

export function isClosedToUs(folder: string): boolean {
  try {
    accessSync(folder);
    return false;
  } catch (error) {
    return codeOf(error) === 'EACCES';
  }
}
