import { Shares } from '../../../shared/util/shares.ts';
import { Signal } from '../../../shared/util/signal.ts';
import { StringMap } from '../../../shared/util/string-map.ts';
import type { Log } from '../../runtime/log.ts';
import type { Account, Memory } from '../../runtime/memory.ts';

const MAX_NAMES = 4096;
/** Those that joined another's look-up included: a stream that has closed still waits. */
const WAITERS_PER_NAME = 8;
/** Two queries, each sent twice. */
const NAME_BYTES = 10_240;
const WAITER_BYTES = 768;
/** Of MaxMemInQueues, so that a flood of names does not make circuits give way. */
const MEMORY_FRACTION = 0.1;

/** Stands for a peer and one of its circuits. Numbers, so that nothing here keeps either alive. */
export type Asker = readonly [peer: number, circuit: number];

interface Lookup<Answer> {
  readonly key: string;
  /** By circuit. */
  readonly waiters: Map<number, Set<Waiter<Answer>>>;
  readonly cancelled: Signal;
  /** In whose share the name counts. */
  payer: Asker;
}

interface Waiter<Answer> {
  readonly lookup: Lookup<Answer>;
  readonly asker: Asker;
  resolve(answer: Answer | 'transient'): void;
}

/** The names being resolved, and who waits for each. At a limit, the busiest circuit of the busiest peer loses its newest. */
export class Lookups<Answer> {
  shed = 0;
  readonly #log: Log;
  readonly #memory: Memory;
  readonly #account: Account;
  readonly #byKey = new StringMap<Lookup<Answer>>();
  readonly #names = new Shares<Lookup<Answer>>();
  readonly #waiters = new Shares<Waiter<Answer>>();

  constructor(log: Log, memory: Memory) {
    this.#log = log;
    this.#memory = memory;
    this.#account = memory.accounts.dns;
  }

  /** Joins the look-up of `key`, or starts it with `ask`, which must not reject. */
  wait(key: string, asker: Asker, ask: (cancelled: Signal) => Promise<Answer>): Promise<Answer | 'transient'> {
    return new Promise((resolve) => {
      const joined = this.#byKey.get(key);
      const lookup = joined ?? this.#add(key, asker);
      const waiter = { lookup, asker, resolve };
      lookup.waiters.set(asker[1], (lookup.waiters.get(asker[1]) ?? new Set()).add(waiter));
      this.#waiters.add(waiter, asker);
      this.#account.charge(WAITER_BYTES);
      // First, so that a flood of names which are refused never reaches the nameservers.
      this.#keepLimits();
      if (joined || lookup.waiters.size === 0) return;
      void ask(lookup.cancelled).then((answer) => {
        for (const waiters of lookup.waiters.values()) for (const each of waiters) this.#release(each, answer);
      });
    });
  }

  #add(key: string, payer: Asker): Lookup<Answer> {
    const lookup: Lookup<Answer> = { key, payer, waiters: new Map(), cancelled: new Signal() };
    this.#byKey.set(key, lookup);
    this.#names.add(lookup, payer);
    this.#account.charge(NAME_BYTES);
    return lookup;
  }

  #keepLimits(): void {
    const affordable = (this.#memory.limit * MEMORY_FRACTION) / (NAME_BYTES + WAITERS_PER_NAME * WAITER_BYTES);
    const most = Math.min(MAX_NAMES, affordable);
    while (this.#names.size > most) this.#shedName(this.#names.ofHeaviest('newest') as Lookup<Answer>);
    while (this.#waiters.size > most * WAITERS_PER_NAME)
      this.#shed(this.#waiters.ofHeaviest('newest') as Waiter<Answer>);
  }

  /** If another circuit waits for the name too, it takes the look-up over. */
  #shedName(lookup: Lookup<Answer>): void {
    for (const waiter of lookup.waiters.get(lookup.payer[1]) ?? []) this.#shed(waiter);
    const [[heir] = []] = lookup.waiters.values();
    if (!heir) return;
    lookup.payer = heir.asker;
    this.#names.add(lookup, heir.asker);
  }

  #shed(waiter: Waiter<Answer>): void {
    this.shed++;
    const text = 'Too many DNS look-ups are waiting for an answer. Refusing those of the circuit that has most.';
    this.#log.limited('dns backlog', 600, 'notice', 'edge', text);
    this.#release(waiter, 'transient');
  }

  #release(waiter: Waiter<Answer>, answer: Answer | 'transient'): void {
    const { lookup, asker } = waiter;
    const ofCircuit = lookup.waiters.get(asker[1]);
    if (ofCircuit?.delete(waiter) && ofCircuit.size === 0) lookup.waiters.delete(asker[1]);
    this.#waiters.delete(waiter);
    this.#account.release(WAITER_BYTES);
    waiter.resolve(answer);
    if (lookup.waiters.size > 0) return;
    this.#byKey.delete(lookup.key);
    this.#names.delete(lookup);
    this.#account.release(NAME_BYTES);
    lookup.cancelled.emit();
  }
}
