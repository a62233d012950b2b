import { DestroyReason } from '../../shared/cells/constants.ts';
import { PeerError } from '../../shared/errors.ts';
import type { NamedRelay } from '../../shared/onion/introduce.ts';
import type { Options } from '../../shared/options/options.ts';
import { isIpv6, isPrivateIp } from '../../shared/policy/address.ts';
import type { RelayIdentity, RelayTarget } from '../../shared/relay-target.ts';
import type { Live } from '../../shared/util/signal.ts';
import { SECOND_MS } from '../../shared/util/time.ts';
import { toDuplex } from '../circuit/duplex.ts';
import type { BuildRequest, CircuitBuilder } from '../client/circuits/builder.ts';
import type { ClientCircuit } from '../client/circuits/client-circuit.ts';
import type { Directory } from '../directory/directory.ts';
import { type DirRequest, type DirResponse, dirRequest } from '../directory/http/client.ts';
import type { Clock } from '../runtime/clock.ts';
import type { Log } from '../runtime/log.ts';

/** How long a relay at the end of an open circuit may take to answer. */
export const ANSWER_MS = 15 * SECOND_MS;
/** Short enough for a longer path to reach the rendezvous point while the client still waits there. */
const DIRECT_MS = 10 * SECOND_MS;
const HSDIR_EXCHANGE_MS = 45 * SECOND_MS;

interface Deps {
  readonly clock: Clock;
  readonly log: Log;
  readonly options: Live<
    Pick<Options, 'ExtendAllowPrivateAddresses' | 'LongLivedPorts' | `HiddenService${'SingleHop' | 'NonAnonymous'}Mode`>
  >;
  readonly directory: Pick<Directory, 'relays'>;
  readonly builder: Pick<CircuitBuilder, 'build' | 'chooseIntroPoint' | 'canReachDirectly'>;
}

interface PointRequest extends Pick<BuildRequest, 'isStable'> {
  readonly purpose: 'service-intro' | 'service-rend';
  readonly target: RelayTarget;
  readonly isFirstTry: boolean;
  readonly signal: AbortSignal;
}

/** What the onion client and the service both do with circuits. A failure of the network gives undefined. */
export class OnionCircuits {
  readonly #deps: Deps;

  constructor(deps: Deps) {
    this.#deps = deps;
  }

  /** Whether our services are single onion services (proposal 260). */
  get isSingleHop(): boolean {
    const { HiddenServiceSingleHopMode, HiddenServiceNonAnonymousMode } = this.#deps.options.current;
    return HiddenServiceSingleHopMode && HiddenServiceNonAnonymousMode;
  }

  async build(request: BuildRequest, onFailure?: (error: PeerError) => void): Promise<ClientCircuit | undefined> {
    try {
      return await this.#deps.builder.build(request);
    } catch (error) {
      if (error instanceof PeerError) onFailure?.(error);
      return this.#failed(request.purpose, error);
    }
  }

  /**
   * One try at a service's circuit to an introduction or rendezvous point. A single onion service's first has one hop.
   * Later ones have a full path, which gets round a firewall or a relay that turns us away.
   */
  async reachPoint(request: PointRequest, onFailure?: (error: PeerError) => void): Promise<ClientCircuit | undefined> {
    const { clock } = this.#deps;
    const { isFirstTry, signal, ...once } = { ...request, attempts: 1 };
    if (signal.aborted) return undefined;
    const target = this.isSingleHop && isFirstTry ? this.#toDial(once.target) : undefined;
    if (!target) return this.build({ ...once, signal }, onFailure);
    const direct = new AbortController();
    const giveUp = (): void => direct.abort();
    const timer = clock.after(DIRECT_MS, giveUp);
    signal.addEventListener('abort', giveUp);
    return this.build({ ...once, target, isDirect: true, signal: direct.signal }, onFailure).finally(() => {
      timer.cancel();
      signal.removeEventListener('abort', giveUp);
    });
  }

  chooseIntroPoint(avoid: readonly RelayIdentity[]): RelayTarget | undefined {
    const { builder } = this.#deps;
    const direct = this.isSingleHop && builder.chooseIntroPoint(avoid, (relay) => builder.canReachDirectly(relay));
    return direct || builder.chooseIntroPoint(avoid);
  }

  /** Whether a circuit for streams to this port needs Stable relays. */
  isLongLived(port: number): boolean {
    return this.#deps.options.current.LongLivedPorts.includes(String(port));
  }

  /** For a relay that a peer named. Our consensus has no say, or the peer could learn which one we hold. */
  mayExtendTo({ orPorts }: RelayTarget): boolean {
    const allowsPrivate = this.#deps.options.current.ExtendAllowPrivateAddresses;
    const isAllowed = orPorts.every(({ host, port }) => port !== 0 && (allowsPrivate || !isPrivateIp(host)));
    return isAllowed && orPorts.some(({ host }) => !isIpv6(host));
  }

  /** One request, on a circuit that is used for nothing else. */
  async askHsDir(
    purpose: 'client-hsdir' | 'service-hsdir',
    hsDir: RelayTarget,
    address: string,
    request: Pick<DirRequest, 'path' | 'body' | 'maxBodyBytes'>,
  ): Promise<DirResponse | undefined> {
    const { clock } = this.#deps;
    // A controller can name a relay whose descriptor we lack.
    const circuit = hsDir.ntorKey && (await this.build({ purpose, target: hsDir, attempts: 2 }));
    if (!circuit || circuit.origin.ending) return undefined;
    circuit.setOnionState(purpose === 'client-hsdir' ? 'HSCI_CONNECTING' : 'HSSI_CONNECTING', address);
    const deadline = clock.after(HSDIR_EXCHANGE_MS, () => circuit.origin.close(DestroyReason.TIMEOUT));
    try {
      const stream = circuit.origin.streams.beginDir();
      circuit.bias?.noteUse();
      stream.onConnected = () => circuit.bias?.noteAnswer();
      stream.onEnded = ({ by, reason }) => by === 'peer' && !stream.isConnected && circuit.bias?.noteAnswer(reason);
      return await dirRequest(toDuplex(stream), { ...request, anonymous: true, stallMs: ANSWER_MS }, clock);
    } catch (error) {
      return this.#failed(purpose, error);
    } finally {
      deadline.cancel();
      circuit.finish();
    }
  }

  /**
   * Takes one message with this command from the last hop; any other closes the circuit. `take` runs at once, before
   * the next cell is read. The result is undefined if the circuit closes first, as it does when `take` throws.
   */
  expect<T>({ origin, bias }: ClientCircuit, command: number, take: (body: Buffer) => T): Promise<T | undefined> {
    return new Promise((resolve) => {
      if (origin.ending) return resolve(undefined);
      const stopWatching = origin.closed.on(() => resolve(undefined));
      bias?.noteUse();
      origin.onMessage = (received, body) => {
        if (received !== command) return false;
        origin.onMessage = undefined;
        bias?.noteAnswer();
        resolve(take(body));
        stopWatching();
        return true;
      };
    });
  }

  /** Gives up the circuit if `expected` takes too long. */
  within<T>(limitMs: number, circuit: ClientCircuit, expected: Promise<T | undefined>): Promise<T | undefined> {
    return new Promise((resolve, reject) => {
      const timer = this.#deps.clock.after(limitMs, () => {
        circuit.finish(DestroyReason.TIMEOUT);
        resolve(undefined);
      });
      expected.finally(() => timer.cancel()).then(resolve, reject);
    });
  }

  /**
   * A client names the rendezvous point. We dial only listed relays, at their listed addresses, or it could have us
   * knock at any host, and hold a link to each of as many as it cares to make up.
   */
  #toDial({ rsaId }: RelayIdentity): RelayTarget | undefined {
    const { directory, builder } = this.#deps;
    const listed = directory.relays.byRsaId(rsaId);
    return listed?.hasDescriptor && builder.canReachDirectly(listed) ? listed : undefined;
  }

  #failed(purpose: string, error: unknown): undefined {
    if (!(error instanceof PeerError)) throw error;
    this.#deps.log.info('rend', `A ${purpose} circuit failed: ${error.message}`);
    return undefined;
  }
}

/** A plain copy of what another party needs in order to reach a relay. */
export function nameRelay({ rsaId, ed25519Id, orPorts, ntorKey }: RelayTarget): NamedRelay {
  if (!ntorKey) throw new Error('the relay has no descriptor');
  return { rsaId, ed25519Id, orPorts, ntorKey };
}
