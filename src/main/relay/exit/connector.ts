import type { Socket } from 'node:net';
import { EndReason } from '../../../shared/cells/constants.ts';
import { type AddressAnswer, type Begin, BeginFlag } from '../../../shared/cells/stream-messages.ts';
import { codeOf } from '../../../shared/errors.ts';
import type { Options } from '../../../shared/options/options.ts';
import { type Endpoint, isIpv6, parseIp, unmapIp } from '../../../shared/policy/address.ts';
import type { Policy } from '../../../shared/policy/policy.ts';
import type { Live } from '../../../shared/util/signal.ts';
import { endReasonOf, spliceSocket } from '../../circuit/splice.ts';
import type { Stream } from '../../circuit/stream.ts';
import type { Bandwidth } from '../../runtime/bandwidth.ts';
import type { Clock, Timer } from '../../runtime/clock.ts';
import type { Log } from '../../runtime/log.ts';
import type { Outbound } from '../../runtime/outbound.ts';
import type { NetworkParams } from '../../runtime/params.ts';
import { TurnBudget } from '../../runtime/turn-budget.ts';
import type { Origin } from '../dns/exit-resolver.ts';
import { ANSWER_TTL, type Resolver } from './lookup.ts';
import { SourcePorts } from './source-ports.ts';

const CONNECT_TIMEOUT_MS = 120_000;
/** In one turn of the loop. The system calls come after it, and take about twice as long again. */
const DIALLING_MS = 1;

interface Dial {
  readonly stream: Stream;
  readonly origin: Origin;
  readonly to: Endpoint;
  readonly answer: AddressAnswer;
  socket: Socket | undefined;
}

export interface ConnectorDeps {
  readonly clock: Clock;
  readonly log: Log;
  readonly params: NetworkParams;
  readonly options: Live<Pick<Options, 'IPv6Exit'>>;
  readonly outbound: Pick<Outbound, 'connect' | 'sourcePortCount'>;
  readonly bandwidth: Pick<Bandwidth, 'meter'>;
  readonly resolver: Resolver;
  policy(): Policy;
  /** Whether this is a relay's ORPort or an authority's DirPort. */
  isInsideNetwork(endpoint: Endpoint): boolean;
}

/** Takes a BEGIN to its destination: resolves the name, applies the exit policy to the result, and connects. */
export class Connector {
  readonly #deps: ConnectorDeps;
  readonly #dials = new Set<Dial>();
  readonly #ports = new SourcePorts<Dial>();
  readonly #turns: TurnBudget;

  constructor(deps: ConnectorDeps) {
    this.#deps = deps;
    this.#turns = new TurnBudget(deps.clock, DIALLING_MS);
  }

  async connect(stream: Stream, begin: Begin, origin: Origin): Promise<void> {
    const { policy, params, isInsideNetwork } = this.#deps;
    const { port } = begin;
    // A name is not even looked up for a port that no address could pass.
    const answer =
      parseIp(begin.host) || policy().mayAllowPort(port) ? await this.#addressFor(begin, origin) : EndReason.EXITPOLICY;
    if (typeof answer === 'number' || stream.ended) {
      stream.abort(typeof answer === 'number' ? answer : EndReason.DONE);
    } else if (!policy().allows(answer.address, port)) {
      stream.abort(EndReason.EXITPOLICY, answer);
    } else if (isInsideNetwork({ host: answer.address, port }) && !params.flag('allow-network-reentry', false)) {
      stream.abort(EndReason.CONNECTREFUSED);
    } else {
      await this.#dialInTurn({ stream, origin, to: { host: answer.address, port }, answer, socket: undefined });
    }
  }

  /** Closes the connections that the exit policy no longer allows. */
  enforcePolicy(): void {
    for (const { stream, to } of this.#dials) {
      if (!this.#deps.policy().allows(to.host, to.port)) stream.abort(EndReason.EXITPOLICY);
    }
  }

  /** The address to dial, or an END reason. */
  async #addressFor({ host, port, flags }: Begin, origin: Origin): Promise<AddressAnswer | number> {
    const { resolver, options, policy } = this.#deps;
    const takesIpv4 = (flags & BeginFlag.IPV4_NOT_OK) === 0;
    const takesIpv6 = options.current.IPv6Exit && (flags & BeginFlag.IPV6_OK) !== 0;
    const literal = parseIp(host);
    if (literal) {
      const address = unmapIp(literal);
      return (isIpv6(address) ? options.current.IPv6Exit : takesIpv4)
        ? { address, ttl: ANSWER_TTL }
        : EndReason.EXITPOLICY;
    }
    if (!takesIpv4 && !takesIpv6) return EndReason.EXITPOLICY;
    const found = await resolver.resolve(host, origin);
    if (typeof found === 'string') return EndReason.RESOLVEFAILED;
    const candidates = [takesIpv4 && found.ipv4, takesIpv6 && found.ipv6].flatMap((ip) => (ip ? [unmapIp(ip)] : []));
    if (flags & BeginFlag.IPV6_PREFERRED) candidates.reverse();
    const address = candidates.find((ip) => policy().allows(ip, port)) ?? candidates[0];
    return address ? { address, ttl: found.ttl } : EndReason.RESOLVEFAILED;
  }

  /** Making a socket is dear, so peers and circuits take turns at it. */
  #dialInTurn(dial: Dial): Promise<void> {
    const { stream, origin } = dial;
    this.#dials.add(dial);
    stream.onEnded = () => {
      this.#dials.delete(dial);
      this.#turns.cancel(stream);
    };
    return this.#turns.run(stream, [origin.peer, origin.circuit], () => {
      this.#ports.add(dial);
      const timer = this.#deps.clock.after(CONNECT_TIMEOUT_MS, () => stream.abort(EndReason.TIMEOUT));
      stream.onEnded = () => {
        this.#dials.delete(dial);
        this.#ports.delete(dial);
        if (stream.isConnected) return;
        timer.cancel();
        stream.context.closingSockets.run(() => dial.socket?.destroy());
        stream.abort();
      };
      this.#dial(dial, timer, true);
    });
  }

  #dial(dial: Dial, timer: Timer, mayEvict: boolean): void {
    const { outbound, bandwidth } = this.#deps;
    const { stream, to, answer } = dial;
    stream.context.closingSockets.step();
    const socket = outbound.connect(to, 'exit');
    dial.socket = socket;
    const failed = (error: Error): void => {
      if (mayEvict && codeOf(error) === 'EADDRNOTAVAIL' && this.#freePortFor(dial)) this.#dial(dial, timer, false);
      else stream.abort(endReasonOf(error));
    };
    socket.once('error', failed).once('connect', () => {
      if (stream.ended) return;
      timer.cancel();
      socket.off('error', failed);
      stream.accept(answer);
      spliceSocket(stream, socket, bandwidth.meter(to.host, false, stream.group));
    });
  }

  #freePortFor(newcomer: Dial): boolean {
    const payer = newcomer.stream.ended
      ? undefined
      : this.#ports.payerFor(newcomer, this.#deps.outbound.sourcePortCount);
    if (!payer) return false;
    // After a plain close the port would stay taken for a minute more.
    if (payer.stream.isConnected && !payer.socket?.destroyed) payer.socket?.resetAndDestroy();
    else payer.socket?.destroy();
    payer.stream.abort(EndReason.RESOURCELIMIT);
    return true;
  }
}
