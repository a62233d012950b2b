import { Lab } from '../lab.ts';
import { type Summary, summarize } from '../report/statistics.ts';
import { MICRODESCRIPTORS } from './directory-workloads.ts';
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
import { CLIENT, EXIT, MIDDLE } from './tor-workloads.ts';
import type { Contender, Measure, Sampler, Workload } from './workload.ts';

export const WORKLOADS: readonly Workload[] = [
  MIXED,
  MIDDLE,
  EXIT,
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

export interface Plan {
  readonly contenders: readonly Contender[];
  readonly repeats: number;
  readonly effort: number;
  progress(line: string): void;
}

export interface Result extends Measure {
  readonly workload: string;
  readonly measure: string;
  readonly contenders: Partial<Record<Contender['name'], Summary>>;
  /** The figures of the measure that it is part of. */
  readonly whole?: Result['contenders'];
}

type Sample = { readonly contender: Contender; readonly values: Awaited<ReturnType<Sampler>> };

export async function runWorkload(workload: Workload, plan: Plan): Promise<Result[]> {
  const rounds = Array.from({ length: plan.repeats }, (_, index) => index + 1);
  const samples: Sample[] = [];
  for (const group of workload.needsFreshRelays ? rounds.map((round) => [round]) : [[0, ...rounds]]) {
    samples.push(...(await runRounds(workload, plan, group)));
  }
  const summariesOf = (measure: string): Result['contenders'] => {
    const summaries = plan.contenders.flatMap((contender) => {
      const values = samples.flatMap((sample) =>
        sample.contender === contender ? (sample.values[measure] ?? []) : [],
      );
      return values.length > 0 ? [[contender.name, summarize(values)] as const] : [];
    });
    return Object.fromEntries(summaries);
  };
  return Object.entries(workload.measures).map(([measure, about]) => ({
    workload: workload.name,
    measure,
    ...about,
    contenders: summariesOf(measure),
    ...(about.partOf && { whole: summariesOf(about.partOf) }),
  }));
}

/** Round 0 warms up, and is not kept. Each round starts with another contender, so that none always goes first. */
async function runRounds(
  workload: Workload,
  { contenders, effort, repeats, progress }: Plan,
  rounds: number[],
): Promise<Sample[]> {
  const lab = new Lab();
  const samples: Sample[] = [];
  try {
    progress(`${workload.name}: setting up`);
    const sample = await workload.setUp({ lab, contenders, effort });
    for (const round of rounds) {
      const first = round % contenders.length;
      for (const contender of [...contenders.slice(first), ...contenders.slice(0, first)]) {
        progress(
          `${workload.name}: ${round === 0 ? 'warming up' : `repeat ${round} of ${repeats}`}, ${contender.label}`,
        );
        const values = await sample(contender);
        if (round > 0) samples.push({ contender, values });
      }
    }
    return samples;
  } finally {
    await lab.close();
  }
}
