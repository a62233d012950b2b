import { join } from 'node:path';
import { NO_BYTES } from '../../../shared/bytes/encoding.ts';
import { buildEdCert, CertType, checkEdCert, type EdCert, parseEdCert } from '../../../shared/crypto/ed-cert.ts';
import { ExpandedKey } from '../../../shared/crypto/expanded-key.ts';
import { encodeTagged } from '../../../shared/crypto/tagged-file.ts';
import { messageOf, OperatorError } from '../../../shared/errors.ts';
import { formatTime, SECOND_MS } from '../../../shared/util/time.ts';
import type { Log } from '../../runtime/log.ts';
import {
  damaged,
  encodeEd25519Secret,
  isPresent,
  KeyFileError,
  readEd25519Secret,
  readTagged,
  tolerating,
  warnOfFailure,
  writeKeyFile,
} from './key-files.ts';
import { MasterKeyFiles } from './master-key.ts';

const TAG = 'type4';
const CERT_LABEL = `ed25519v1-cert: ${TAG}`;
const WARNING_INTERVAL_SECONDS = 3600;

/** The medium-term key that signs in the master key's name. */
export interface SigningKey {
  readonly ed25519Id: Buffer;
  readonly key: ExpandedKey;
  readonly cert: EdCert;
}

export interface SigningOptions {
  readonly OfflineMasterKey: boolean;
  readonly SigningKeyLifetime: number;
  readonly TestingSigningKeySlop: number;
}

/** The relay's Ed25519 files, and the rule that they all belong to one identity. */
export class SigningKeyFiles {
  readonly master: MasterKeyFiles;
  readonly certPath: string;
  readonly #keyPath: string;

  constructor(keyDirectory: string, masterSecretPath?: string) {
    this.master = new MasterKeyFiles(keyDirectory, masterSecretPath);
    this.certPath = join(keyDirectory, 'ed25519_signing_cert');
    this.#keyPath = join(keyDirectory, 'ed25519_signing_secret_key');
  }

  /** No file stands for an identity, not even a damaged one, so a new one would replace nothing. */
  get hasNoIdentity(): boolean {
    const { plainPath, encryptedPath, publicPath } = this.master;
    return ![plainPath, encryptedPath, publicPath, this.certPath].some(isPresent);
  }

  /** Its signature is checked, its expiry is not. */
  readCert(): { cert: EdCert; ed25519Id: Buffer } | undefined {
    const encoded = readTagged(this.certPath, CERT_LABEL);
    if (!encoded) return undefined;
    try {
      const cert = parseEdCert(encoded);
      return { cert, ed25519Id: checkEdCert(cert, { type: CertType.SIGNING }) };
    } catch (error) {
      throw damaged(this.certPath, messageOf(error));
    }
  }

  /** Undefined also if key and certificate do not match, which a crash between the two writes can leave. */
  read(): SigningKey | undefined {
    const key = readEd25519Secret(this.#keyPath, TAG);
    const certified = this.readCert();
    return key && certified?.cert.certifiedKey.equals(key.publicKey) ? { ...certified, key } : undefined;
  }

  /** The identity that the files and `master` name, if any does. Throws if they name two. A damaged file names none. */
  identity(master?: ExpandedKey): Buffer | undefined {
    const [first, ...others] = [
      { path: this.master.plainPath, id: master?.publicKey },
      { path: this.master.publicPath, id: tolerating(() => this.master.readPublic()) },
      {
        path: this.certPath,
        id: tolerating(() => this.readCert())?.ed25519Id,
      },
    ].flatMap(({ path, id }) => (id ? [{ path, id }] : []));
    const stranger = others.find(({ id }) => !first?.id.equals(id));
    if (!first || !stranger) return first?.id;
    throw strangers(stranger.path, first.path);
  }

  /** The master public key follows from the other files, so it can be put back. */
  async ensurePublicKey(ed25519Id: Buffer): Promise<void> {
    if (!tolerating(() => this.master.readPublic())) await this.master.writePublic(ed25519Id);
  }

  async renew(master: ExpandedKey, nowMs: number, lifetimeSeconds: number): Promise<SigningKey> {
    const key = ExpandedKey.generate();
    const encoded = buildEdCert(master, {
      type: CertType.SIGNING,
      certifiedKey: key.publicKey,
      expiresMs: nowMs + lifetimeSeconds * SECOND_MS,
      includeSigningKey: true,
    });
    await writeKeyFile(this.#keyPath, encodeEd25519Secret(TAG, key));
    await writeKeyFile(this.certPath, encodeTagged(CERT_LABEL, encoded));
    return { ed25519Id: master.publicKey, key, cert: parseEdCert(encoded) };
  }
}

function strangers(path: string, otherPath: string): KeyFileError {
  return new KeyFileError(
    `${path} does not match ${otherPath}: they belong to different Ed25519 identities, or one is damaged`,
    '. If you are restoring from a backup, make sure that you did not mix up the key files.',
  );
}

export function expiresSoon({ cert }: SigningKey, options: SigningOptions, nowMs: number): boolean {
  return cert.expiresMs < nowMs + options.TestingSigningKeySlop * SECOND_MS;
}

interface Circumstances {
  readonly options: SigningOptions;
  readonly log: Log;
  readonly nowMs: number;
  /** The key of a relay that is running. It serves on if the files have gone, and its identity may not change. */
  readonly inUse?: SigningKey | undefined;
}

/** A signing key that is valid now: the stored one, or a new one if it is due and the master key is at hand. */
export async function obtainSigningKey(files: SigningKeyFiles, at: Circumstances): Promise<SigningKey> {
  const { options, log, nowMs, inUse } = at;
  const faults: KeyFileError[] = [];
  const noteFault = (error: KeyFileError): void => void faults.push(error);
  const publicKey = tolerating(() => files.master.readPublic(), noteFault);
  const stored = tolerating(() => files.read(), noteFault) ?? inUse;
  let master = options.OfflineMasterKey ? undefined : tolerating(() => files.master.readPlain(), noteFault);
  try {
    if (master && stored && !master.publicKey.equals(stored.ed25519Id) && publicKey?.equals(stored.ed25519Id)) {
      noteFault(strangers(files.master.publicPath, files.master.plainPath));
      master.wipe();
      master = undefined;
    }
    // Either a signing key or the master key is enough to run on.
    const isStuck = !master && !(stored && stored.cert.expiresMs >= nowMs);
    if (isStuck && faults[0]) throw faults.at(-1);
    for (const { fault } of faults) {
      log.limited(fault, WARNING_INTERVAL_SECONDS, 'warn', 'or', `${fault}. Going on without it.`);
    }
    let ed25519Id = files.identity(master) ?? inUse?.ed25519Id;
    if (!ed25519Id && !options.OfflineMasterKey && files.hasNoIdentity) {
      log.notice('or', 'No Ed25519 identity was found, so a new one is being made.');
      master = ExpandedKey.generate();
      ed25519Id = master.publicKey;
      await files.master.writeSecret(master, NO_BYTES);
    }
    if (inUse && !ed25519Id?.equals(inUse.ed25519Id)) {
      throw new OperatorError('The Ed25519 identity on disk is not the one in use. Changing it takes a restart.');
    }
    if (ed25519Id) await files.ensurePublicKey(ed25519Id).catch(warnOfFailure(log));
    if (stored && !expiresSoon(stored, options, nowMs)) return stored;
    if (master) {
      log.notice('or', 'Making a new medium-term Ed25519 signing key.');
      return await files.renew(master, nowMs, options.SigningKeyLifetime).catch((error: unknown) => {
        // A running relay reports it, and tries again.
        if (inUse || !stored || stored.cert.expiresMs < nowMs) throw error;
        warnOfFailure(log)(error);
        return stored;
      });
    }
    return makeDoWith(stored, files, at);
  } finally {
    master?.wipe();
  }
}

function makeDoWith(stored: SigningKey | undefined, files: SigningKeyFiles, at: Circumstances): SigningKey {
  const { isEncrypted, plainPath } = files.master;
  const cause = isEncrypted
    ? 'the master key is encrypted'
    : `${plainPath} ${isPresent(plainPath) ? 'cannot be used' : 'is missing'}`;
  const advice =
    `A new one cannot be made here, because ${at.options.OfflineMasterKey ? 'OfflineMasterKey is set' : cause}. ` +
    'Run "ramson --keygen" where the master key is, and install the signing key and certificate that it writes.';
  if (!stored) throw new OperatorError(`There is no Ed25519 signing key that matches ${files.certPath}. ${advice}`);
  const expiry = `${formatTime(stored.cert.expiresMs)} UTC`;
  if (stored.cert.expiresMs < at.nowMs) throw new OperatorError(`The signing key expired at ${expiry}. ${advice}`);
  const warning = `The signing key will expire at ${expiry}. ${advice}`;
  at.log.limited('signing key expires', WARNING_INTERVAL_SECONDS, 'warn', 'or', warning);
  return stored;
}
