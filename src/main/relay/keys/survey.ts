import { join } from 'node:path';
import { OperatorError } from '../../../shared/errors.ts';
import { isBlank } from './key-files.ts';
import { isRotationStopped, NTOR_KEY, TAP_KEY } from './onion-keys.ts';
import { SigningKeyFiles } from './signing-key.ts';
import { readRsaIdentity } from './stored-keys.ts';

interface KeySurvey {
  /** What the operator should put right, one message for each cause. A key that is lost and can be made is none. */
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
  attempt(() => readRsaIdentity(keyDirectory));
  for (const kind of [NTOR_KEY, TAP_KEY]) {
    const path = join(keyDirectory, kind.fileName);
    for (const file of attempt(() => isRotationStopped(path)) ? [path] : [path, `${path}.old`]) {
      attempt(() => isBlank(file) || kind.read(file));
    }
  }
  const files = new SigningKeyFiles(keyDirectory);
  const master = offlineMasterKey ? undefined : attempt(() => files.master.readPlain());
  attempt(() => files.master.readPublic());
  attempt(() => files.identity(master));
  master?.wipe();
  const signingCertExpiresMs = attempt(() => files.read())?.cert.expiresMs;
  return { problems: [...problems], signingCertExpiresMs, renewsItself: master !== undefined };
}
