import { messageOf } from '../../../shared/errors.ts';
import type { Contender } from '../contenders/contender.ts';
import { Unsupported } from '../contenders/support.ts';
import { many } from '../load/patterns.ts';
import type { Run } from '../report/run.ts';
import { isEnough, type Sampling, shortfall } from '../report/sampling.ts';
import { caseName, figuresOf } from './figures.ts';
import { type Pace, runTrial, type Trial } from './run.ts';
import { type Result, wasHeldUp } from './verdict.ts';

/** A scenario at one limit. */
export type Case = Pick<Trial, 'scenario' | 'limitMiB'>;

export interface Plan extends Pick<Pace, 'settleSeconds' | 'loadSeconds' | 'progress'> {
  /** It is told of failures, gaps and notices. */
  readonly run: Run;
  readonly overlap: number;
  /** A few words on a trial that has ended. */
  summarize(result: Result): string;
}

export function nameOfCase({ scenario, limitMiB }: Case): string {
  return caseName({ scenario: scenario.name, limitMiB });
}

/** Each round gives every contender each case that needs more samples. One that fails a case does not get it again. */
export async function runRounds(
  cases: readonly Case[],
  contenders: readonly Contender[],
  sampling: Sampling,
  plan: Plan,
): Promise<Result[]> {
  const { run } = plan;
  const results: Result[] = [];
  const figuresIn = (one: Case) =>
    figuresOf(
      results.filter((result) => caseName(result) === nameOfCase(one)),
      sampling,
    );
  const startMs = performance.now();
  for (let round = 1; ; round++) {
    // Cases overlap, so each is charged an even share of the time.
    const seconds = (performance.now() - startMs) / 1000 / cases.length;
    const first = (round - 1) % contenders.length;
    const trials = cases
      .filter((one) => !isEnough(sampling, round - 1, seconds, figuresIn(one)))
      .flatMap((one) =>
        [...contenders.slice(first), ...contenders.slice(0, first)]
          .filter(({ name }) => !run.gaps.some((gap) => gap.workload === nameOfCase(one) && gap.program === name))
          .map((contender) => ({ ...one, contender, round, line: run.line })),
      );
    if (trials.length === 0) break;
    results.push(...(await runTrials(trials, plan)));
  }
  run.notices.push(...cases.flatMap((one) => shortfall(nameOfCase(one), sampling, figuresIn(one))));
  return results;
}

/** The results of those that gave one, in order. */
export async function runTrials(trials: readonly Trial[], plan: Plan): Promise<Result[]> {
  const { run } = plan;
  const results: (Result | undefined)[] = [];
  let lastLoad: Promise<unknown> = Promise.resolve();
  const inTurn: Pace['inTurn'] = (load) => {
    const done = lastLoad.then(load);
    lastLoad = done.catch(() => {});
    return done;
  };
  await many(trials.length, plan.overlap, async (index) => {
    const trial = trials[index] as Trial;
    const name = `${nameOfCase(trial)}, ${trial.contender.label}${trial.round > 1 ? `, repeat ${trial.round}` : ''}`;
    const progress = (line: string): void => plan.progress(`${index + 1}/${trials.length} ${name}: ${line}`);
    const notice = (line: string): void => {
      run.notices.push(`${name}: ${line}`);
      progress(line);
    };
    progress('starting');
    try {
      const result = await runTrial(trial, { ...plan, inTurn, progress, notice });
      results[index] = result;
      const { download, newClients, quiet, doubts } = result;
      if ('failure' in download) progress(`the download broke: ${download.failure}`);
      if (newClients.failure) progress(`a new client was not served: ${newClients.failure}`);
      if (quiet.failure) progress(`the quiet circuit broke: ${quiet.failure}`);
      if (wasHeldUp(result) && !doubts.waits) {
        notice(`the process that times the waits was itself held up for ${quiet.ownPauseSeconds.toFixed(2)} s.`);
      }
      for (const line of result.bugs) progress(line);
      progress(plan.summarize(result));
    } catch (error) {
      const is = error instanceof Unsupported ? 'not supported' : 'failed';
      const reason = messageOf(error).split('\n')[0] ?? '';
      run.gaps.push({ workload: nameOfCase(trial), program: trial.contender.name, is, reason });
      if (is === 'failed') run.failures.push(`${name} failed: ${messageOf(error)}`);
      progress(`${is}: ${reason}`);
    }
  });
  return results.filter((result) => result !== undefined);
}
