import { wipe } from '../../../shared/crypto/digests.ts';
import { PeerError } from '../../../shared/errors.ts';
import type { AcceptedInvitation } from '../../../shared/onion/introduce.ts';
import { Shares } from '../../../shared/util/shares.ts';
import { MINUTE_MS, SECOND_MS } from '../../../shared/util/time.ts';
import type { Clock, Timer } from '../../runtime/clock.ts';
import type { Log } from '../../runtime/log.ts';
import type { Account } from '../../runtime/memory.ts';
import type { WorkerPool } from '../../runtime/worker-pool.ts';
import type { ServiceCounts } from './counts.ts';
import type { Frontends } from './frontends.ts';
import type { ServiceIntroPoint } from './intro-point.ts';

const MAX_WAITING = 512;
const WAITING_BYTES = 1024;
/** By then the client is about to give up. */
const MAX_WAIT_MS = 15 * SECOND_MS;
/** Few, because a relay's handshakes share these threads. */
const MAX_IN_WORKERS = 2;
/** Introductions that are in a worker or have a rendezvous circuit being built. */
const MAX_UNDER_WAY = 64;
/** A client can name a rendezvous point that never answers. After this long, its circuit gives way to one that waits. */
const PATIENCE_MS = 4 * SECOND_MS;
const COOKIE_MEMORY_MS = 5 * MINUTE_MS;
const MAX_COOKIES = 8192;
const OVERLOAD_INTERVAL_SECONDS = 60;

interface Introduction {
  readonly point: ServiceIntroPoint;
  readonly subcredential: Buffer;
  readonly body: Buffer;
  readonly arrivedMs: number;
}

interface Meeting {
  readonly sinceMs: number;
  readonly giveUp: AbortController;
}

interface Deps {
  readonly clock: Clock;
  readonly log: Log;
  readonly account: Account;
  readonly counts: ServiceCounts;
  readonly frontends: Pick<Frontends, 'subcredentials'>;
  readonly workers: Pick<WorkerPool, 'runUrgent'>;
  /** Settles once the rendezvous has been made or has failed. */
  readonly meet: (invitation: AcceptedInvitation, signal: AbortSignal) => Promise<void>;
}

/** A service's INTRODUCE2 messages, on their way through the workers. Its introduction points take turns. */
export class Introductions {
  readonly #deps: Deps;
  readonly #waiting = new Shares<Introduction>();
  /** By rendezvous point. */
  readonly #meetings = new Shares<Meeting>();
  /** A client that hears nothing sends the same cookie through another point. Each with its time, oldest first. */
  readonly #cookies = new Map<string, number>();
  #inWorkers = 0;
  #underWay = 0;
  #patience: Timer | undefined;

  constructor(deps: Deps) {
    this.#deps = deps;
  }

  submit(point: ServiceIntroPoint, subcredential: Buffer, body: Buffer): void {
    const { clock, log, account } = this.#deps;
    if (this.#isRejected(point, body)) return;
    if (this.#waiting.size >= MAX_WAITING) {
      this.#waiting.delete(this.#waiting.ofHeaviest('oldest') as Introduction);
      account.release(WAITING_BYTES);
      const text =
        'An onion service gets introductions faster than it can answer. See HiddenServiceEnableIntroDoSDefense.';
      log.limited('introductions dropped', OVERLOAD_INTERVAL_SECONDS, 'notice', 'rend', text);
    }
    this.#waiting.add({ point, subcredential, body, arrivedMs: clock.monotonicMs() }, [point]);
    account.charge(WAITING_BYTES);
    this.#startMore();
  }

  close(): void {
    this.#patience?.cancel();
    while (this.#takeNext());
  }

  #takeNext(): Introduction | undefined {
    const introduction = this.#waiting.shift();
    if (introduction) this.#deps.account.release(WAITING_BYTES);
    return introduction;
  }

  #startMore(): void {
    const { clock, log } = this.#deps;
    while (this.#inWorkers < MAX_IN_WORKERS && this.#underWay < MAX_UNDER_WAY) {
      const next = this.#takeNext();
      if (!next) return;
      if (this.#isRejected(next.point, next.body) || clock.monotonicMs() - next.arrivedMs > MAX_WAIT_MS) continue;
      this.#underWay++;
      this.#answer(next)
        .catch((error: unknown) => {
          if (error instanceof PeerError) log.info('rend', 'Dropping an introduction: ', error.message);
          else if (!next.point.isClosed) log.bug('answering an introduction', error);
        })
        .finally(() => {
          this.#underWay--;
          this.#startMore();
        });
    }
    this.#makeWay();
  }

  #makeWay(): void {
    const { clock } = this.#deps;
    const meeting = this.#meetings.ofHeaviest('oldest');
    if (!meeting || this.#patience || this.#waiting.size === 0 || this.#underWay < MAX_UNDER_WAY) return;
    this.#patience = clock.after(meeting.sinceMs + PATIENCE_MS - clock.monotonicMs(), () => {
      this.#patience = undefined;
      if (this.#waiting.size > 0 && this.#meetings.delete(meeting)) meeting.giveUp.abort();
      else this.#makeWay();
    });
  }

  async #meet(invitation: AcceptedInvitation): Promise<void> {
    const meeting = { sinceMs: this.#deps.clock.monotonicMs(), giveUp: new AbortController() };
    this.#meetings.add(meeting, [invitation.rendezvousPoint.rsaId.toString('hex')]);
    this.#makeWay();
    await this.#deps.meet(invitation, meeting.giveUp.signal).finally(() => this.#meetings.delete(meeting));
  }

  async #answer({ point, subcredential, body }: Introduction): Promise<void> {
    const { counts } = this.#deps;
    this.#inWorkers++;
    const invitation = await this.#open(point, subcredential, body).finally(() => {
      this.#inWorkers--;
      this.#startMore();
    });
    try {
      if (this.#isRejected(point, body)) return;
      point.remember(body);
      if (this.#isNewCookie(invitation.cookie.toString('latin1'))) {
        counts.introductions++;
        await this.#meet(invitation);
      } else {
        counts.rejectedIntroductions.replay++;
      }
    } finally {
      wipe(invitation.keyStream);
    }
  }

  async #open(point: ServiceIntroPoint, subcredential: Buffer, body: Buffer): Promise<AcceptedInvitation> {
    const { workers, frontends, counts } = this.#deps;
    const { authKey, encKey } = point.published;
    const otherSubcredentials = await frontends.subcredentials();
    const keys = { authKey, encKey, subcredential, otherSubcredentials, encSecret: point.encSecret };
    return workers.runUrgent('acceptIntroduction', { keys, body }).catch((error: unknown) => {
      if (error instanceof PeerError) counts.rejectedIntroductions.invalid_introduce2++;
      throw error;
    });
  }

  /** Counts it if so. In tor's metrics, `replay` is only for a rendezvous cookie that comes again. */
  #isRejected(point: ServiceIntroPoint, body: Buffer): boolean {
    const reason = point.isClosed ? 'bad_auth_key' : point.hasSeen(body) ? 'invalid_introduce2' : undefined;
    if (reason) this.#deps.counts.rejectedIntroductions[reason]++;
    return reason !== undefined;
  }

  #isNewCookie(cookie: string): boolean {
    const nowMs = this.#deps.clock.monotonicMs();
    for (const [old, seenMs] of this.#cookies) {
      if (nowMs - seenMs < COOKIE_MEMORY_MS && this.#cookies.size < MAX_COOKIES) break;
      this.#cookies.delete(old);
    }
    if (this.#cookies.has(cookie)) return false;
    this.#cookies.set(cookie, nowMs);
    return true;
  }
}
