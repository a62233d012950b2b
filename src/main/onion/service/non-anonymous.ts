// The guard of proposal 260: a key serves anonymous services or single onion services, and never both. Once an address
// has been seen at a host it is no longer hidden, and neither is its past.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { OperatorError } from '../../../shared/errors.ts';
import { replaceFileSync } from '../../runtime/files.ts';

export const SECRET_KEY_FILE = 'hs_ed25519_secret_key';
export const PUBLIC_KEY_FILE = 'hs_ed25519_public_key';
export const HOSTNAME_FILE = 'hostname';
/** Any one shows that the folder has had an address, whose secret key may yet be put back. */
const IDENTITY_FILES = [SECRET_KEY_FILE, PUBLIC_KEY_FILE, HOSTNAME_FILE];
const MARK_FILE = 'onion_service_non_anonymous';

/** Throws an OperatorError if the folder's key belongs to the other kind of service. */
export function checkAnonymity(folder: string, isSingleHop: boolean): void {
  const mark = join(folder, MARK_FILE);
  const isMarked = existsSync(mark);
  if (isMarked && !isSingleHop) {
    throw new OperatorError(
      `${folder} has served a single onion service, so its address cannot be anonymous. ` +
        'Use a new folder, or set HiddenServiceSingleHopMode 1 and HiddenServiceNonAnonymousMode 1.',
    );
  }
  if (!isMarked && isSingleHop && IDENTITY_FILES.some((name) => existsSync(join(folder, name)))) {
    throw new OperatorError(
      `The key in ${folder} may be an anonymous service's, whose location a single onion service would give away. ` +
        `Use a new folder. If this address needs no anonymity, create the empty file ${mark}.`,
    );
  }
}

/** Call it before the key is made, so that no crash leaves a single onion service's key unmarked. */
export function markNonAnonymous(folder: string): void {
  const mark = join(folder, MARK_FILE);
  if (!existsSync(mark)) replaceFileSync(mark, '');
}
