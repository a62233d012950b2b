import type { Contender } from '../contenders/contender.ts';
import { byName, type Doubt, type Figure, type Method, weigh } from '../report/figures.ts';
import { describeIfBusy, FLAT_OUT, type HostUse } from '../report/host.ts';
import { percentile } from '../report/statistics.ts';
import type { Measure, Values, Workload } from './workload.ts';

/** A relay that was this idle beside a generator with nothing to spare never got its load. */
const STARVED = 0.5;

export interface Sample {
  readonly values: Values;
  readonly host: HostUse;
}

export interface Result extends Figure, Measure {
  /** The figures of the measure that it is part of. */
  readonly whole?: Figure['contenders'];
}

export function resultsOf(
  workload: Workload,
  samples: ReadonlyMap<Contender, readonly Sample[]>,
  method: Method,
): Result[] {
  const all = [...samples];
  const isBusy = describeIfBusy(all.flatMap(([, taken]) => taken.map(({ host }) => host))) !== undefined;
  const weighed = (measure: string) =>
    weigh(
      all.map(([{ name }, taken]) => [name, valuesOf(taken, measure)]),
      method,
    );
  const doubtOf = ({ basis }: Measure, taken: readonly Sample[]): Doubt | undefined => {
    if (basis === 'size') return undefined;
    if (isBusy) return 'busy host';
    const bottleneck = bottleneckOf(taken);
    return bottleneck === 'starved' || (bottleneck && basis === 'clock') ? 'generator was the bottleneck' : undefined;
  };
  return Object.entries(workload.measures).map(([measure, about]) => ({
    workload: workload.name,
    measure,
    ...about,
    ...weighed(measure),
    ...(about.partOf && { whole: weighed(about.partOf).contenders }),
    doubts: byName(all.map(([{ name }, taken]) => [name, doubtOf(about, taken)])),
  }));
}

/** Whether the generator had no time to spare while the relay had. A relay that was `held back` still shows its true costs. */
export function bottleneckOf(samples: readonly Sample[]): 'starved' | 'held back' | undefined {
  const median = (key: string): number => percentile(valuesOf(samples, key), 0.5);
  const relay = median('relayBusy');
  if (!(median('generatorBusy') >= FLAT_OUT && relay < FLAT_OUT)) return undefined;
  return relay < STARVED ? 'starved' : 'held back';
}

function valuesOf(samples: readonly Sample[], measure: string): number[] {
  return samples.flatMap(({ values }) => values[measure] ?? []).filter(Number.isFinite);
}
