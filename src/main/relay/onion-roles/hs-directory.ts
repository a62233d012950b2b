import { fromBase64, ownedCopy } from '../../../shared/bytes/encoding.ts';
import { ED25519_KEY_BYTES } from '../../../shared/crypto/ed25519.ts';
import { PeerError } from '../../../shared/errors.ts';
import { MAX_DESCRIPTOR_BYTES } from '../../../shared/onion/descriptor/outer.ts';
import { FETCH_PREFIX, maxDescriptorBytes, PUBLISH_PATH } from '../../../shared/onion/hsdir-protocol.ts';
import type { Options } from '../../../shared/options/options.ts';
import { peerOf } from '../../../shared/policy/address.ts';
import { Shares } from '../../../shared/util/shares.ts';
import { type Live, Signal } from '../../../shared/util/signal.ts';
import { SECOND_MS } from '../../../shared/util/time.ts';
import { ownersOf } from '../../directory/http/places.ts';
import type { DirHandler, DirPeer, DirReply } from '../../directory/http/routes.ts';
import type { DirServer } from '../../directory/http/server.ts';
import type { Clock } from '../../runtime/clock.ts';
import type { Log } from '../../runtime/log.ts';
import type { Memory } from '../../runtime/memory.ts';
import type { NetworkParams } from '../../runtime/params.ts';
import type { WorkerPool } from '../../runtime/worker-pool.ts';
import { DescriptorStore, type Uploader } from './descriptor-store.ts';

const MAX_WAITING_CHECKS = 64;
const MAX_CHECKS_IN_WORKERS = 2;
const BUSY: DirReply = { status: 503, reason: 'Directory busy, try again later' };
const DEFAULT_SHARE_OF_MEMORY = 0.2;
/** A full store is cut to this, so that a flood pays for one eviction pass and not for one per upload. */
const TRIM_TO_FRACTION = 0.95;
const SWEEP_MS = 10 * SECOND_MS;
const FULL_NOTICE_SECONDS = 600;

export interface HsDirectoryDeps {
  readonly clock: Clock;
  readonly log: Log;
  readonly memory: Memory;
  readonly params: NetworkParams;
  readonly options: Live<Pick<Options, 'MaxHSDirCacheBytes'>>;
  readonly workers: Pick<WorkerPool, 'run'>;
  readonly dirServer: Pick<DirServer, 'route'>;
}

/** The HSDir role: it takes descriptors from services and gives them to clients. */
export class HsDirectory {
  /** The blinded key of each descriptor that was accepted. */
  readonly stored = new Signal<Buffer>();
  readonly #deps: HsDirectoryDeps;
  readonly #store: DescriptorStore;
  readonly #stops: (() => void)[];
  /** Each is told whether it may go to a worker, or is turned away. */
  readonly #waiting = new Shares<(isAdmitted: boolean) => void>();
  /** What stands for a circuit in the store, which must not keep the circuit itself alive. */
  readonly #tokens = new WeakMap<object, symbol>();
  #checksInWorkers = 0;
  #isClosed = false;

  constructor(deps: HsDirectoryDeps) {
    const { clock, memory, dirServer, options } = deps;
    this.#deps = deps;
    this.#store = new DescriptorStore(clock, memory.accounts.hsdir);
    const download = anonymousOnly(({ rest }) => this.#download(rest));
    const upload = anonymousOnly(({ rest, body, peer }) => (rest === '' ? this.#upload(body, peer) : undefined));
    this.#stops = [
      dirServer.route('GET', FETCH_PREFIX, download),
      dirServer.route('POST', PUBLISH_PATH, upload, MAX_DESCRIPTOR_BYTES),
      memory.addCache('hsdir', (targetBytes) => this.#store.trim(targetBytes)),
      options.changed.on(() => this.#enforceLimit()),
      clock.every(SWEEP_MS, () => this.#store.dropExpired()).cancel,
    ];
  }

  close(): void {
    this.#isClosed = true;
    for (const stop of this.#stops) stop();
    while (this.#waiting.size > 0) this.#waiting.shift()?.(false);
    this.#store.trim(0);
  }

  #download(key: string): DirReply {
    const blindedKey = fromBase64(key, ED25519_KEY_BYTES);
    const body = blindedKey && this.#store.fetch(blindedKey);
    return body ? { status: 200, body } : { status: 404, reason: 'Not found' };
  }

  async #upload(body: Buffer, peer: DirPeer): Promise<DirReply> {
    const { clock, params, workers, memory } = this.#deps;
    if (body.length >= maxDescriptorBytes(params)) throw new PeerError('The descriptor is too large');
    if (!(await this.#awaitWorker(peer))) return BUSY;
    const text = ownedCopy(body);
    memory.accounts.directory.charge(text.length);
    try {
      const summary = await workers.run('checkOnionDescriptor', { text, nowMs: clock.wallMs() });
      if (this.#isClosed) return { status: 503 };
      if (!this.#store.put(text, summary, this.#uploader(peer)))
        throw new PeerError('The revision counter is not above the one held');
      this.#enforceLimit();
      this.stored.emit(summary.blindedKey);
      return { status: 200, reason: 'HS descriptor stored successfully.' };
    } catch (error) {
      if (this.#isClosed) return { status: 503 };
      throw error;
    } finally {
      this.#checksInWorkers--;
      memory.accounts.directory.release(text.length);
      this.#admitMore();
    }
  }

  /** Relays and their circuits take turns, and the one with most uploads waiting is the one turned away. */
  #awaitWorker(peer: DirPeer): Promise<boolean> {
    return new Promise((resolve) => {
      this.#waiting.add(resolve, ownersOf(peer));
      this.#admitMore();
      if (this.#waiting.size <= MAX_WAITING_CHECKS) return;
      const loser = this.#waiting.loserTo(resolve);
      this.#waiting.delete(loser);
      loser(false);
    });
  }

  #admitMore(): void {
    while (this.#checksInWorkers < MAX_CHECKS_IN_WORKERS && this.#waiting.size > 0) {
      this.#checksInWorkers++;
      this.#waiting.shift()?.(true);
    }
  }

  #uploader({ address, circuit = {} }: DirPeer): Uploader {
    const token = this.#tokens.get(circuit) ?? Symbol();
    this.#tokens.set(circuit, token);
    return { relay: peerOf(address), circuit: token };
  }

  #enforceLimit(): void {
    const { options, memory, log } = this.#deps;
    const limit = options.current.MaxHSDirCacheBytes || memory.limit * DEFAULT_SHARE_OF_MEMORY;
    if (this.#store.bytes <= limit) return;
    this.#store.trim(limit * TRIM_TO_FRACTION);
    const text = `The HSDir cache is full (${Math.floor(limit)} bytes). Dropping descriptors of the largest uploaders, and the least downloaded.`;
    log.limited('hsdir cache full', FULL_NOTICE_SECONDS, 'notice', 'rend', text);
  }
}

/** Nobody is to link a descriptor to an address, so the request must come through another relay. */
function anonymousOnly(handler: DirHandler): DirHandler {
  return (request) => (request.peer.via === 'begindir' && !request.peer.isClient ? handler(request) : { status: 503 });
}
