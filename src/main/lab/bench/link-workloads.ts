import { setTimeout as delay } from 'node:timers/promises';
import { CELL_BYTES } from '../../../shared/cells/constants.ts';
import type { LabNode } from '../lab-node.ts';
import { type Generator, TOR_RECORD_BYTES } from '../load/generator.ts';
import type { FullTarget } from '../load/identities.ts';
import { type Load, many, mixed, sparse } from '../load/patterns.ts';
import type { RawCircuit } from '../load/raw-circuit.ts';
import type { RawLink } from '../load/raw-link.ts';
import { residentBytes, startCpuClock } from '../usage.ts';
import { costOfLoad, loadValues, startArena, withGenerator } from './arena.ts';
import { cpuMeasures, cpuValues, forBoth, type Measure, PAUSE, type Sampler, type Workload } from './workload.ts';

// The workloads of a guard: many links, most with little to say.

const KIB = 1024;
const SPARSE_CELLS_PER_SECOND = 10_000;
const MIXED_CELLS_PER_SECOND = 40_000;
const SECONDS = 6;
const WARM_UP_SECONDS = 3;
const DIALS_AT_ONCE = 16;
const EXTENDS_AT_ONCE = 64;
/** Long enough for start-up's garbage and idle workers to have gone, so that they do not flatter the growth. */
const SETTLE_SECONDS = 15;

const resident = ({ daemon }: LabNode): number => residentBytes(daemon.pid).now;

interface Guard {
  readonly name: string;
  readonly links: number;
  readonly circuitsPerLink: number;
  /** What the links carry, in words. */
  readonly traffic: string;
  readonly bytesPerSecond: number;
  readonly recordBytes?: number;
  readonly measures: Record<string, Measure>;
  start(circuits: readonly RawCircuit[]): Load;
}

function guardWorkload({
  name,
  links: linkCount,
  circuitsPerLink,
  traffic,
  bytesPerSecond,
  recordBytes,
  measures,
  start,
}: Guard): Workload {
  return {
    name,
    about: `a guard with ${linkCount} links and ${linkCount * circuitsPerLink} circuits, taking ${traffic}`,
    bytesPerSecond,
    isExtra: circuitsPerLink > 1,
    needsFreshRelays: true,
    measures: {
      ...measures,
      linkRate: { title: 'link handshakes per CPU second', unit: '', better: 'higher' },
      pause: PAUSE,
    },
    async setUp(setting) {
      const network = await startArena(setting);
      const count = Math.ceil(linkCount * Math.min(1, setting.effort));
      await delay(SETTLE_SECONDS * 1000 * Math.min(1, setting.effort));
      return (contender) => {
        const relay = network.node(contender.nickname);
        const sample = async (generator: Generator, target: FullTarget): ReturnType<Sampler> => {
          const idle = resident(relay);
          const cpuUsed = startCpuClock(relay.daemon.pid);
          const links = await many(count, DIALS_AT_ONCE, () => generator.connect(target));
          const dialling = cpuUsed();
          const circuits = await many(count * circuitsPerLink, EXTENDS_AT_ONCE, (index) =>
            generator.extendThrough(links[index % count] as RawLink),
          );
          const opening = cpuUsed();
          const load = start(circuits);
          await delay(WARM_UP_SECONDS * 1000 * setting.effort);
          const cost = await costOfLoad(relay, load, SECONDS * setting.effort);
          const memory = (resident(relay) - idle) / KIB / circuits.length;
          await relay.daemon.waitUntil('every cell to come through', () =>
            circuits.every(({ up, down }) => up.arrived === up.sent && down.arrived === down.sent),
          );
          return {
            ...cpuValues(cost.cpu, cost.count / 1e6),
            ...cpuValues(opening, count / 1e6, 'opening'),
            rate: cost.count / cost.seconds,
            memory,
            linkRate: count / dialling.all,
            ...loadValues(cost),
          };
        };
        return withGenerator(setting, relay, sample, recordBytes);
      };
    },
  };
}

const PER_LINK: Measure = {
  title: 'memory per link with one circuit',
  unit: 'KiB',
  better: 'lower',
  basis: 'size',
  ...forBoth({ must: 1.25, aim: 0.8 }),
};
const PER_CIRCUIT: Measure = {
  title: 'memory per circuit, with a tenth of a link',
  unit: 'KiB',
  better: 'lower',
  basis: 'size',
};
const SINGLE_CELLS: Pick<Guard, 'traffic' | 'bytesPerSecond' | 'start'> = {
  traffic: `${SPARSE_CELLS_PER_SECOND} single cells a second`,
  bytesPerSecond: SPARSE_CELLS_PER_SECOND * CELL_BYTES,
  start: (circuits) => sparse(circuits, SPARSE_CELLS_PER_SECOND),
};

export const MIXED = guardWorkload({
  name: 'mixed',
  links: 2000,
  circuitsPerLink: 1,
  traffic: `${MIXED_CELLS_PER_SECOND} cells a second in bursts, both ways`,
  bytesPerSecond: (MIXED_CELLS_PER_SECOND * CELL_BYTES) / 2,
  recordBytes: TOR_RECORD_BYTES,
  start: (circuits) => mixed(circuits, MIXED_CELLS_PER_SECOND),
  measures: {
    ...cpuMeasures('per cell', 'µs', {
      all: { target: { must: 0.9, aim: 0.6 }, threadsTarget: { must: 1.25, aim: 0.8 } },
      main: { threadsTarget: { must: 0.4, aim: 0.2 } },
    }),
    memory: PER_LINK,
    ...cpuMeasures('to open a link and a circuit', 'µs', {
      key: 'opening',
      all: forBoth({ must: 1.2, aim: 1 }),
      main: { threadsTarget: { must: 0.6, aim: 0.25 } },
    }),
    // Costs can be compared only if every relay kept up.
    rate: { title: 'cells carried per second', unit: '', better: 'higher', basis: 'clock', isAside: true },
  },
});

export const SPARSE = guardWorkload({
  name: 'sparse',
  links: 2000,
  circuitsPerLink: 1,
  ...SINGLE_CELLS,
  measures: { ...cpuMeasures('per cell', 'µs', { all: { target: { must: 1, aim: 0.7 } } }), memory: PER_LINK },
});

export const SCALES = [1000, 10_000].map((links) =>
  guardWorkload({
    name: `scale-${links}`,
    links,
    circuitsPerLink: 10,
    ...SINGLE_CELLS,
    measures: { ...cpuMeasures('per cell', 'µs'), memory: PER_CIRCUIT },
  }),
);

export const IDLE: Workload = {
  name: 'idle',
  about: 'a relay with no traffic',
  isExtra: true,
  needsFreshRelays: true,
  measures: {
    ...cpuMeasures('in use', '% of a core'),
    memory: { title: 'RSS', unit: 'MiB', better: 'lower', basis: 'size' },
  },
  async setUp(setting) {
    const network = await startArena(setting);
    const seconds = 2 * SECONDS * setting.effort;
    await delay(SETTLE_SECONDS * 1000 * Math.min(1, setting.effort));
    return async ({ nickname }) => {
      const relay = network.node(nickname);
      const cpuUsed = startCpuClock(relay.daemon.pid);
      await delay(seconds * 1000);
      return { ...cpuValues(cpuUsed(), seconds / 100), memory: resident(relay) / KIB / KIB };
    };
  },
};
