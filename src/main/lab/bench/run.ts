import { messageOf } from '../../../shared/errors.ts';
import { type Contender, isStock, ownerOf } from '../contenders/contender.ts';
import { Unsupported } from '../contenders/support.ts';
import { DaemonFailure } from '../daemon.ts';
import { Lab } from '../lab.ts';
import { describeIfBusy, startHostMeter } from '../report/host.ts';
import type { Run } from '../report/run.ts';
import { isEnough, type Sampling, shortfall } from '../report/sampling.ts';
import { within } from '../wait.ts';
import { MICRODESCRIPTORS } from './directory-workloads.ts';
import { DOWNLOADS } from './download-workload.ts';
import {
  BESIDE_BULK,
  BESIDE_FLOOD,
  BESIDE_MIXED,
  BY_WORKERS,
  NTOR,
  NTOR_V3,
  SATURATED,
} from './generator-workloads.ts';
import { IDLE, MIXED, SCALES, SPARSE } from './link-workloads.ts';
import { type MemoryCurve, MemoryRecorder } from './memory-recorder.ts';
import { bottleneckOf, type Result, resultsOf, type Sample } from './results.ts';
import { withoutTargetsUnlessOurs } from './targets.ts';
import { CLIENT, EXIT, MIDDLE } from './tor-workloads.ts';
import type { Sampler, Workload } from './workload.ts';

export const WORKLOADS: readonly Workload[] = [
  MIXED,
  MIDDLE,
  EXIT,
  DOWNLOADS,
  SATURATED,
  NTOR,
  NTOR_V3,
  SPARSE,
  BESIDE_BULK,
  BESIDE_FLOOD,
  BESIDE_MIXED,
  CLIENT,
  MICRODESCRIPTORS,
  ...SCALES,
  ...BY_WORKERS,
  IDLE,
];

/** Far more than any sample needs: a time, and on a shaped line so many crossings and bytes. */
const SAMPLE_LIMIT = { seconds: 300, crossings: 20_000, bytes: 2 ** 30 };
const LONGEST_TIMER_MS = 2 ** 31 - 1;

export interface Plan {
  /** It is told of failures, gaps and notices. */
  readonly run: Run;
  readonly contenders: readonly Contender[];
  readonly sampling: Sampling;
  readonly effort: number;
  progress(line: string): void;
}

export interface Outcome {
  readonly results: Result[];
  readonly memory: MemoryCurve[];
}

/** A contender that fails, or lacks something, leaves the workload, and the others go on. */
export function runWorkload(workload: Workload, plan: Plan): Promise<Outcome> {
  return new Rounds(workload, plan).run();
}

class Rounds {
  readonly #workload: Workload;
  readonly #plan: Plan;
  /** Its keys are the contenders that are still in. */
  readonly #samples: Map<Contender, Sample[]>;
  readonly #memory: MemoryRecorder;
  #lab: Lab | undefined;

  constructor(workload: Workload, plan: Plan) {
    this.#workload = workload;
    this.#plan = plan;
    this.#samples = new Map(plan.contenders.map((contender) => [contender, []]));
    this.#memory = new MemoryRecorder(workload.name, plan.contenders, () => this.#lab?.daemons ?? []);
  }

  async run(): Promise<Outcome> {
    const { run, contenders, sampling } = this.#plan;
    const { name } = this.#workload;
    try {
      await this.#takeRounds().finally(() => this.#closeLab());
    } catch (error) {
      run.failures.push(`${name} failed: ${messageOf(error)}`);
      this.#tell('failed');
      return { results: [], memory: [] };
    } finally {
      this.#memory.close();
    }
    const results = this.#results();
    const busy = describeIfBusy([...this.#samples.values()].flat().map(({ host }) => host));
    const starved = [...this.#samples]
      .filter(([, samples]) => !busy && bottleneckOf(samples))
      .map(([{ label }]) => label);
    const notices = [
      ...(busy ? [`${name}: ${busy}. Times and rates are not judged.`] : []),
      ...starved.map(
        (label) => `${name}: the generator was the bottleneck for ${label}, which may be faster than it shows.`,
      ),
      ...shortfall(name, sampling, results),
    ];
    run.notices.push(...notices);
    notices.forEach(this.#plan.progress);
    return {
      results: withoutTargetsUnlessOurs(results, contenders, run.line),
      memory: this.#memory.curvesOf([...this.#samples.keys()]),
    };
  }

  async #takeRounds(): Promise<void> {
    const { sampling, contenders } = this.#plan;
    const { needsFreshRelays } = this.#workload;
    // Two processes of one program differ by a little, for life. An interval narrow enough to show it must sample that too.
    const isFresh = needsFreshRelays || sampling.seconds !== undefined || !contenders.every(isStock);
    const startMs = performance.now();
    const isDone = (rounds: number): boolean =>
      this.#samples.size === 0 || isEnough(sampling, rounds, (performance.now() - startMs) / 1000, this.#results());
    let sampler: Sampler | undefined;
    for (let round = 1; !isDone(round - 1); round++) {
      if (!sampler || isFresh) {
        sampler = await this.#setUp(round);
        if (!sampler) return;
        if (!needsFreshRelays) await this.#takeRound(sampler, isFresh ? round : 0, 'warming up');
      }
      const of = sampling.seconds === undefined ? ` of ${sampling.repeats}` : '';
      const taken = await this.#takeRound(sampler, round, `repeat ${round}${of}`);
      for (const [contender, sample] of taken) this.#samples.get(contender)?.push(sample);
    }
  }

  /** Undefined if no contender is left. */
  async #setUp(round: number): Promise<Sampler | undefined> {
    while (this.#samples.size > 0) {
      await this.#closeLab();
      this.#tell('setting up');
      this.#lab = new Lab();
      const contenders = this.#inTurn(round);
      try {
        return await this.#workload.setUp({
          lab: this.#lab,
          contenders,
          effort: this.#plan.effort,
          line: this.#plan.run.line,
        });
      } catch (error) {
        const owner = error instanceof DaemonFailure ? ownerOf(error.daemon.name, contenders) : undefined;
        const culprit = error instanceof Unsupported ? error.contender : owner;
        if (!culprit) throw error;
        await this.#drop(culprit, error);
      }
    }
    return undefined;
  }

  async #takeRound(sampler: Sampler, round: number, title: string): Promise<Map<Contender, Sample>> {
    const taken = new Map<Contender, Sample>();
    for (const contender of this.#inTurn(round)) {
      this.#tell(`${title}, ${contender.label}`);
      const hostUse = startHostMeter();
      try {
        taken.set(contender, { values: await within(this.#limitMs, 'a sample', sampler(contender)), host: hostUse() });
      } catch (error) {
        // A refused connection says less than the end of the relay that caused it.
        const ended = this.#lab?.daemons.find(({ name, isRunning }) => name === contender.nickname && !isRunning);
        await this.#drop(contender, ended?.failure(`ended (${await ended.exited})`) ?? error);
      }
    }
    return taken;
  }

  /** Each round starts with another contender, so that none always goes first. */
  #inTurn(round: number): Contender[] {
    const contenders = [...this.#samples.keys()];
    const first = round % contenders.length;
    return [...contenders.slice(first), ...contenders.slice(0, first)];
  }

  async #drop(contender: Contender, error: unknown): Promise<void> {
    const { run } = this.#plan;
    const workload = this.#workload.name;
    const is = error instanceof Unsupported ? 'not supported' : 'failed';
    this.#samples.delete(contender);
    run.gaps.push({ workload, program: contender.name, is, reason: messageOf(error).split('\n')[0] ?? '' });
    if (is === 'failed') run.failures.push(`${workload} failed: ${contender.label}: ${messageOf(error)}`);
    this.#tell(`${contender.label}: ${is}`);
    // That also ends whatever load was still on it.
    const daemons = this.#lab?.daemons.filter(({ name }) => ownerOf(name, [contender])) ?? [];
    await Promise.all(daemons.map((daemon) => daemon.stop('SIGKILL')));
  }

  get #limitMs(): number {
    const { delayMs = 0, bytesPerSecond = Number.POSITIVE_INFINITY } = this.#plan.run.line ?? {};
    const { seconds, crossings, bytes } = SAMPLE_LIMIT;
    const usualMs = 1000 * (seconds + bytes / bytesPerSecond) + crossings * delayMs;
    return Math.min(LONGEST_TIMER_MS, Math.round(usualMs * Math.max(0.4, this.#plan.effort)));
  }

  #results(): Result[] {
    return resultsOf(this.#workload, this.#samples, this.#plan.sampling);
  }

  async #closeLab(): Promise<void> {
    const lab = this.#lab;
    this.#lab = undefined;
    await lab?.close();
  }

  #tell(line: string): void {
    this.#plan.progress(`${this.#workload.name}: ${line}`);
  }
}
