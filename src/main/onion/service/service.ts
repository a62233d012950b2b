import type { ExpandedKey } from '../../../shared/crypto/expanded-key.ts';
import { onionAddress } from '../../../shared/onion/address.ts';
import { periodKey } from '../../../shared/onion/epochs.ts';
import { SECOND_MS } from '../../../shared/util/time.ts';
import type { Directory } from '../../directory/directory.ts';
import { Sensitive } from '../../runtime/log.ts';
import type { Memory } from '../../runtime/memory.ts';
import type { WorkerPool } from '../../runtime/worker-pool.ts';
import type { HashRings } from '../hash-rings.ts';
import { ServiceCounts } from './counts.ts';
import { Frontends } from './frontends.ts';
import { Introductions } from './introductions.ts';
import { Publication, type PublicationDeps } from './publication.ts';
import { Sessions } from './sessions.ts';
import type { ServiceSettings } from './settings.ts';

const UPKEEP_MS = SECOND_MS;

type OwnParts = 'key' | 'address' | 'settings' | 'account' | 'counts' | 'onIntroduction' | 'onProgress';

export interface ServiceDeps extends Omit<PublicationDeps, OwnParts> {
  readonly memory: Memory;
  readonly directory: Pick<Directory, 'relays' | 'changed'>;
  readonly workers: Pick<WorkerPool, 'run' | 'runUrgent'>;
  readonly rings: Pick<HashRings, 'epochs' | 'responsible'>;
}

/** One onion service, published for two time periods at once. */
export class OnionService {
  /** The 56 characters before ".onion". */
  readonly address: string;
  readonly counts = new ServiceCounts();
  readonly #deps: PublicationDeps & ServiceDeps;
  readonly #publications = new Map<string, Publication>();
  readonly #frontends: Frontends;
  readonly #introductions: Introductions;
  readonly #sessions: Sessions;
  readonly #waiting: { resolve: () => void; reject: (error: Error) => void }[] = [];
  readonly #stops: (() => void)[];
  #settings: ServiceSettings;
  #hasBeenReachable = false;
  #isClosed = false;

  constructor(deps: ServiceDeps, key: ExpandedKey, settings: ServiceSettings) {
    this.address = onionAddress(key.publicKey);
    this.#settings = settings;
    this.#deps = {
      ...deps,
      key,
      address: this.address,
      account: deps.memory.accounts.handshakes,
      counts: this.counts,
      settings: () => this.#settings,
      onIntroduction: (...introduction) => this.#introductions.submit(...introduction),
      onProgress: () => deps.clock.soon(() => this.#maintain()),
    };
    this.#sessions = new Sessions(this.#deps);
    this.#frontends = new Frontends(this.#deps);
    this.#introductions = new Introductions({
      ...this.#deps,
      frontends: this.#frontends,
      meet: (invitation, signal) => this.#sessions.meet(invitation, signal),
    });
    this.#stops = [
      deps.clock.every(UPKEEP_MS, () => this.#maintain()).cancel,
      deps.directory.changed.on(() => {
        for (const publication of this.#publications.values()) publication.relocate();
      }),
    ];
    this.#deps.onProgress();
  }

  /** The one that clients with our consensus fetch. */
  get descriptor(): string | undefined {
    return this.#current()?.descriptor;
  }

  /** Each once, however many targets it has. */
  get virtualPorts(): number[] {
    return [...new Set(this.#settings.ports.map(({ virtualPort }) => virtualPort))];
  }

  /** The 64-byte expanded key, with which the address can be served again. */
  exportSecretKey(): Buffer {
    if (this.#isClosed) throw new Error('the onion service has been removed');
    return this.#deps.key.exportSecret();
  }

  /** Resolves once the directories hold a descriptor with open introduction points. Rejects on removal. */
  whenReachable(): Promise<void> {
    const reachable = new Promise<void>((resolve, reject) => this.#waiting.push({ resolve, reject }));
    this.#answerWaiting();
    return reachable;
  }

  configure(settings: ServiceSettings): void {
    const old = this.#settings;
    this.#settings = settings;
    const isStillAdmitted = (client: Buffer): boolean => settings.clients.some((other) => other.equals(client));
    const revokes = settings.clients.length > 0 && (old.clients.length === 0 || !old.clients.every(isStillAdmitted));
    // Nothing says which client is behind a circuit, so all must come again.
    if (revokes) this.#sessions.closeAll();
    if (revokes || JSON.stringify(old.introLimit) !== JSON.stringify(settings.introLimit)) {
      for (const publication of this.#publications.values()) publication.replaceIntroPoints();
    }
  }

  close(): void {
    this.#isClosed = true;
    for (const stop of this.#stops) stop();
    for (const publication of this.#publications.values()) publication.close();
    this.#publications.clear();
    this.#introductions.close();
    this.#sessions.close();
    this.#deps.key.wipe();
    this.#answerWaiting();
  }

  #current(): Publication | undefined {
    const period = this.#deps.rings.epochs?.fetch.period;
    return period && this.#publications.get(periodKey(period));
  }

  #maintain(): void {
    const { rings, log } = this.#deps;
    this.#sessions.closeLongIdle();
    const epochs = rings.epochs?.store;
    if (!epochs || this.#isClosed) return;
    // Asked for ahead, so that no client waits for them.
    this.#frontends.subcredentials().catch((error) => this.#isClosed || log.bug("deriving a frontend's keys", error));
    const wanted = new Map(epochs.map((epoch) => [periodKey(epoch.period), epoch]));
    for (const [period, publication] of this.#publications) {
      if (!wanted.has(period) && this.#publications.delete(period)) publication.close();
    }
    for (const [period, epoch] of wanted) {
      const publication = this.#publications.get(period) ?? new Publication(this.#deps);
      this.#publications.set(period, publication);
      publication.maintain(epoch, epoch === epochs[0] ? 'current' : 'next');
    }
    if (!this.#hasBeenReachable && this.#current()?.isReachable) {
      this.#hasBeenReachable = true;
      log.notice('rend', 'The onion service ', new Sensitive(this.address, 'client'), ' has been published.');
    }
    this.#answerWaiting();
  }

  #answerWaiting(): void {
    if (this.#waiting.length === 0 || !(this.#isClosed || this.#current()?.isReachable)) return;
    for (const { resolve, reject } of this.#waiting.splice(0)) {
      if (this.#isClosed) reject(new Error('the onion service was removed before it became reachable'));
      else resolve();
    }
  }
}
