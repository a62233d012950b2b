import type { Socket } from 'node:net';
import { Signal } from '../../shared/util/signal.ts';
import { MINUTE_MS } from '../../shared/util/time.ts';
import type { Claim, Claimant } from './claim.ts';
import type { Clock } from './clock.ts';
import type { Log } from './log.ts';
import type { Account } from './memory.ts';
import { PeerShares } from './peer-shares.ts';
import { Share } from './share.ts';

export type Resource = 'memory' | 'sockets';

/** Whoever holds no more than this is never refused: 100 circuits, or 25 streams. */
const MODEST = { memory: 256 * 1024, sockets: 25 };
/** Peers keep this much however many links listed relays and our own circuits need. */
const PEERS_FRACTION = 0.25;
/** How many sockets are given up, and for how long, when something else has taken descriptors that we counted on. */
const SQUEEZE_SOCKETS = 8;
const SQUEEZE_MS = MINUTE_MS;
const CLOSING_MS = 100;
const WARNING_INTERVAL_SECONDS = 600;
const WARNINGS: Readonly<Record<Resource, string>> = {
  memory:
    'Links, circuits and streams have filled MaxMemInConnections, so whoever holds most of them loses some. ' +
    'If this lasts, raise it or add memory.',
  sockets:
    'We have run out of file descriptors, so whoever holds most connections loses some. ' +
    'Raise the limit (ulimit -n, LimitNOFILE).',
};

interface Deps {
  readonly clock: Clock;
  readonly log: Log;
  /** What links, circuits and streams are charged. */
  usedBytes(): number;
}

/**
 * How many links, circuits and streams the node holds, in memory and in sockets. A newcomer is let in first, and then
 * room is made: links with no circuit go, and after them whatever is idlest of the peer who holds most.
 */
export class Capacity {
  readonly limits: Record<Resource, number> = { memory: Number.POSITIVE_INFINITY, sockets: Number.POSITIVE_INFINITY };
  readonly evictions: Record<Resource, number> = { memory: 0, sockets: 0 };
  /** Something was closed or refused for want of this. */
  readonly exhausted = new Signal<Resource>();
  readonly peers = new PeerShares();
  /** What is counted against no peer, and is never closed to make room. */
  readonly own = new Share();
  /** Finds a link that can be closed without ending any circuit. */
  spareLink: (resource: Resource) => Claimant | undefined = () => undefined;
  readonly #deps: Deps;
  #squeeze: { readonly sockets: number; readonly sinceMs: number } | undefined;
  #checkIsDue = false;
  #isEvicting = false;

  constructor(deps: Deps) {
    this.#deps = deps;
  }

  used(resource: Resource): number {
    return resource === 'memory' ? this.#deps.usedBytes() : this.peers.all.sockets.total + this.own.sockets.total;
  }

  /** True if there is no room for this much more, and the asker is the one who would have to make it. */
  refuses(asker: Share, resource: Resource, amount: number): boolean {
    if (this.used(resource) + amount <= this.#limit(resource)) return false;
    const claim = claimOf(asker, resource);
    if (claim.total <= MODEST[resource] || !claim.holdsMost) return false;
    this.#report(resource);
    return true;
  }

  /** Counts a connection that is not a link against the address that it came from, until it closes. */
  adopt(socket: Socket, host: string, account: Account, bytes: number): void {
    const { clock } = this.#deps;
    const peer = this.peers.at(host).join();
    let isHeld = true;
    let traffic = 0;
    let activeMs = clock.monotonicMs();
    const release = (): void => {
      if (!isHeld) return;
      isHeld = false;
      share.sockets.add(-1);
      share.release(account, bytes);
      peer.leave();
    };
    const share = new Share(peer, {
      get lastActiveMs() {
        if (socket.bytesRead + socket.bytesWritten > traffic) activeMs = clock.monotonicMs();
        traffic = socket.bytesRead + socket.bytesWritten;
        return activeMs;
      },
      shed() {
        release();
        socket.destroy();
      },
    });
    share.sockets.add(1);
    share.charge(account, bytes);
    socket.once('close', release);
    this.enforce();
  }

  /** The system has fewer descriptors for us than its limit suggested. */
  noteDescriptorsShort(): void {
    const sinceMs = this.#deps.clock.monotonicMs();
    // Sockets take a moment to close, and all who ask in that moment meet the same shortage.
    if (this.#squeeze && sinceMs - this.#squeeze.sinceMs < CLOSING_MS) return;
    this.#squeeze = { sockets: Math.max(this.used('sockets') - SQUEEZE_SOCKETS, SQUEEZE_SOCKETS), sinceMs };
    this.check();
  }

  /** Makes room, if it is needed, once the caller has returned. */
  check(): void {
    if (this.#checkIsDue || !(this.#isOver('memory') || this.#isOver('sockets'))) return;
    this.#checkIsDue = true;
    this.#deps.clock.soon(() => {
      this.#checkIsDue = false;
      this.enforce();
    });
  }

  /** Makes room now. Call it only where closing a circuit or link is safe. */
  enforce(): void {
    if (this.#isEvicting) return;
    this.#isEvicting = true;
    try {
      while (this.#isOver('memory') && this.#evict('memory'));
      while (this.#isOver('sockets') && this.#evict('sockets'));
    } finally {
      this.#isEvicting = false;
    }
  }

  #limit(resource: Resource): number {
    if (resource === 'memory') return this.limits.memory;
    if (this.#squeeze && this.#deps.clock.monotonicMs() - this.#squeeze.sinceMs >= SQUEEZE_MS)
      this.#squeeze = undefined;
    return Math.min(this.limits.sockets, this.#squeeze?.sockets ?? Number.POSITIVE_INFINITY);
  }

  #isOver(resource: Resource): boolean {
    return this.used(resource) > this.#limit(resource);
  }

  #evict(resource: Resource): boolean {
    const held = claimOf(this.peers.all, resource);
    const payer =
      this.spareLink(resource) ?? (held.total > this.#limit(resource) * PEERS_FRACTION ? held.payer() : undefined);
    if (!payer) return false;
    const before = this.used(resource);
    payer.shed();
    this.evictions[resource]++;
    this.#report(resource);
    return this.used(resource) < before;
  }

  #report(resource: Resource): void {
    this.#deps.log.limited(`out of ${resource}`, WARNING_INTERVAL_SECONDS, 'warn', 'mm', WARNINGS[resource]);
    this.exhausted.emit(resource);
  }
}

function claimOf(share: Share, resource: Resource): Claim {
  return resource === 'memory' ? share : share.sockets;
}
