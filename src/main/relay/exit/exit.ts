import type { Duplex } from 'node:stream';
import { DestroyReason, EndReason, RelayCommand } from '../../../shared/cells/constants.ts';
import { type Begin, parseBegin, parseResolve } from '../../../shared/cells/stream-messages.ts';
import { PeerError } from '../../../shared/errors.ts';
import type { Options } from '../../../shared/options/options.ts';
import { parseIp } from '../../../shared/policy/address.ts';
import type { Live } from '../../../shared/util/signal.ts';
import { toDuplex } from '../../circuit/duplex.ts';
import type { Stream } from '../../circuit/stream.ts';
import type { DirPeer } from '../../directory/http/routes.ts';
import type { NetworkParams } from '../../runtime/params.ts';
import type { RelayCircuit } from '../circuits/relay-circuit.ts';
import type { Origin } from '../dns/exit-resolver.ts';
import { Connector, type ConnectorDeps } from './connector.ts';
import { ANSWER_TTL, lookUp } from './lookup.ts';

interface StreamLimiter {
  admit(): 'accept' | 'refuse' | 'close';
}

interface ExitDeps extends ConnectorDeps {
  readonly params: NetworkParams;
  readonly options: Live<Pick<Options, 'IPv6Exit' | 'RefuseUnknownExits'>>;
  readonly defences: { newStreamLimiter(): StreamLimiter };
  isKnownRelay(rsaId: Buffer): boolean;
  /** True while hibernating or shutting down. */
  isClosing(): boolean;
  /** False under DirCache 0. */
  servesDirectory?(): boolean;
  serveDirectory(stream: Duplex, peer: DirPeer): void;
}

/** Decides which of the streams that clients open at this relay are served. */
export class Exit {
  readonly counts = { BEGIN: 0, BEGIN_DIR: 0, RESOLVE: 0 };
  readonly #deps: ExitDeps;
  readonly #connector: Connector;
  readonly #limiters = new WeakMap<object, StreamLimiter>();

  constructor(deps: ExitDeps) {
    this.#deps = deps;
    this.#connector = new Connector(deps);
  }

  serve(legs: readonly RelayCircuit[], stream: Stream, request: Buffer): void {
    const [circuit] = legs;
    if (!circuit) throw new Error('a stream without a circuit');
    if (this.#deps.isClosing()) stream.abort(EndReason.HIBERNATING);
    else if (stream.command === RelayCommand.BEGIN_DIR) this.#beginDir(circuit, stream);
    else if (stream.command === RelayCommand.BEGIN) this.#begin(circuit, legs, stream, request);
    else this.#resolve(circuit, legs, stream, request);
  }

  /** For ReevaluateExitPolicy. */
  enforcePolicy(): void {
    this.#connector.enforcePolicy();
  }

  #beginDir(circuit: RelayCircuit, stream: Stream): void {
    this.counts.BEGIN_DIR++;
    if (circuit.role === 'conflux') throw new PeerError('BEGIN_DIR on a conflux leg');
    if (servesOnion(circuit) || this.#deps.servesDirectory?.() === false) {
      stream.abort(EndReason.NOTDIRECTORY);
      return;
    }
    const { isClient, remote } = circuit.previous;
    if (isClient && circuit.hop) circuit.hop.acceptsBareSendme = true;
    stream.accept();
    circuit.previous.noteRequest();
    const peer: DirPeer = { via: 'begindir', isClient, address: remote.host, link: circuit.previous, circuit };
    this.#deps.serveDirectory(toDuplex(stream), peer);
  }

  #begin(circuit: RelayCircuit, legs: readonly RelayCircuit[], stream: Stream, request: Buffer): void {
    this.counts.BEGIN++;
    let begin: Begin;
    try {
      begin = parseBegin(request);
    } catch (error) {
      if (!(error instanceof PeerError)) throw error;
      this.#deps.log.peerFault('Refusing a stream: ', error.message);
      stream.abort(EndReason.TORPROTOCOL);
      return;
    }
    const refusal = this.#refusal(circuit, legs);
    if (refusal !== undefined) stream.abort(refusal);
    else if (servesOnion(circuit)) answerProbe(stream, begin);
    else this.#guard(stream, this.#connector.connect(stream, begin, originOf(circuit)));
  }

  #resolve(circuit: RelayCircuit, legs: readonly RelayCircuit[], stream: Stream, request: Buffer): void {
    this.counts.RESOLVE++;
    const { policy, resolver, options } = this.#deps;
    if (servesOnion(circuit) || policy().rejectsEverything() || this.#refusal(circuit, legs) !== undefined)
      stream.answer([{ kind: 'transient' }]);
    else
      this.#guard(
        stream,
        lookUp(resolver, parseResolve(request), options.current.IPv6Exit, originOf(circuit)).then((answers) =>
          stream.answer(answers),
        ),
      );
  }

  /** The END reason with which a request to leave the network is refused, if it is. */
  #refusal(circuit: RelayCircuit, legs: readonly RelayCircuit[]): number | undefined {
    const { options, params, defences, isKnownRelay } = this.#deps;
    // Single-hop use would make the relay a plain proxy, and worth attacking for what it knows.
    if (legs.some(({ previous }) => previous.isClient)) return EndReason.TORPROTOCOL;
    const wish = options.current.RefuseUnknownExits;
    const refusesUnknown = wish === 'auto' ? params.flag('refuseunknownexits', true) : wish;
    if (refusesUnknown && legs.some(({ previous: { peer } }) => peer && !isKnownRelay(peer.rsaId)))
      return EndReason.MISC;
    // The legs of a set share their streams, and so one limit.
    const streams = circuit.hop?.streams ?? circuit;
    const limiter = this.#limiters.get(streams) ?? defences.newStreamLimiter();
    this.#limiters.set(streams, limiter);
    const verdict = limiter.admit();
    if (verdict === 'close') for (const leg of legs) leg.close(DestroyReason.RESOURCELIMIT);
    return verdict === 'accept' ? undefined : EndReason.MISC;
  }

  #guard(stream: Stream, work: Promise<void>): void {
    work.catch((error) => {
      this.#deps.log.bug('serving an exit stream', error);
      stream.abort(EndReason.INTERNAL);
    });
  }
}

/** The legs of a set share their streams, and so count as one circuit. */
function originOf(circuit: RelayCircuit): Origin {
  return { peer: circuit.previous.share.payer, circuit: circuit.hop?.streams ?? circuit };
}

function servesOnion({ role }: RelayCircuit): boolean {
  return role === 'introduction' || role === 'rendezvous';
}

/** tor tests a circuit that it gives up with a BEGIN, and blames its guard unless the refusal names the address. */
function answerProbe(stream: Stream, { host }: Begin): void {
  const address = parseIp(host);
  stream.abort(EndReason.EXITPOLICY, address ? { address, ttl: ANSWER_TTL } : undefined);
}
