import { Worker } from 'node:worker_threads';
import type { LinkCredentials } from '../../shared/crypto/link-certs.ts';
import { LostJob, messageOf, systemError } from '../../shared/errors.ts';
import { createRing } from '../../shared/link/ring.ts';
import { type PortOwner, RingPort } from '../../shared/link/ring-port.ts';
import type { Source } from '../../shared/link/source.ts';
import {
  FromThread,
  MOST_LINKS_PER_THREAD,
  packCredentials,
  RING_BYTES,
  type ThreadSetting,
  ToThread,
} from '../../shared/link/thread-messages.ts';
import type { LinkCalls } from '../../shared/native/tls-calls.ts';
import { Table } from '../../shared/util/table.ts';

/** The compiled entry, whether this file runs from src/ or from dist/. */
const ENTRY = new URL('../../../dist/workers/link-thread.js', import.meta.url);
const YOUNG_GENERATION_MB = 3;

/** A link, as its thread's side in the main thread sees it. */
export interface ThreadUser {
  message(kind: number, value: number, bytes: Buffer, at: number, length: number): void;
  lost(error: Error): void;
  /** The thread no longer uses its file descriptor. */
  released(): void;
}

interface LinkThreadDeps {
  readonly name: string;
  readonly calls: LinkCalls;
  readonly isRationed: Int32Array;
  serve(source: Source): void;
  /** Before the thread is given back room in its ring. */
  turnEnded(): void;
  onBug(error: unknown): void;
  /** It has ended, and its links with it. There is no cause if it was closed. */
  ended(cause: string | undefined): void;
}

/** One link thread, from the main thread: its rings, its links and its end. */
export class LinkThread implements PortOwner {
  readonly port: RingPort;
  readonly sentBytes = new Int32Array(new SharedArrayBuffer(4 * MOST_LINKS_PER_THREAD));
  readonly #deps: LinkThreadDeps;
  readonly #worker: Worker;
  readonly #links = new Table<ThreadUser>();
  #credentials: LinkCredentials | undefined;
  #cause: string | undefined = 'it was stopped';

  /** Throws if there are no file descriptors for it. Links can be added at once: they wait in the ring. */
  constructor(deps: LinkThreadDeps) {
    const { name, calls, isRationed } = deps;
    const bells = [calls.openBell(), calls.openBell()] as const;
    const closeBells = (): void => {
      for (const bell of bells) if (bell >= 0) calls.close(bell);
    };
    const [toThread, fromThread] = [createRing(RING_BYTES), createRing(RING_BYTES)];
    const ends = { inbound: toThread, outbound: fromThread, ownBell: bells[1], peerBell: bells[0] };
    const workerData: ThreadSetting = { name, ends, isRationed, sentBytes: this.sentBytes };
    try {
      if (Math.min(...bells) < 0) throw systemError(-Math.min(...bells));
      this.#worker = new Worker(ENTRY, {
        workerData,
        resourceLimits: { maxYoungGenerationSizeMb: YOUNG_GENERATION_MB },
      });
    } catch (error) {
      closeBells();
      throw error;
    }
    this.#deps = deps;
    this.port = new RingPort(
      calls,
      { inbound: fromThread, outbound: toThread, ownBell: bells[0], peerBell: bells[1] },
      this,
    );
    this.#worker.on('error', (error) => {
      this.#cause &&= messageOf(error);
    });
    this.#worker.once('exit', () => {
      this.port.close();
      closeBells();
      // First, so that whoever hears of a link's end and dials again is given another thread.
      deps.ended(this.#cause);
      for (const link of this.#links.values()) this.#lose(link);
    });
  }

  get links(): number {
    return this.#links.size;
  }

  /** The time for which it has been at work. */
  get busyMs(): number {
    return this.#worker.performance.eventLoopUtilization().active;
  }

  /** Returns the link's number. The thread will use `own` for it. */
  add(link: ThreadUser, own: LinkCredentials | undefined): number {
    if (this.#links.size === MOST_LINKS_PER_THREAD) throw new RangeError('the thread has no number for another link');
    if (own && own !== this.#credentials) {
      this.#credentials = own;
      this.#worker.postMessage(packCredentials(own));
      this.port.post(ToThread.CREDENTIALS, 0);
    }
    const id = this.#links.add(link);
    this.sentBytes[id] = 0;
    return id;
  }

  message(kind: number, id: number, value: number, bytes: Buffer, at: number, length: number): void {
    const link = this.#links.get(id) as ThreadUser;
    try {
      if (kind !== FromThread.RELEASED) {
        link.message(kind, value, bytes, at, length);
      } else {
        this.#links.remove(id);
        link.released();
      }
    } catch (error) {
      this.#deps.onBug(error);
      this.#tell(link, new Error('a fault in handling its bytes'));
    }
  }

  serve(source: Source): void {
    this.#deps.serve(source);
  }

  turnEnded(): void {
    this.#deps.turnEnded();
  }

  async close(): Promise<void> {
    this.#cause = undefined;
    await this.#worker.terminate();
  }

  #lose(link: ThreadUser): void {
    this.#tell(link, new LostJob('its thread ended'));
    link.released();
  }

  #tell(link: ThreadUser, error: Error): void {
    try {
      link.lost(error);
    } catch (bug) {
      this.#deps.onBug(bug);
    }
  }
}
