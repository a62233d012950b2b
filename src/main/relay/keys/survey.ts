import { join } from 'node:path';
import { OperatorError } from '../../../shared/errors.ts';
import { readRsaKey } from './key-files.ts';
import { NTOR_KEY, TAP_KEY } from './onion-keys.ts';
import { SigningKeyFiles } from './signing-key.ts';
import { RSA_IDENTITY_FILE } from './stored-keys.ts';

interface KeySurvey {
  /** What would stop start-up, one message for each cause. A key that is missing and can be made is none. */
  readonly problems: string[];
  readonly signingCertExpiresMs: number | undefined;
  /** Whether the master key is at hand, so that the relay can renew its own signing key. */
  readonly renewsItself: boolean;
}

/** Examines a relay's keys, and writes nothing. */
export function surveyKeys(keyDirectory: string, offlineMasterKey: boolean): KeySurvey {
  const problems = new Set<string>();
  const attempt = <T>(read: () => T): T | undefined => {
    try {
      return read();
    } catch (error) {
      if (!(error instanceof OperatorError)) throw error;
      problems.add(error.message);
      return undefined;
    }
  };
  attempt(() => readRsaKey(join(keyDirectory, RSA_IDENTITY_FILE)));
  for (const kind of [NTOR_KEY, TAP_KEY]) {
    for (const suffix of ['', '.old']) attempt(() => kind.read(join(keyDirectory, kind.fileName + suffix)));
  }
  const files = new SigningKeyFiles(keyDirectory);
  const master = offlineMasterKey ? undefined : attempt(() => files.master.readPlain());
  attempt(() => files.identity(master));
  master?.wipe();
  const signingCertExpiresMs = attempt(() => files.read())?.cert.expiresMs;
  return { problems: [...problems], signingCertExpiresMs, renewsItself: master !== undefined };
}
