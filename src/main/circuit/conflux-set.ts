import { DestroyReason, RelayCommand } from '../../shared/cells/constants.ts';
import { type ConfluxLink, ConfluxUx, encodeConfluxSwitch } from '../../shared/cells/flow-messages.ts';
import { PeerError } from '../../shared/errors.ts';
import { Signal } from '../../shared/util/signal.ts';
import { MINUTE_MS } from '../../shared/util/time.ts';
import type { Claimant } from '../runtime/claim.ts';
import type { Holder } from '../runtime/memory.ts';
import { Share } from '../runtime/share.ts';
import type { CircuitContext, Expiring } from './context.ts';
import type { Hop } from './hop.ts';
import { Reorderer } from './reorderer.ts';
import type { Route } from './route.ts';
import { type StreamAcceptor, StreamGroup } from './stream-group.ts';

/** What a set costs besides its legs and streams. */
const SET_BYTES = 3072;
/** Nothing is ever sent again, so a gap that has stayed open this long will not be filled. */
const LONGEST_GAP_MS = 5 * MINUTE_MS;

export interface SetMember {
  readonly hop: Hop;
  /** From the link exchange, until congestion control has a measure of its own. 0 while there is neither. */
  firstRttMs: number;
  sent: number;
  received: number;
}

/**
 * Circuits to one exit that carry one group of streams. The set alone decides when it ends: a leg only reports that it
 * was lost, and `close` runs once.
 */
export class ConfluxSet implements Route, Holder, Claimant, Expiring {
  readonly hasCongestionControl = true;
  readonly streams: StreamGroup;
  readonly closed = new Signal<number>();
  ux: number;
  lastActiveMs: number;
  readonly #context: CircuitContext;
  readonly #reorderer: Reorderer;
  #members: SetMember[] = [];
  #current: SetMember | undefined;
  #chosen: SetMember | undefined;
  #sent = 0;
  #isClosed = false;

  /** The set and its streams are charged under `owner`. */
  constructor(context: CircuitContext, ux: number, owner: Share, acceptor?: StreamAcceptor) {
    this.#context = context;
    this.ux = ux;
    this.lastActiveMs = context.clock.monotonicMs();
    this.streams = new StreamGroup(context, this, new Share(owner, this), acceptor);
    this.streams.share.charge(context.memory.accounts.circuits, SET_BYTES);
    this.#reorderer = new Reorderer(context, this.streams, () => this.#drain());
    context.holders.add(this);
    context.expireLater(this);
  }

  get members(): readonly SetMember[] {
    return this.#members;
  }

  get isClosed(): boolean {
    return this.#isClosed;
  }

  get lastSent(): number {
    return this.#sent;
  }

  get lastDelivered(): number {
    return this.#reorderer.delivered;
  }

  /** Adds a leg, whose counters start where the peer's link message says. If that throws, the leg is in no set. */
  join(hop: Hop, peer: Pick<ConfluxLink, 'lastSent' | 'lastReceived'>): SetMember {
    if (this.#isClosed || this.#members.length >= this.#context.tuning.maxLegs)
      throw new PeerError('no room for a conflux leg');
    if (peer.lastSent > this.lastDelivered || peer.lastReceived > this.#sent) {
      // Nothing is ever sent again, so what is missing will stay missing.
      this.close(DestroyReason.TORPROTOCOL);
      throw new PeerError('a conflux link counts messages that never came');
    }
    const member = { hop, firstRttMs: 0, sent: peer.lastReceived, received: peer.lastSent };
    this.#members = [...this.#members, member];
    hop.leg = {
      streams: this.streams,
      receive: (slot, nowMs) => {
        this.lastActiveMs = nowMs;
        this.#guarded(() => this.#reorderer.receive(hop, ++member.received, slot, nowMs));
      },
      switched: (delta) => {
        this.#context.stats.extra.confluxSwitchesReceived++;
        member.received += delta;
      },
      lost: (reason) => this.#lose(member, reason),
    };
    this.#context.stats.extra.confluxLegsLinked++;
    return member;
  }

  dataRoom(): number {
    const waitsForFastest = this.ux !== ConfluxUx.NO_OPINION && this.ux !== ConfluxUx.HIGH_THROUGHPUT;
    let best: SetMember | undefined;
    for (const member of this.#members) {
      const isCandidate = rttOf(member) > 0 && (waitsForFastest || member.hop.dataRoom() > 0);
      if (isCandidate && (!best || rttOf(member) < rttOf(best))) best = member;
    }
    this.#chosen = best ?? this.#fallback();
    return this.#chosen?.hop.dataRoom() ?? 0;
  }

  sendData(streamId: number, source: Buffer, from: number, length: number, nowMs: number): void {
    this.#sequence(this.#chosen)?.sendData(streamId, source, from, length, nowMs);
  }

  /** These messages take no room in a window, so with every leg full they go on the current one. */
  send(command: number, streamId: number, body: Buffer): void {
    this.#sequence(this.dataRoom() > 0 ? this.#chosen : this.#fallback())?.send(command, streamId, body);
  }

  oldestDataMs(): number {
    return this.#reorderer.oldestMs();
  }

  expire(nowMs: number): void {
    if (nowMs - this.oldestDataMs() > LONGEST_GAP_MS) this.close(DestroyReason.TIMEOUT);
  }

  shed(): void {
    this.close(DestroyReason.RESOURCELIMIT);
  }

  close(reason: number): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    const members = this.#members;
    this.#members = [];
    this.#current = undefined;
    this.#chosen = undefined;
    this.#context.holders.delete(this);
    this.#context.stopExpiring(this);
    this.streams.share.release(this.#context.memory.accounts.circuits, SET_BYTES);
    this.#reorderer.clear();
    this.closed.emit(reason);
    this.streams.close();
    for (const { hop } of members) hop.wire.close(reason);
  }

  #fallback(): SetMember | undefined {
    return this.#current ?? this.#members[0];
  }

  /** Gives the next sequence number to this leg, after a SWITCH if the leg has fallen behind. */
  #sequence(member: SetMember | undefined): Hop | undefined {
    if (!member) return undefined;
    while (member.sent < this.#sent) {
      const delta = Math.min(this.#sent - member.sent, 2 ** 32 - 1);
      member.hop.send(RelayCommand.CONFLUX_SWITCH, 0, encodeConfluxSwitch(delta));
      member.sent += delta;
      this.#context.stats.extra.confluxSwitchesSent++;
    }
    this.#current = member;
    member.sent = ++this.#sent;
    return member.hop;
  }

  /** A fault in the shared sequence may have come by any leg, and leaves none of them usable. */
  #guarded(action: () => void): void {
    try {
      if (!this.#isClosed) action();
    } catch (error) {
      this.close(error instanceof PeerError ? DestroyReason.TORPROTOCOL : DestroyReason.INTERNAL);
      throw error;
    }
  }

  #drain(): void {
    const { clock, log } = this.#context;
    try {
      this.#guarded(() => this.#reorderer.drain(clock.monotonicMs()));
    } catch (error) {
      if (error instanceof PeerError) log.peerFault('Closing a conflux set: ', error.message);
      else log.bug('delivering what a conflux set held', error);
    }
  }

  #lose(member: SetMember, reason: number): void {
    const others = this.#members.filter((other) => other !== member);
    this.#members = others;
    const mayHaveLostData =
      member === this.#current ||
      member.hop.window.inFlight >= member.hop.window.increment ||
      others.every((other) => other.sent < member.sent) ||
      others.every((other) => other.received < member.received);
    if (mayHaveLostData) this.close(reason);
    else this.streams.pump();
  }
}

function rttOf({ hop, firstRttMs }: SetMember): number {
  return hop.window.vegas?.rttMs || firstRttMs;
}
