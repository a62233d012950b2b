import { codeOf, messageOf, PeerError } from '../../../shared/errors.ts';
import type { Log } from '../../runtime/log.ts';
import type { Memory } from '../../runtime/memory.ts';
import { SharedDocument } from '../http/shared-document.ts';
import type { ConsensusHistory, PastConsensus } from '../store/consensus-history.ts';
import type { HeldConsensus } from '../store/consensus-store.ts';
import type { DirWorkers } from '../store/store-deps.ts';

interface DiffsDeps {
  readonly history: ConsensusHistory;
  readonly log: Log;
  readonly memory: Memory;
  readonly workers: DirWorkers;
}

const MAX_HELD_BYTES = 8 * 2 ** 20;
/** Nearly every client has one of the last few consensuses, so requests for older ones must not crowd these out. */
const ALWAYS_MADE_FROM_NEWEST = 5;
/** The text, and its compressed forms. */
const BYTES_PER_DIFF_BYTE = 2;

/** The diffs that lead to one consensus. Each is made in a worker when it is first asked for, one at a time, newest base first. */
export class Diffs {
  readonly #byBase = new Map<string, Promise<SharedDocument | undefined>>();
  /** Jobs that wait, by how many consensuses back their base is. */
  readonly #waiting = new Map<() => Promise<void>, number>();
  #isWorking = false;
  #heldBytes = 0;
  #isClosed = false;
  readonly #target: HeldConsensus;
  readonly #deps: DiffsDeps;
  readonly #unregister: () => void;

  constructor(target: HeldConsensus, deps: DiffsDeps) {
    this.#target = target;
    this.#deps = deps;
    this.#unregister = deps.memory.addCache('directory', () => this.#drop());
  }

  /** From the newest of these consensuses that we still have. */
  async from(digests: readonly string[]): Promise<SharedDocument | undefined> {
    const { flavor, validAfterMs } = this.#target.claims;
    const earlier = this.#deps.history.of(flavor).filter((past) => past.validAfterMs < validAfterMs);
    const rank = earlier.findIndex((past) => digests.includes(past.digestAsSigned));
    const base = earlier[rank];
    if (!base) return undefined;
    let diff = this.#byBase.get(base.digestAsSigned);
    if (!diff) {
      diff = new Promise((resolve) => {
        this.#waiting.set(() => this.#make(base, rank < ALWAYS_MADE_FROM_NEWEST).then(resolve), rank);
      });
      this.#byBase.set(base.digestAsSigned, diff);
      void this.#work();
    }
    return diff;
  }

  close(): void {
    this.#isClosed = true;
    this.#unregister();
    this.#drop();
  }

  async #work(): Promise<void> {
    if (this.#isWorking) return;
    this.#isWorking = true;
    while (this.#waiting.size > 0) {
      const [job] = [...this.#waiting].reduce((best, other) => (other[1] < best[1] ? other : best));
      this.#waiting.delete(job);
      await job();
    }
    this.#isWorking = false;
  }

  async #make(base: PastConsensus, isRecent: boolean): Promise<SharedDocument | undefined> {
    const { history, log, memory, workers } = this.#deps;
    if (this.#isClosed || (!isRecent && (this.#heldBytes >= MAX_HELD_BYTES || memory.underPressure))) return undefined;
    try {
      const diff = await workers.run('makeDiff', { from: await history.read(base), to: this.#target.document.bytes });
      if (this.#isClosed) return undefined;
      log.info('consdiff', `Made a diff of ${diff.length} bytes for a reader with an older ${base.flavor} consensus.`);
      this.#heldBytes += diff.length * BYTES_PER_DIFF_BYTE;
      memory.accounts.directory.charge(diff.length * BYTES_PER_DIFF_BYTE);
      return new SharedDocument(diff);
    } catch (error) {
      if (error instanceof PeerError || codeOf(error) || this.#isClosed) {
        log.info('consdiff', `Could not make a diff from diff-cache/${base.file}: ${messageOf(error)}`);
      } else log.bug('making a consensus diff', error);
      return undefined;
    }
  }

  #drop(): void {
    this.#byBase.clear();
    this.#deps.memory.accounts.directory.release(this.#heldBytes);
    this.#heldBytes = 0;
  }
}
