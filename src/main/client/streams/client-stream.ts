import { toHex } from '../../../shared/bytes/encoding.ts';
import { type AddressAnswer, BeginFlag, type ResolvedAnswer } from '../../../shared/cells/stream-messages.ts';
import type { Options } from '../../../shared/options/options.ts';
import { isIpv6 } from '../../../shared/policy/address.ts';
import type { RelayIdentity } from '../../../shared/relay-target.ts';
import type { Live } from '../../../shared/util/signal.ts';
import { SECOND_MS } from '../../../shared/util/time.ts';
import type { Stream, StreamEnd } from '../../circuit/stream.ts';
import type { StreamGroup } from '../../circuit/stream-group.ts';
import type { Clock, Timer } from '../../runtime/clock.ts';
import type { Account } from '../../runtime/memory.ts';
import type { Carrier } from '../circuits/carrier.ts';
import type { Carriers } from '../circuits/carriers.ts';
import type { BiasNotes, ClientCircuit } from '../circuits/client-circuit.ts';
import type { ExitPool } from '../circuits/exit-pool.ts';
import type { OnionPool } from '../circuits/onion-pool.ts';
import type { AddressMap } from './address-map.ts';
import { type FailureKind, StreamFailure } from './failure.ts';
import { canonicalHost } from './host-names.ts';
import type { Answer, Application, Entrance, Request } from './request.ts';
import type { Route, Screening } from './screening.ts';

/** As in STREAM events. */
export type StreamStatus =
  | 'NEW'
  | 'NEWRESOLVE'
  | 'CONTROLLER_WAIT'
  | 'REMAP'
  | 'SENTCONNECT'
  | 'SENTRESOLVE'
  | 'DETACHED'
  | 'SUCCEEDED'
  | 'FAILED'
  | 'CLOSED';

/** The refusals that are worth a retry, and what to change for it. */
const REMEDIES: Partial<Record<FailureKind, 'exit' | 'circuit'>> = {
  'exit-policy': 'exit',
  hibernating: 'exit',
  'resource-limit': 'exit',
  'resolve-failed': 'circuit',
  misc: 'circuit',
  'no-route': 'circuit',
};
const MAX_REFUSALS = 3;
/** How long a circuit gets to answer: the first two, and later ones. */
const PATIENCE_SECONDS = { early: 10, later: 15 };
const WAITING_BYTES = 2048;

export interface StreamDeps {
  readonly options: Live<Pick<Options, 'SocksTimeout' | 'CircuitStreamTimeout' | '__LeaveStreamsUnattached'>>;
  readonly screening: Screening;
  readonly addresses: AddressMap;
  readonly carriers: Carriers;
  readonly exits: Pick<ExitPool, 'acquire'>;
  readonly onions: Pick<OnionPool, 'acquire'>;
  readonly account: Account;
  readonly clock: Clock;
}

interface Ticket {
  readonly id: number;
  readonly request: Request;
  readonly entrance: Entrance;
  readonly isolation: string;
  readonly application: Application;
  readonly onChange: (stream: ClientStream) => void;
}

/** One request of an application, from its arrival, over as many circuits as it takes, to the end of its stream. */
export class ClientStream {
  readonly id: number;
  readonly entrance: Entrance;
  request: Request;
  status: StreamStatus = 'NEW';
  /** The destination as it now stands: as asked for, as mapped, or as the exit resolved it. */
  host: string;
  /** Why it last failed, was detached or closed. */
  failure: StreamFailure | undefined;
  answer: Answer | undefined;
  readonly #deps: StreamDeps;
  readonly #ticket: Ticket;
  readonly #failedExits: RelayIdentity[] = [];
  #attempt: { carrier: Carrier; stream: Stream; timer: Timer | undefined } | undefined;
  #attempts = 0;
  #refusals = 0;
  /** Until the far end has connected: the deadline, and the bytes to send again on another circuit. */
  #waiting: { deadline: Timer; early: Buffer[]; charged: number } | undefined;
  #withdraw: (() => void) | undefined;

  constructor(deps: StreamDeps, ticket: Ticket) {
    this.#deps = deps;
    this.#ticket = ticket;
    this.id = ticket.id;
    this.entrance = ticket.entrance;
    this.request = ticket.request;
    this.host = canonicalHost(ticket.request.host);
  }

  /** Applications are told apart by their address, the port that they use and the credentials that they give. */
  get asker(): readonly unknown[] {
    return [this.entrance.source?.host, this.entrance.group, JSON.stringify(this.request.credentials)];
  }

  get circuit(): ClientCircuit | undefined {
    return this.#attempt?.carrier.circuit;
  }

  /** For its byte counts. */
  get stream(): Stream | undefined {
    return this.#attempt?.stream;
  }

  /** Whether it has yet to succeed or fail, and so can still be attached or redirected. */
  get isWaiting(): boolean {
    return this.#waiting !== undefined;
  }

  start(): void {
    const { options, clock, account } = this.#deps;
    const deadline = clock.after(options.current.SocksTimeout * SECOND_MS, () => this.close('timeout'));
    this.#waiting = { deadline, early: [], charged: WAITING_BYTES };
    account.charge(WAITING_BYTES);
    this.#enter(this.request.command === 'connect' ? 'NEW' : 'NEWRESOLVE');
    this.#proceed();
  }

  /** Optimistic data: it follows BEGIN without waiting for CONNECTED. The caller bounds it. */
  sendEarly(bytes: Buffer): void {
    if (!this.#waiting || this.request.command !== 'connect') return;
    this.#waiting.early.push(bytes);
    this.#waiting.charged += bytes.length;
    this.#deps.account.charge(bytes.length);
    this.#attempt?.stream.write(bytes);
  }

  /** Sends a waiting request over this carrier, to its last hop unless `group` is another's, or lets the pool choose. */
  attach(carrier?: Carrier, group = carrier?.streams): void {
    if (!this.#waiting) return;
    if (this.#attempt) this.#detach(new StreamFailure('timeout'));
    this.#withdraw?.();
    const route = this.#screen();
    if (!route) return;
    if (carrier && group) {
      // An exit must never learn an onion address, whatever a controller says.
      if (carrier.onionAddress === (route.is === 'onion' ? route.address : undefined))
        this.#send(route, carrier, group);
      else this.close('cannot-attach');
      return;
    }
    const demand = {
      isolation: this.#ticket.isolation,
      avoid: this.#failedExits,
      granted: (granted: Carrier) => this.#send(route, granted, granted.streams),
      asker: this.asker,
      refused: (failure: StreamFailure) => this.#refused(failure),
    };
    const { exits, onions } = this.#deps;
    this.#withdraw = route.is === 'exit' ? exits.acquire({ ...demand, route }) : onions.acquire({ ...demand, route });
  }

  /** Takes effect at the next `attach`. */
  redirect(host: string, port = this.request.port): void {
    this.request = { ...this.request, host, port };
    this.host = canonicalHost(host);
  }

  close(kind: FailureKind = 'done'): void {
    if (this.#waiting) this.#fail(new StreamFailure(kind));
    else if (this.status !== 'CLOSED') this.#attempt?.stream.abort();
  }

  #proceed(): void {
    if (!this.#deps.options.current.__LeaveStreamsUnattached) this.attach();
    else if (this.#waiting) this.#enter('CONTROLLER_WAIT');
  }

  /** Undefined if that has settled the request. */
  #screen(): Route | undefined {
    let verdict: Route | Answer;
    try {
      verdict = this.#deps.screening.screen(this.request, this.entrance);
    } catch (error) {
      if (!(error instanceof StreamFailure)) throw error;
      return void this.#fail(error);
    }
    if (!('is' in verdict)) return void this.#answer(verdict);
    if (this.request.command !== 'reverse') this.#remap(verdict.host);
    return verdict;
  }

  #send(route: Route, carrier: Carrier, group: StreamGroup): void {
    const { carriers, options, clock } = this.#deps;
    const { command, credentials } = this.request;
    if (!this.#waiting) return;
    if (!group.canOpen) return void this.close('destroyed');
    const isolates = this.entrance.flags.has('IsolateSOCKSAuth') ? credentials : undefined;
    carriers.use(carrier, this.#ticket.isolation, !!isolates && this.entrance.flags.has('KeepAliveIsolateSOCKSAuth'));
    for (const leg of carrier.legs) leg.credentials = isolates;

    const { host, beginFlags } = route.is === 'exit' ? route : { host: '', beginFlags: 0 };
    const stream =
      command === 'connect' ? group.begin({ host, port: route.port, flags: beginFlags }) : group.resolve(host);
    biasOf(carrier)?.noteUse();
    stream.onConnected = (answer) => this.#connected(carrier, stream, answer);
    stream.onEnded = (end) => this.#ended(route, carrier, end);
    const usual = ++this.#attempts <= 2 ? PATIENCE_SECONDS.early : PATIENCE_SECONDS.later;
    const patienceMs = (options.current.CircuitStreamTimeout || usual) * SECOND_MS;
    const retry = (): void => this.#retry(new StreamFailure('timeout'));
    // A new rendezvous would take longer than waiting.
    const timer = route.is === 'exit' ? clock.after(patienceMs, retry) : undefined;
    this.#attempt = { carrier, stream, timer };
    for (const bytes of this.#waiting.early) stream.write(bytes);
    this.#enter(command === 'connect' ? 'SENTCONNECT' : 'SENTRESOLVE');
  }

  #connected(carrier: Carrier, stream: Stream, answer: AddressAnswer | undefined): void {
    const { screening, addresses } = this.#deps;
    biasOf(carrier)?.noteAnswer();
    const address = carrier.onionAddress === undefined ? answer?.address : undefined;
    if (address && address !== this.host && !screening.isBelievable({ type: 'address', value: address })) {
      this.close('protocol');
      return;
    }
    this.#stopWaiting();
    if (carrier.onionAddress === undefined) {
      addresses.trackExit(canonicalHost(this.request.host), toHex(carrier.circuit.lastHop.rsaId), [
        this.entrance.source?.host,
        this.entrance.group,
      ]);
    }
    this.failure = undefined;
    if (address) this.#remap(address);
    this.#enter('SUCCEEDED');
    this.#ticket.application.connected?.(stream, carrier.circuit);
  }

  #ended(route: Route, carrier: Carrier, { by, reason, resolved }: StreamEnd): void {
    const failure = StreamFailure.fromEndReason(reason, by === 'peer');
    if (by === 'peer' && this.#waiting) biasOf(carrier)?.noteAnswer(reason);
    // Not after a closed circuit: the destination may have had the early bytes, and any hop could make us repeat them.
    const mayRetry = by === 'peer' && route.is === 'exit' && REMEDIES[failure.kind];
    if (!this.#waiting) {
      this.failure = failure;
      this.#enter('CLOSED');
    } else if (resolved && route.is === 'exit') {
      this.#resolved(resolved, route.beginFlags);
    } else if (mayRetry && ++this.#refusals < MAX_REFUSALS) {
      if (REMEDIES[failure.kind] === 'exit') this.#failedExits.push(carrier.circuit.lastHop);
      this.#retry(failure);
    } else {
      this.#fail(failure);
    }
  }

  #resolved(resolved: readonly ResolvedAnswer[], flags: number): void {
    const type = this.request.command === 'reverse' ? 'name' : 'address';
    const answers = resolved
      .flatMap((one): Answer | [] => (one.kind === type ? { type, value: one.value } : []))
      .filter((answer) => this.#deps.screening.isBelievable(answer));
    const four = flags & BeginFlag.IPV4_NOT_OK ? undefined : answers.find(({ value }) => !isIpv6(value));
    const six = flags & BeginFlag.IPV6_OK ? answers.find(({ value }) => isIpv6(value)) : undefined;
    const answer = flags & BeginFlag.IPV6_PREFERRED ? (six ?? four) : (four ?? six);
    const isPostponed = resolved.some(({ kind }) => kind === 'transient');
    if (answer) this.#answer(answer);
    else this.close(answers.length > 0 ? 'no-such-record' : isPostponed ? 'resolve-postponed' : 'resolve-failed');
  }

  #retry(failure: StreamFailure): void {
    if (this.#attempt && REMEDIES[failure.kind] !== 'exit') this.#attempt.carrier.isRetired = true;
    this.#deps.addresses.untrackExit(canonicalHost(this.request.host));
    this.#detach(failure);
    this.#proceed();
  }

  #refused(failure: StreamFailure): void {
    if (this.#deps.addresses.untrackExit(canonicalHost(this.request.host))) this.attach();
    // If the exits have run out, what the last one said is the better reason.
    else this.#fail(this.failure?.isRemote ? this.failure : failure);
  }

  #detach(failure: StreamFailure): void {
    if (this.#attempt) biasOf(this.#attempt.carrier)?.noteRetry();
    this.failure = failure;
    this.#dropAttempt();
    this.#enter('DETACHED');
    this.#attempt = undefined;
  }

  #dropAttempt(): void {
    const attempt = this.#attempt;
    if (!attempt) return;
    attempt.timer?.cancel();
    attempt.stream.onEnded = undefined;
    attempt.stream.abort();
  }

  #answer(answer: Answer): void {
    this.#stopWaiting();
    this.answer = answer;
    this.failure = undefined;
    this.#ticket.application.resolved?.(answer);
    this.#remap(answer.value);
    this.#enter('CLOSED');
  }

  #fail(failure: StreamFailure): void {
    if (!this.#waiting) return;
    if (failure.kind === 'timeout' && !failure.isRemote) {
      // A service may have lost its end of the circuit, or a tracked exit may be down.
      if (this.#attempt) this.#attempt.carrier.isRetired = true;
      this.#deps.addresses.untrackExit(canonicalHost(this.request.host));
    }
    this.#stopWaiting();
    this.#dropAttempt();
    this.failure = failure;
    this.#ticket.application.failed(failure);
    this.#enter('FAILED');
    this.#enter('CLOSED');
  }

  #stopWaiting(): void {
    this.#waiting?.deadline.cancel();
    this.#attempt?.timer?.cancel();
    this.#withdraw?.();
    this.#deps.account.release(this.#waiting?.charged ?? 0);
    this.#waiting = undefined;
  }

  #remap(host: string): void {
    if (host === this.host) return;
    this.host = host;
    this.#enter('REMAP');
  }

  #enter(status: StreamStatus): void {
    this.status = status;
    this.#ticket.onChange(this);
  }
}

/** How an onion service treats our streams must not count against our guard. */
function biasOf({ circuit, onionAddress }: Carrier): BiasNotes | undefined {
  return onionAddress === undefined ? circuit.bias : undefined;
}
