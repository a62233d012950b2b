import { randomBytes } from 'node:crypto';
import { toBase64 } from '../../../shared/bytes/encoding.ts';
import { wipe } from '../../../shared/crypto/digests.ts';
import { ED25519_KEY_BYTES } from '../../../shared/crypto/ed25519.ts';
import type { ExpandedKey } from '../../../shared/crypto/expanded-key.ts';
import type { PeriodIdentity } from '../../../shared/onion/blinding.ts';
import type { Epoch } from '../../../shared/onion/epochs.ts';
import { maxDescriptorBytes } from '../../../shared/onion/hsdir-protocol.ts';
import { between } from '../../../shared/util/random.ts';
import { HOUR_MS, SECOND_MS } from '../../../shared/util/time.ts';
import { Sensitive } from '../../runtime/log.ts';
import type { WorkerPool } from '../../runtime/worker-pool.ts';
import type { HashRings, ResponsibleDir } from '../hash-rings.ts';
import type { ServiceIntroPoint } from './intro-point.ts';
import { IntroPoints, type IntroPointsDeps } from './intro-points.ts';
import type { ServiceSettings } from './settings.ts';
import { retryDelayMs, Uploads, type UploadsDeps } from './uploads.ts';

/** How long a descriptor waits for the rest of its introduction points once one has opened or gone. */
const SETTLING_MS = 30 * SECOND_MS;
const WARNING_INTERVAL_SECONDS = 600;

export interface PublicationDeps extends Omit<IntroPointsDeps, 'onIntroduction'>, Pick<UploadsDeps, 'events'> {
  readonly workers: Pick<WorkerPool, 'run'>;
  readonly rings: Pick<HashRings, 'responsible'>;
  readonly key: ExpandedKey;
  readonly settings: () => ServiceSettings;
  readonly sendmeIncrement: () => number | undefined;
  readonly mayPublish: () => boolean;
  readonly onIntroduction: (point: ServiceIntroPoint, subcredential: Buffer, body: Buffer) => void;
}

/** A service's presence in one time period: introduction points, the descriptor that names them, and its uploads. */
export class Publication {
  readonly #deps: PublicationDeps;
  readonly #points: IntroPoints;
  readonly #signingSeed = randomBytes(ED25519_KEY_BYTES);
  #identity: PeriodIdentity | undefined;
  #dirs: Promise<ResponsibleDir[]> | undefined;
  #uploads: Uploads | undefined;
  #revision = 0n;
  /** What the last descriptor said. */
  #content = '';
  #outdatedSinceMs: number | undefined;
  #renewAtMs = 0;
  #rejections = 0;
  #isBusy = false;
  #isClosed = false;

  constructor(deps: PublicationDeps) {
    this.#deps = deps;
    const onIntroduction = (point: ServiceIntroPoint, body: Buffer): void => {
      if (this.#identity) deps.onIntroduction(point, this.#identity.subcredential, body);
      else deps.counts.rejectedIntroductions.subcredential++;
    };
    this.#points = new IntroPoints({ ...deps, onIntroduction });
  }

  get descriptor(): string | undefined {
    return this.#uploads?.text;
  }

  get isReachable(): boolean {
    return this.#uploads?.isPublished === true && this.#content === this.#wantedContent();
  }

  /** `turn` is tor's word for the earlier or the later of a service's two periods. */
  maintain(epoch: Epoch, turn: 'current' | 'next'): void {
    this.#points.maintain();
    if (this.#isBusy) return;
    this.#isBusy = true;
    this.#publish(epoch, turn)
      .catch((error: unknown) => {
        this.relocate();
        if (!this.#isClosed) this.#deps.log.bug('publishing an onion service', error);
      })
      .finally(() => {
        this.#isBusy = false;
      });
  }

  /** The responsible directories may be others now. */
  relocate(): void {
    this.#dirs = undefined;
  }

  /** Shuts out whoever could read the descriptors so far. */
  replaceIntroPoints(): void {
    this.#points.closeAll();
  }

  close(): void {
    this.#isClosed = true;
    this.#points.closeAll();
    wipe(this.#signingSeed);
  }

  async #publish(epoch: Epoch, turn: string): Promise<void> {
    const { workers, rings, key, mayPublish } = this.#deps;
    this.#identity ??= await workers.run('blindOnionIdentity', { identity: key.publicKey, period: epoch.period });
    if (!this.#isClosed && this.#isDue()) await this.#renew(epoch, this.#identity.blindedKey);
    if (this.#isClosed || !this.#uploads || !mayPublish()) return;
    this.#dirs ??= rings.responsible('store', epoch, this.#identity);
    const dirs = await this.#dirs;
    if (!this.#isClosed) this.#uploads?.sendTo(dirs, `${turn} descriptor of revision ${this.#revision}`);
  }

  #isDue(): boolean {
    const { clock } = this.#deps;
    const nowMs = clock.monotonicMs();
    if (this.#points.open.length === 0) return false;
    if (this.#content !== this.#wantedContent()) {
      this.#outdatedSinceMs ??= nowMs;
      return this.#points.isSettled || nowMs - this.#outdatedSinceMs >= SETTLING_MS;
    }
    if (this.#uploads?.isPublished) this.#rejections = 0;
    if (this.#uploads?.isRejectedEverywhere) {
      this.#warn('every directory rejects it. Check the clock, and that no other host runs the same service.');
      this.#uploads = undefined;
      this.#renewAtMs = nowMs + retryDelayMs(this.#rejections++);
    }
    return nowMs >= this.#renewAtMs;
  }

  #wantedContent(): string {
    const { settings, sendmeIncrement } = this.#deps;
    const keys = [...this.#points.open.map((point) => point.published.authKey), ...settings().clients];
    return [sendmeIncrement() ?? 0, ...keys.map(toBase64)].join();
  }

  async #renew(epoch: Epoch, blindedKey: Buffer): Promise<void> {
    const { clock, random, workers, params, events, key, address, settings, sendmeIncrement } = this.#deps;
    const content = this.#wantedContent();
    const identitySecret = key.exportSecret();
    const order = {
      identitySecret,
      identity: key.publicKey,
      signingSeed: this.#signingSeed,
      epoch,
      clients: settings().clients,
      introPoints: this.#points.open.map((point) => point.published),
      sendmeIncrement: sendmeIncrement(),
      isSingleOnion: this.#deps.circuits.isSingleHop,
      lastRevision: this.#revision,
      nowMs: clock.wallMs(),
    };
    const { text, revision } = await workers.run('buildOnionDescriptor', order).finally(() => wipe(identitySecret));
    this.#content = content;
    this.#revision = revision;
    this.#outdatedSinceMs = undefined;
    this.#renewAtMs = clock.monotonicMs() + between(random, HOUR_MS, 2 * HOUR_MS);
    this.#uploads = text.length < maxDescriptorBytes(params) ? new Uploads(this.#deps, text, blindedKey) : undefined;
    if (this.#uploads) events.emit({ action: 'CREATED', address, blindedKey });
    else this.#warn(`at ${text.length} bytes it is too large. Use fewer authorised clients or introduction points.`);
  }

  #warn(why: string): void {
    const { log, address } = this.#deps;
    const parts = ['The descriptor of ', new Sensitive(address, 'client'), ` cannot be published: ${why}`];
    log.limited('onion descriptor unpublished', WARNING_INTERVAL_SECONDS, 'warn', 'rend', ...parts);
  }
}
