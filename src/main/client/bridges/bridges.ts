// A client's bridges: bridges-spec, section 3.
import { isDeepStrictEqual } from 'node:util';
import { NO_BYTES, toHex } from '../../../shared/bytes/encoding.ts';
import type { ServerDescriptor } from '../../../shared/documents/server-descriptor.ts';
import { messageOf, PeerError } from '../../../shared/errors.ts';
import { type BridgeLine, bridgesByAddress } from '../../../shared/options/bridges.ts';
import type { Options } from '../../../shared/options/options.ts';
import { routeTo } from '../../../shared/options/routes.ts';
import { formatEndpoint } from '../../../shared/policy/address.ts';
import type { Random } from '../../../shared/util/random.ts';
import type { Live, Variable } from '../../../shared/util/signal.ts';
import { DAY_MS, MINUTE_MS, SECOND_MS } from '../../../shared/util/time.ts';
import type { Directory } from '../../directory/directory.ts';
import { Alarm } from '../../directory/fetch/alarm.ts';
import { type Attempts, Backoff } from '../../directory/fetch/backoff.ts';
import type { KnownRelay } from '../../directory/known-relay.ts';
import { Sensitive } from '../../runtime/log.ts';
import type { Outbound } from '../../runtime/outbound.ts';
import type { RelayRules } from '../paths/relay-rules.ts';
import { type FetcherDeps, fetchBridgeDescriptor, learnIdentity, readBridgeDescriptor } from './bridge-fetcher.ts';
import { bridgeRelay } from './bridge-relay.ts';

/** An onion key outlives its successor's coming by more than this. */
const OLDEST_CACHED_MS = 5 * DAY_MS;
/** Without any bridge nothing works, so the waits do not grow past this. */
const LONGEST_WAIT_FOR_FIRST_MS = MINUTE_MS;

export interface BridgesDeps extends FetcherDeps {
  readonly options: Live<Options>;
  readonly directory: Pick<Directory, 'authorities' | 'bridgeDescriptors' | 'tryAgain'>;
  readonly rules: Pick<RelayRules, 'isExcluded' | 'reachablePorts'>;
  readonly outbound: Pick<Outbound, 'rerouted'>;
  readonly random: Random;
  /** While it is true, nothing is fetched. */
  readonly dormancy?: Live<boolean> | undefined;
  /** Kept up to date here: the bridges whose identities we know. */
  readonly bridges: Variable<readonly KnownRelay[] | undefined>;
}

interface Bridge {
  readonly line: BridgeLine;
  rsaId: Buffer | undefined;
  descriptor: ServerDescriptor | undefined;
  /** When to ask for its descriptor next. */
  backoff: Backoff;
  failedMs: number | undefined;
  isFetching: boolean;
  /** Why it cannot be used, as last logged. */
  complaint?: string | undefined;
}

/** Follows the Bridge lines, and keeps a descriptor for each. Which of them to use is the guards' choice. */
export class Bridges {
  readonly #deps: BridgesDeps;
  readonly #alarm: Alarm;
  readonly #stops: ((() => void) | undefined)[];
  #bridges: Bridge[] = [];
  #isClosed = false;

  /** The directory's `bridgeDescriptors` must have been loaded. */
  constructor(deps: BridgesDeps) {
    this.#deps = deps;
    this.#alarm = new Alarm(deps.clock, () => this.#step());
    this.#stops = [
      deps.options.changed.on(() => this.#follow()),
      deps.dormancy?.changed.on(() => this.#alarm.wake()),
      deps.outbound.rerouted.on(() => this.#retry()),
    ];
    this.#follow();
  }

  /** By fingerprint, for the control port. */
  get downloads(): ReadonlyMap<string, Attempts> {
    return new Map(this.#bridges.flatMap(({ rsaId, backoff }) => (rsaId ? [[toHex(rsaId), backoff]] : [])));
  }

  close(): void {
    this.#isClosed = true;
    this.#bridges = [];
    this.#alarm.close();
    for (const stop of this.#stops) stop?.();
  }

  #follow(): void {
    const { UseBridges, Bridge, ReconfigDropsBridgeDescs } = this.#deps.options.current;
    const lines = [...bridgesByAddress(UseBridges ? Bridge : []).values()];
    const before = this.#bridges.map(({ line }) => line);
    if (ReconfigDropsBridgeDescs && before.length > 0 && !isDeepStrictEqual(before, lines)) {
      this.#deps.directory.bridgeDescriptors.clear();
      this.#bridges = [];
    }
    this.#bridges = lines.map(
      (line) => this.#bridges.find((old) => isDeepStrictEqual(old.line, line)) ?? this.#add(line),
    );
    // What was wrong may just have been put right.
    this.#retry();
    this.#publish(true);
  }

  #add(line: BridgeLine): Bridge {
    const rsaId = line.fingerprint === undefined ? undefined : Buffer.from(line.fingerprint, 'hex');
    const bridge = {
      line,
      rsaId,
      descriptor: undefined,
      backoff: this.#after(0),
      failedMs: undefined,
      isFetching: false,
    };
    this.#readCache(bridge);
    return bridge;
  }

  #readCache(bridge: Bridge): void {
    const { directory, clock, log } = this.#deps;
    const text = bridge.rsaId && directory.bridgeDescriptors.get(bridge.rsaId);
    if (!bridge.rsaId || !text) return;
    try {
      const descriptor = readBridgeDescriptor(text, bridge.rsaId, clock.wallMs());
      if (clock.wallMs() - descriptor.publishedMs < OLDEST_CACHED_MS) this.#adopt(bridge, descriptor, 'cached');
    } catch (error) {
      if (!(error instanceof PeerError)) throw error;
      log.info('dir', `Not using the cached descriptor of a bridge: ${error.message}`);
    }
  }

  #adopt(bridge: Bridge, descriptor: ServerDescriptor, origin: 'cached' | 'fresh'): void {
    const isNew = !bridge.descriptor?.digest.equals(descriptor.digest);
    bridge.descriptor = descriptor;
    const heading = `new bridge descriptor '${descriptor.nickname}' (${origin}): `;
    if (isNew) this.#deps.log.notice('dir', heading, secret(`$${toHex(descriptor.rsaId)}`), ' at ', addressOf(bridge));
  }

  #retry(): void {
    for (const bridge of this.#bridges) {
      if (bridge.failedMs !== undefined) bridge.backoff = this.#after(0);
    }
    this.#alarm.wake();
  }

  /** `isNews` if something may now work that did not. */
  #publish(isNews: boolean): void {
    const { bridges, directory, options } = this.#deps;
    const known = this.#bridges.flatMap(({ line: { address }, rsaId, descriptor }) => {
      const isCutOff = routeTo(options.current, address).is === 'forbidden';
      return rsaId ? bridgeRelay(address, rsaId, isCutOff ? undefined : descriptor) : [];
    });
    bridges.set(options.current.UseBridges ? known : undefined);
    if (isNews) directory.tryAgain();
  }

  #step(): number {
    const { clock, options, dormancy } = this.#deps;
    if (options.current.DisableNetwork || dormancy?.current) return Number.POSITIVE_INFINITY;
    const hasNone = !this.#bridges.some(({ descriptor }) => descriptor);
    let waitMs = Number.POSITIVE_INFINITY;
    for (const bridge of this.#bridges) {
      if (bridge.isFetching || !this.#mayUse(bridge)) continue;
      const latestMs =
        hasNone && bridge.failedMs !== undefined
          ? bridge.failedMs + LONGEST_WAIT_FOR_FIRST_MS
          : Number.POSITIVE_INFINITY;
      const leftMs = Math.min(bridge.backoff.dueMs, latestMs) - clock.monotonicMs();
      if (leftMs > 0) waitMs = Math.min(waitMs, leftMs);
      else void this.#fetch(bridge);
    }
    return waitMs;
  }

  #mayUse(bridge: Bridge): boolean {
    const { options, rules, log } = this.#deps;
    const { address } = bridge.line;
    const relay = bridgeRelay(address, bridge.rsaId ?? NO_BYTES, bridge.descriptor);
    const route = routeTo(options.current, address);
    let complaint = route.is === 'forbidden' ? route.why : undefined;
    if (rules.isExcluded(relay)) complaint ??= 'it is in ExcludeNodes';
    if (rules.reachablePorts(relay).length === 0) complaint ??= 'ReachableAddresses or ClientUseIPv4 rules it out';
    if (complaint && complaint !== bridge.complaint)
      log.warn('config', "Can't use bridge at ", addressOf(bridge), `: ${complaint}.`);
    bridge.complaint = complaint;
    return complaint === undefined;
  }

  async #fetch(bridge: Bridge): Promise<void> {
    const { clock, directory, log, options, random } = this.#deps;
    const isWanted = (): boolean => !this.#isClosed && this.#bridges.includes(bridge);
    bridge.isFetching = true;
    try {
      const rsaId = bridge.rsaId ?? (await this.#identify(bridge));
      if (!isWanted() || !this.#mayUse(bridge)) return;
      const { text, descriptor, source } = await fetchBridgeDescriptor(this.#deps, bridge.line.address, rsaId);
      if (!isWanted()) return;
      const isFirst = !bridge.descriptor;
      if (!bridge.descriptor?.digest.equals(descriptor.digest))
        directory.bridgeDescriptors.add(text, descriptor, source, clock.wallMs());
      this.#adopt(bridge, descriptor, 'fresh');
      bridge.backoff = this.#after(Math.max(1, options.current.TestingBridgeDownloadInitialDelay));
      const hadFailed = bridge.failedMs !== undefined;
      bridge.failedMs = undefined;
      this.#publish(isFirst || hadFailed);
    } catch (error) {
      if (!isWanted()) return;
      if (!(error instanceof PeerError)) log.bug("fetching a bridge's descriptor", error);
      const isFirstFailure = bridge.failedMs === undefined;
      const parts = ['Could not get a descriptor from the bridge at ', addressOf(bridge), `: ${messageOf(error)}.`];
      log.write(isFirstFailure ? 'notice' : 'info', 'dir', parts);
      bridge.failedMs = clock.monotonicMs();
      if (isFirstFailure) bridge.backoff = this.#after(options.current.TestingBridgeBootstrapDownloadInitialDelay);
      bridge.backoff.count(bridge.failedMs, random);
    } finally {
      bridge.isFetching = false;
      this.#alarm.wake();
    }
  }

  async #identify(bridge: Bridge): Promise<Buffer> {
    const rsaId = await learnIdentity(this.#deps, bridge.line.address);
    bridge.rsaId = rsaId;
    this.#deps.log.notice('dir', 'Learned fingerprint ', secret(toHex(rsaId)), ' for bridge ', addressOf(bridge), '.');
    return rsaId;
  }

  #after(seconds: number): Backoff {
    const { clock, options } = this.#deps;
    return new Backoff(clock.monotonicMs(), seconds * SECOND_MS, options.current.TestingTorNetwork);
  }
}

/** Whoever reads a log that a user has shared could block the bridges in it. */
function secret(text: string): Sensitive {
  return new Sensitive(text, 'client');
}

function addressOf({ line }: Bridge): Sensitive {
  return secret(formatEndpoint(line.address));
}
