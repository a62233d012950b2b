import { toBase64, toHex } from '../../shared/bytes/encoding.ts';
import { wipe } from '../../shared/crypto/digests.ts';
import { ExpandedKey } from '../../shared/crypto/expanded-key.ts';
import { OperatorError } from '../../shared/errors.ts';
import { formatTime, MINUTE_MS, SECOND_MS } from '../../shared/util/time.ts';
import { createFamilyKey } from '../relay/keys/family-keys.ts';
import type { MasterKeyFiles } from '../relay/keys/master-key.ts';
import { SigningKeyFiles } from '../relay/keys/signing-key.ts';
import { type KeyPlaces, nicknameOf, openStoredKeys, type StoredKeyOptions } from '../relay/keys/stored-keys.ts';
import type { Log } from '../runtime/log.ts';
import { NO_PASSPHRASE, type Passphrases, passphrasesFromFd, passphrasesFromTerminal } from './passphrase.ts';

// Each command prints what tor prints, where tor prints it, and fails with an OperatorError.

interface KeyCommandContext extends KeyPlaces {
  readonly options: StoredKeyOptions & { readonly ORPort: readonly unknown[] };
  readonly log: Log;
  readonly nowMs: number;
}

interface KeygenFlags {
  readonly newpass?: boolean | undefined;
  readonly noPassphrase?: boolean | undefined;
  readonly passphraseFd?: string | undefined;
  readonly masterKey?: string | undefined;
}

/** `--list-fingerprint [rsa|ed25519]`. Makes the keys that are missing. */
export async function listFingerprint(context: KeyCommandContext, keyType = 'rsa'): Promise<void> {
  const { options, log, nowMs } = context;
  if (keyType !== 'rsa' && keyType !== 'ed25519') {
    throw new OperatorError("If you give a key type, you must specify 'rsa' or 'ed25519'.");
  }
  if (options.ORPort.length === 0)
    throw new OperatorError("Clients don't have long-term identity keys: set an ORPort.");
  const { rsaId, ed25519Id } = (await openStoredKeys(context, options, log, nowMs)).identity;
  const fingerprint = keyType === 'rsa' ? toHex(rsaId).replace(/.{4}(?!$)/g, '$& ') : toBase64(ed25519Id);
  process.stdout.write(`${nicknameOf(options)} ${fingerprint}\n`);
}

/** `--keygen`: a new signing key, and a master key if there is none. With `--newpass`, a new passphrase too. */
export async function keygen(context: KeyCommandContext, flags: KeygenFlags): Promise<void> {
  const { options, log, nowMs } = context;
  const files = new SigningKeyFiles(context.keyDirectory, flags.masterKey);
  // A damaged signing key stops this too, and is not written over.
  files.read();
  const passphrases = choosePassphrases(flags);
  let master: ExpandedKey | undefined;
  try {
    const stored = files.master.isEncrypted ? await unlock(files.master, passphrases) : files.master.readPlain();
    master = stored ?? ExpandedKey.generate();
    if ((files.identity(stored) || !files.hasNoIdentity) && !stored) {
      throw new OperatorError(
        `The keys in ${context.keyDirectory} have a master key, but ${files.master.plainPath} is missing. ` +
          'Run --keygen where that key is kept, or name it with --master-key.',
      );
    }
    if (!stored || flags.newpass) {
      const passphrase = await passphrases.fresh();
      if (passphrase.length === 0) process.stderr.write('Not encrypting the secret key.\n');
      await files.master.writeSecret(master, passphrase).finally(() => wipe(passphrase));
    }
    await files.ensurePublicKey(master.publicKey);
    const { cert } = await files.renew(master, nowMs, options.SigningKeyLifetime);
    log.notice('or', `Made a signing key, which ${files.certPath} certifies until ${formatTime(cert.expiresMs)} UTC.`);
  } finally {
    master?.wipe();
    passphrases.close();
  }
}

/** `--keygen-family NAME`. */
export async function keygenFamily(name: string): Promise<void> {
  const { path, familyId } = await createFamilyKey(name);
  process.stdout.write(`# Generated ${path}\nFamilyId ${familyId}\n`);
}

/** `--key-expiration sign [--format iso8601|timestamp]`. It only reads. */
export function keyExpiration({ keyDirectory, log }: KeyCommandContext, which = '', format = 'iso8601'): void {
  if (which !== 'sign') throw new OperatorError("--key-expiration needs an argument, and the only one is 'sign'.");
  if (format !== 'iso8601' && format !== 'timestamp') {
    throw new OperatorError(`Invalid --format value "${format}": it can be iso8601 or timestamp.`);
  }
  const files = new SigningKeyFiles(keyDirectory);
  const expiresMs = files.readCert()?.cert.expiresMs;
  if (expiresMs === undefined) throw new OperatorError(`There is no signing certificate at ${files.certPath}.`);
  const localMs = expiresMs - new Date(expiresMs).getTimezoneOffset() * MINUTE_MS;
  const expiry = format === 'timestamp' ? String(expiresMs / SECOND_MS) : formatTime(localMs);
  log.notice('or', `The signing certificate stored in ${files.certPath} is valid until ${expiry}.`);
  process.stderr.write(`signing-cert-expiry: ${expiry}\n`);
}

function choosePassphrases({ noPassphrase, passphraseFd }: KeygenFlags): Passphrases {
  if (passphraseFd === undefined) return noPassphrase ? NO_PASSPHRASE : passphrasesFromTerminal();
  if (noPassphrase) throw new OperatorError('--no-passphrase specified with --passphrase-fd!');
  if (!/^\d{1,9}$/.test(passphraseFd)) throw new OperatorError(`Invalid --passphrase-fd value "${passphraseFd}".`);
  return passphrasesFromFd(Number(passphraseFd));
}

async function unlock(files: MasterKeyFiles, passphrases: Passphrases): Promise<ExpandedKey> {
  for (;;) {
    const passphrase = await passphrases.existing();
    const key = files.decrypt(passphrase);
    wipe(passphrase);
    if (key) return key;
    const fault = `${files.encryptedPath} is encrypted, and that passphrase does not open it.`;
    if (!passphrases.canRetry) throw new OperatorError(fault);
    process.stderr.write(`${fault}\n`);
  }
}
