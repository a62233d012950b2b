import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { toHex } from '../../../shared/bytes/encoding.ts';
import { rsaFingerprint } from '../../../shared/crypto/rsa.ts';
import { isRelay, type Options } from '../../../shared/options/options.ts';
import { DAY_MS, formatTime } from '../../../shared/util/time.ts';
import { readFamilyKeys } from '../../relay/keys/family-keys.ts';
import { readRsaKey } from '../../relay/keys/key-files.ts';
import { SigningKeyFiles } from '../../relay/keys/signing-key.ts';
import { RSA_IDENTITY_FILE } from '../../relay/keys/stored-keys.ts';
import { surveyKeys } from '../../relay/keys/survey.ts';
import { dataPaths } from '../../runtime/data-directory.ts';
import { Log } from '../../runtime/log.ts';
import { type Finding, finding, orProblem } from './finding.ts';

export const KEY_WARNING_DAYS = 14;
export const RENEWAL =
  'Run "ramson --keygen" where the master key is, copy the signing key and certificate here, and reload.';

export function examineKeys(options: Options, nowMs: number): Finding[] {
  if (!isRelay(options)) return [];
  const { keys, familyKeys } = dataPaths(options);
  const { problems, renewsItself, signingCertExpiresMs } = surveyKeys(keys, options.OfflineMasterKey);
  if (problems.length > 0) return problems.map((problem) => finding('problem', problem));
  const files = new SigningKeyFiles(keys);
  const hasEd25519 = renewsItself || files.master.isEncrypted || files.identity() !== undefined;
  const findings = [examineIdentity(keys, hasEd25519)];
  if (options.OfflineMasterKey && existsSync(files.master.plainPath)) {
    findings.push(finding('warning', `OfflineMasterKey is set, but ${files.master.plainPath} is here.`));
  }
  if (renewsItself) findings.push(finding('ok', 'The master key is here, so the signing key renews itself.'));
  else if (hasEd25519 || options.OfflineMasterKey) findings.push(examineExpiry(signingCertExpiresMs, nowMs));
  return [...findings, ...orProblem(() => examineFamily(familyKeys, options.FamilyId))];
}

function examineIdentity(keys: string, hasEd25519: boolean): Finding {
  const key = readRsaKey(join(keys, RSA_IDENTITY_FILE));
  if (key) return finding('ok', `The relay's fingerprint is ${toHex(rsaFingerprint(key))}.`);
  if (!hasEd25519) return finding('note', `There are no keys in ${keys}, so this will be a new relay.`);
  const why = 'If the relay has run before, restore it: authorities refuse an old Ed25519 key with a new RSA key.';
  return finding('warning', `${keys} has an Ed25519 identity but no ${RSA_IDENTITY_FILE}. ${why}`);
}

function examineExpiry(expiresMs: number | undefined, nowMs: number): Finding {
  if (expiresMs === undefined) return finding('problem', `There is no signing key. ${RENEWAL}`);
  const days = Math.floor((expiresMs - nowMs) / DAY_MS);
  const when = `${formatTime(expiresMs)} UTC`;
  if (days < 0) return finding('problem', `The signing key expired at ${when}. ${RENEWAL}`);
  const message = `The signing key expires in ${days} days, at ${when}, and the relay then stops.`;
  return days < KEY_WARNING_DAYS ? finding('warning', `${message} ${RENEWAL}`) : finding('ok', message);
}

function examineFamily(directory: string, ids: readonly string[]): Finding[] {
  const keys = readFamilyKeys(directory, ids, new Log());
  for (const key of keys) key.wipe();
  return keys.length > 0 ? [finding('ok', 'The key of each FamilyId is here.')] : [];
}
