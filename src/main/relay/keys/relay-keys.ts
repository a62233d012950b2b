import type { KeyObject } from 'node:crypto';
import { buildEdCert, CertType } from '../../../shared/crypto/ed-cert.ts';
import type { Ed25519Signer } from '../../../shared/crypto/ed25519.ts';
import type { ExpandedKey } from '../../../shared/crypto/expanded-key.ts';
import { type LinkCredentials, makeLinkCredentials, TLS_KEY_BITS } from '../../../shared/crypto/link-certs.ts';
import { generateRsaKey } from '../../../shared/crypto/rsa.ts';
import type { X25519KeyPair } from '../../../shared/crypto/x25519.ts';
import { OperatorError } from '../../../shared/errors.ts';
import { type Live, Signal, Variable } from '../../../shared/util/signal.ts';
import { DAY_MS, formatTime, HOUR_MS, MINUTE_MS, parseTime, SECOND_MS } from '../../../shared/util/time.ts';
import { type Clock, watchForJumps } from '../../runtime/clock.ts';
import { expandHome } from '../../runtime/data-directory.ts';
import type { Log } from '../../runtime/log.ts';
import type { NetworkParams } from '../../runtime/params.ts';
import type { OnionSecrets } from '../handshake-workers.ts';
import { readFamilyKeys } from './family-keys.ts';
import { expiresSoon, obtainSigningKey, type SigningKey, SigningKeyFiles } from './signing-key.ts';
import {
  type Identity,
  type KeyPlaces,
  openStoredKeys,
  type StoredKeyOptions,
  type StoredKeys,
  writeFingerprints,
} from './stored-keys.ts';

interface KeyOptions extends StoredKeyOptions {
  readonly FamilyId: readonly string[];
  readonly FamilyKeyDirectory: string | undefined;
  readonly SSLKeyLifetime: number;
  readonly TestingLinkCertLifetime: number;
  readonly TestingLinkKeySlop: number;
  readonly TestingAuthKeyLifetime: number;
  readonly TestingAuthKeySlop: number;
}

interface RelayKeysDeps extends KeyPlaces {
  readonly clock: Clock;
  readonly log: Log;
  readonly params: NetworkParams;
  readonly options: Live<KeyOptions>;
  readonly state: { get(key: string): string | undefined; set(key: string, value: string): void };
}

/** What a server descriptor carries and is signed with. Good until the next `await`, since a rotation wipes keys. */
export interface DescriptorKeys {
  readonly rsaIdentity: KeyObject;
  readonly ed25519Id: Buffer;
  readonly signingKey: Ed25519Signer;
  readonly signingCert: Buffer;
  readonly tapKey: KeyObject;
  readonly ntorKey: X25519KeyPair;
  readonly familyCerts: readonly Buffer[];
}

const CHECK_PERIOD_MS = MINUTE_MS;
const TLS_KEY_LIFETIME_MS = 2 * HOUR_MS;
const FAMILY_CERT_LIFETIME_MS = 30 * DAY_MS;
const WARNING_INTERVAL_SECONDS = 3600;
const ROTATED_AT = 'LastRotatedOnionKey';

/** A running relay's keys. They are renewed in time, and read again whenever the options are reloaded. */
export class RelayKeys {
  /** A key that descriptors carry has changed. */
  readonly changed = new Signal();
  /** The signing key has run out and no other can be had, so no peer will accept us. tor exits at this point. */
  readonly expired = new Signal<OperatorError>();
  readonly identity: Identity;
  readonly #deps: RelayKeysDeps;
  readonly #stored: Omit<StoredKeys, 'signing'>;
  readonly #link: Variable<LinkCredentials>;
  readonly #stops: (() => void)[];
  #linkBasis: { readonly madeMs: number; readonly signing: SigningKey };
  #signing: SigningKey;
  #familyKeys: readonly ExpandedKey[];
  #upkeep = Promise.resolve();
  #closed = false;

  /** Rejects with an OperatorError if a key is damaged, or is needed and cannot be made. */
  static async open(deps: RelayKeysDeps): Promise<RelayKeys> {
    const familyKeys = familyKeysOf(deps);
    const [stored, tlsKey] = await Promise.all([
      openStoredKeys(deps, deps.options.current, deps.log, deps.clock.wallMs()),
      generateRsaKey(TLS_KEY_BITS),
    ]);
    const keys = new RelayKeys(deps, stored, familyKeys, tlsKey);
    await keys.#keepUp(false);
    return keys;
  }

  private constructor(deps: RelayKeysDeps, stored: StoredKeys, familyKeys: ExpandedKey[], tlsKey: KeyObject) {
    this.#deps = deps;
    this.#stored = stored;
    this.identity = stored.identity;
    this.#signing = stored.signing;
    this.#familyKeys = familyKeys;
    this.#link = new Variable(this.#makeLinkCredentials(tlsKey));
    this.#linkBasis = { madeMs: deps.clock.wallMs(), signing: stored.signing };
    const check = (): void => void this.#keepUp(false);
    this.#stops = [
      deps.clock.every(CHECK_PERIOD_MS, check).cancel,
      // Certificates that were made on a wrong clock have expired, or not begun.
      watchForJumps(deps.clock, check).cancel,
      deps.options.changed.on(() => void this.#keepUp(true)),
    ];
  }

  get linkCredentials(): Live<LinkCredentials> {
    return this.#link;
  }

  get onionSecrets(): OnionSecrets {
    return { ...this.identity, ntorKeys: this.#stored.ntor.honoured, tapKeys: this.#stored.tap.honoured };
  }

  get signingCertExpiresMs(): number {
    return this.#signing.cert.expiresMs;
  }

  /** Signs fresh family certificates each time. */
  descriptorKeys(): DescriptorKeys {
    const { rsaIdentity, tap, ntor } = this.#stored;
    const { ed25519Id, key, cert } = this.#signing;
    const expiresMs = this.#deps.clock.wallMs() + FAMILY_CERT_LIFETIME_MS;
    const fields = { type: CertType.FAMILY, certifiedKey: ed25519Id, expiresMs, includeSigningKey: true };
    return {
      rsaIdentity,
      ed25519Id,
      signingKey: key,
      signingCert: cert.encoded,
      tapKey: tap.current,
      ntorKey: ntor.current,
      familyCerts: this.#familyKeys.map((familyKey) => buildEdCert(familyKey, fields)),
    };
  }

  /** Resolves when the renewals and reloads begun so far have ended. */
  settled(): Promise<void> {
    return this.#upkeep;
  }

  /** Resolves once nothing more will be written. */
  close(): Promise<void> {
    this.#closed = true;
    for (const stop of this.#stops) stop();
    return this.#upkeep;
  }

  /** A step that fails, such as on a full disk, leaves its keys as they were and is tried again at the next check. */
  #keepUp(isReload: boolean): Promise<void> {
    const steps: [what: string, isDue: boolean, run: () => Promise<void> | void][] = [
      ['renew the signing key', true, () => this.#renewSigningKey(isReload)],
      ['rotate the onion keys', true, () => this.#rotateOnionKeys()],
      ['rotate the link keys', true, () => this.#rotateLinkKeys()],
      ['reload the family keys', isReload, () => this.#reloadFamilyKeys()],
      ['write the fingerprint files', isReload, () => this.#rewriteFingerprints()],
    ];
    this.#upkeep = this.#upkeep.then(async () => {
      for (const [what, isDue, run] of steps) {
        try {
          if (isDue && !this.#closed) await run();
        } catch (error) {
          this.#report(what, error, isReload);
        }
      }
    });
    return this.#upkeep;
  }

  #report(what: string, error: unknown, isReload: boolean): void {
    const { log } = this.#deps;
    if (!(error instanceof OperatorError)) log.bug(`trying to ${what}`, error);
    else log.limited(what, isReload ? 0 : WARNING_INTERVAL_SECONDS, 'warn', 'or', `Cannot ${what}. ${error.message}`);
  }

  async #renewSigningKey(isReload: boolean): Promise<void> {
    const { clock, keyDirectory, log, options } = this.#deps;
    const at = { options: options.current, log, nowMs: clock.wallMs(), inUse: this.#signing };
    if (!isReload && !expiresSoon(at.inUse, at.options, at.nowMs)) return;
    const signing = await obtainSigningKey(new SigningKeyFiles(keyDirectory), at).catch((error) => {
      if (error instanceof OperatorError && at.inUse.cert.expiresMs < at.nowMs) this.expired.emit(error);
      throw error;
    });
    if (signing.cert.encoded.equals(at.inUse.cert.encoded)) return;
    this.#signing = signing;
    this.changed.emit();
  }

  async #rotateOnionKeys(): Promise<void> {
    const { clock, log, params, state } = this.#deps;
    const { ntor, tap } = this.#stored;
    const nowMs = clock.wallMs();
    const ageMs = nowMs - (parseTime(state.get(ROTATED_AT) ?? '') ?? Number.POSITIVE_INFINITY);
    const lifetimeDays = params.get('onion-key-rotation-days', 28, 1, 90);
    if (ageMs < 0) {
      // The age is unknown, or the clock was set back. Counting from now, the keys still get rotated one day.
      state.set(ROTATED_AT, formatTime(nowMs));
    } else if (ageMs >= lifetimeDays * DAY_MS) {
      if (!ntor.mayRotate && !tap.mayRotate) return;
      log.info('or', 'Rotating onion keys.');
      await ntor.rotate();
      state.set(ROTATED_AT, formatTime(nowMs));
      await tap.rotate().finally(() => this.changed.emit());
    } else if (ageMs >= params.get('onion-key-grace-period-days', 7, 1, lifetimeDays) * DAY_MS) {
      await ntor.expirePrevious();
      await tap.expirePrevious();
    }
  }

  async #rotateLinkKeys(): Promise<void> {
    const { clock, options } = this.#deps;
    const { TestingLinkCertLifetime, TestingLinkKeySlop, TestingAuthKeyLifetime, TestingAuthKeySlop } = options.current;
    const certSeconds = Math.min(
      TestingLinkCertLifetime - TestingLinkKeySlop,
      TestingAuthKeyLifetime - TestingAuthKeySlop,
    );
    const ageMs = Math.abs(clock.wallMs() - this.#linkBasis.madeMs);
    const isFresh = ageMs < Math.min(TLS_KEY_LIFETIME_MS, certSeconds * SECOND_MS);
    if (isFresh && this.#linkBasis.signing === this.#signing) return;
    const credentials = this.#makeLinkCredentials(await generateRsaKey(TLS_KEY_BITS));
    this.#linkBasis = { madeMs: clock.wallMs(), signing: this.#signing };
    this.#link.set(credentials);
  }

  #makeLinkCredentials(tlsKey: KeyObject): LinkCredentials {
    const { SSLKeyLifetime, TestingLinkCertLifetime, TestingAuthKeyLifetime } = this.#deps.options.current;
    const { ed25519Id, key, cert } = this.#signing;
    const keys = {
      rsaIdentity: this.#stored.rsaIdentity,
      ed25519Id,
      signingKey: key,
      signingCert: cert.encoded,
      tlsKey,
    };
    return makeLinkCredentials(keys, this.#deps.clock.wallMs(), {
      tlsCertMs: SSLKeyLifetime * SECOND_MS || undefined,
      linkCertMs: TestingLinkCertLifetime * SECOND_MS,
      authCertMs: TestingAuthKeyLifetime * SECOND_MS,
    });
  }

  #reloadFamilyKeys(): void {
    const idsOf = (keys: readonly ExpandedKey[]) => Buffer.concat(keys.map((key) => key.publicKey));
    const before = this.#familyKeys;
    this.#familyKeys = familyKeysOf(this.#deps);
    for (const key of before) key.wipe();
    if (!idsOf(before).equals(idsOf(this.#familyKeys))) this.changed.emit();
  }

  async #rewriteFingerprints(): Promise<void> {
    await writeFingerprints(this.#deps, this.#deps.options.current, this.identity, this.#deps.log);
  }
}

function familyKeysOf({ options, keyDirectory, log }: RelayKeysDeps): ExpandedKey[] {
  return readFamilyKeys(expandHome(options.current.FamilyKeyDirectory ?? keyDirectory), options.current.FamilyId, log);
}
