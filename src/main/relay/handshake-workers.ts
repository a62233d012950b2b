import type { KeyObject } from 'node:crypto';
import { HandshakeType } from '../../shared/cells/constants.ts';
import { wipe } from '../../shared/crypto/digests.ts';
import type { HandshakeAnswer } from '../../shared/crypto/handshakes/hop-keys.ts';
import { HandshakeBatch, type NtorSecrets } from '../../shared/jobs/handshakes.ts';
import type { Tuning } from '../circuit/tuning.ts';
import type { Log } from '../runtime/log.ts';
import type { WorkerPool } from '../runtime/worker-pool.ts';

export type QueuedHandshakeType = (typeof HandshakeType)['TAP' | 'NTOR' | 'NTOR_V3'];

/** `failed` is a bad request. `dropped` is our want of time, memory or a worker. */
export type HandshakeOutcome = HandshakeAnswer | 'failed' | 'dropped';

export interface HandshakeRequest {
  readonly type: QueuedHandshakeType;
  readonly request: Buffer;
}

export interface OnionSecrets extends NtorSecrets {
  readonly tapKeys: readonly KeyObject[];
}

export interface HandshakeWorkersDeps {
  readonly log: Log;
  readonly context: { readonly tuning: Pick<Tuning, 'sendmeIncrement'> };
  readonly workers: Pick<WorkerPool, 'size' | 'runUrgent'>;
  readonly keys: { readonly onionSecrets: OnionSecrets };
}

const TAP_COST_IN_NTORS = 10;
const FIRST_COST_GUESS_MS = 0.25;
/** The estimate of a handshake's cost follows about this many of the latest. */
const COST_MEMORY = 1000;

/** Carries batches of handshakes to the worker threads and back in shared memory, and learns what they cost. */
export class HandshakeWorkers {
  readonly #deps: HandshakeWorkersDeps;
  readonly #spareBatches: HandshakeBatch[] = [];
  #running = 0;
  #ntorCostMs = FIRST_COST_GUESS_MS;
  #closed = false;

  constructor(deps: HandshakeWorkersDeps) {
    this.#deps = deps;
  }

  get freeThreads(): number {
    return this.#deps.workers.size - this.#running;
  }

  /** How long all the threads together would take. */
  estimateMs(type: QueuedHandshakeType, count: number): number {
    return (count * costInNtors(type) * this.#ntorCostMs) / this.#deps.workers.size;
  }

  /** Takes one thread. `settle` must not throw. It is called for each request, whose key stream is then wiped. */
  async answer<Request extends HandshakeRequest>(
    requests: readonly Request[],
    settle: (request: Request, outcome: HandshakeOutcome) => void,
  ): Promise<void> {
    const batch = this.#spareBatches.pop() ?? new HandshakeBatch();
    this.#running++;
    const worked = await this.#work(batch, requests);
    for (const [slot, request] of requests.entries()) {
      const answer = batch.answer(slot);
      settle(request, worked && !this.#closed ? (answer ?? 'failed') : 'dropped');
      wipe(answer?.keyStream);
    }
    batch.wipe(requests.length);
    this.#spareBatches.push(batch);
    this.#running--;
  }

  /** Requests that are under way will be dropped. */
  close(): void {
    this.#closed = true;
  }

  /** False if the job was lost. */
  async #work(batch: HandshakeBatch, requests: readonly HandshakeRequest[]): Promise<boolean> {
    const { context, keys, log, workers } = this.#deps;
    try {
      const secrets = keys.onionSecrets;
      batch.putSecrets(secrets);
      for (const [slot, { type, request }] of requests.entries()) batch.putRequest(slot, type, request);
      const { peerFaults, bugs, busyMs } = await workers.runUrgent('answerHandshakes', {
        memory: batch.memory,
        count: requests.length,
        tapKeys: requests.some(({ type }) => type === HandshakeType.TAP) ? secrets.tapKeys : [],
        sendmeIncrement: context.tuning.sendmeIncrement,
      });
      const ntorsWorth = requests.reduce((sum, { type }) => sum + costInNtors(type), 0);
      this.#ntorCostMs += (busyMs - ntorsWorth * this.#ntorCostMs) / COST_MEMORY;
      for (const fault of peerFaults) log.peerFault('Refusing a circuit: ', fault);
      for (const bug of bugs) log.bug('answering a circuit handshake', bug);
      return true;
    } catch (error) {
      if (!this.#closed) log.bug('answering circuit handshakes', error);
      return false;
    }
  }
}

function costInNtors(type: QueuedHandshakeType): number {
  return type === HandshakeType.TAP ? TAP_COST_IN_NTORS : 1;
}
