import { Shares } from '../../../shared/util/shares.ts';
import { Signal } from '../../../shared/util/signal.ts';
import { SECOND_MS } from '../../../shared/util/time.ts';
import type { Timer } from '../../runtime/clock.ts';
import { type Log, Sensitive } from '../../runtime/log.ts';
import type { OnionPool } from '../circuits/onion-pool.ts';
import { ClientStream, type StreamDeps } from './client-stream.ts';
import { StreamFailure } from './failure.ts';
import type { OnionConnector } from './onion-hook.ts';
import { type Application, type Entrance, isolationKey, type Request } from './request.ts';

/** Requests that have neither succeeded nor failed yet. */
const MAX_WAITING = 4096;
const NEW_IDENTITY_INTERVAL_MS = 10 * SECOND_MS;

interface Deps extends StreamDeps {
  readonly onions: OnionPool;
  readonly log: Log;
}

/** Every request that applications have made and that has not ended. */
export class ClientStreams {
  /** A stream's status has changed. */
  readonly changed = new Signal<ClientStream>();
  /** NEWNYM has taken effect: whatever could link later requests to earlier ones must go. */
  readonly newIdentity = new Signal();
  readonly #deps: Deps;
  readonly #streams = new Map<number, ClientStream>();
  readonly #waiting = new Shares<ClientStream>();
  #lastId = 0;
  #epoch = 0;
  #nextEpochMs = 0;
  #postponed: Timer | undefined;
  #isClosed = false;

  constructor(deps: Deps) {
    this.#deps = deps;
  }

  /** By id. */
  get streams(): ReadonlyMap<number, ClientStream> {
    return this.#streams;
  }

  serveOnions(connector: OnionConnector): void {
    this.#deps.onions.connector = connector;
  }

  /** Undefined if the request was turned away at once. */
  open(request: Request, entrance: Entrance, application: Application): ClientStream | undefined {
    const { log } = this.#deps;
    const isolation = `${this.#epoch} ${isolationKey(request, entrance)}`;
    const ticket = { id: ++this.#lastId, request, entrance, isolation, application, onChange: this.#onChange };
    const stream = new ClientStream(this.#deps, ticket);
    if (this.#isClosed || !this.#admit(stream)) {
      application.failed(new StreamFailure('resource-limit'));
      return undefined;
    }
    this.#streams.set(stream.id, stream);
    try {
      stream.start();
    } catch (error) {
      log.bug('taking a request', error);
      stream.close('internal');
    }
    return stream;
  }

  /** NEWNYM. Like tor, it takes effect at most once in ten seconds, and otherwise when they are up. */
  renewIdentity(): void {
    const { clock, log, carriers, addresses } = this.#deps;
    const waitMs = this.#nextEpochMs - clock.monotonicMs();
    if (waitMs > 0) {
      log.notice('control', `Rate limiting NEWNYM request: delaying by ${Math.ceil(waitMs / SECOND_MS)} second(s)`);
      this.#postponed ??= clock.after(waitMs, () => {
        this.#nextEpochMs = 0;
        this.renewIdentity();
      });
      return;
    }
    this.#postponed?.cancel();
    this.#postponed = undefined;
    this.#nextEpochMs = clock.monotonicMs() + NEW_IDENTITY_INTERVAL_MS;
    this.#epoch++;
    carriers.retire('dirty');
    addresses.forgetLearned();
    this.newIdentity.emit();
  }

  close(): void {
    this.#isClosed = true;
    this.#postponed?.cancel();
    for (const stream of this.#streams.values()) stream.close('net-unreachable');
  }

  #admit(stream: ClientStream): boolean {
    this.#waiting.add(stream, stream.asker);
    if (this.#waiting.size <= MAX_WAITING) return true;
    const text = 'Too many requests are waiting. Refusing those of the application that has most.';
    this.#deps.log.limited('requests', 60, 'warn', 'app', text);
    const loser = this.#waiting.loserTo(stream);
    this.#waiting.delete(loser);
    if (loser !== stream) loser.close('resource-limit');
    return loser !== stream;
  }

  readonly #onChange = (stream: ClientStream): void => {
    if (!stream.isWaiting) this.#waiting.delete(stream);
    if (stream.status === 'CLOSED') this.#streams.delete(stream.id);
    if (stream.status === 'FAILED' && stream.failure) {
      const { kind, message } = stream.failure;
      const parts = ['Giving up on a request for ', new Sensitive(stream.host, 'client'), `: ${message}.`];
      if (kind === 'timeout' || kind === 'exit-policy') this.#deps.log.limited(kind, 5, 'notice', 'app', ...parts);
      else this.#deps.log.info('app', ...parts);
    }
    this.changed.emit(stream);
  };
}
