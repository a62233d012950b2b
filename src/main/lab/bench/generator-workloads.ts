import { CELL_BYTES } from '../../../shared/cells/constants.ts';
import type { Generator } from '../load/generator.ts';
import type { FullTarget } from '../load/identities.ts';
import { bulk, handshakes, type Load, many, mixed, roundTrips } from '../load/patterns.ts';
import type { RawCircuit } from '../load/raw-circuit.ts';
import { percentile } from '../report/statistics.ts';
import { costOfLoad, loadValues, startArena, withGenerator } from './arena.ts';
import { cpuMeasures, cpuValues, forBoth, PAUSE, type Workload } from './workload.ts';

// The workloads in which our own generator loads one busy relay.

const MIB = 2 ** 20;
const SECONDS = 4;
const BULK_LINKS = 4;
const BULK_CIRCUITS = 16;
const HANDSHAKES_IN_FLIGHT = 128;
/** Rates that C tor can keep up on one core, so that each relay gets the same load. */
const BACKGROUND_MIB_PER_SECOND = 48;
const BACKGROUND_HANDSHAKES_PER_SECOND = 4000;
/** The targets here are to keep what Ramson has reached: the worse of its ratios on Node 20 and 26. */
const HANDSHAKE_RATIOS = { NTOR: 2.8, NTOR_V3: 1.9 };
const HANDSHAKE_PROTOCOLS = { NTOR: 'Relay=2', NTOR_V3: 'Relay=4-6 FlowCtrl=2' };
const MIXED_CELLS_PER_SECOND = 40_000;
const P99_RATIOS = { bulk: 0.6, flood: 0.5 };

async function bulkCircuits(generator: Generator, target: FullTarget): Promise<RawCircuit[]> {
  const links = await many(BULK_LINKS, 1, () => generator.connect(target));
  const perLink = await Promise.all(
    links.map((link) => many(BULK_CIRCUITS / BULK_LINKS, 1, () => generator.extendThrough(link))),
  );
  return perLink.flat();
}

export const SATURATED: Workload = {
  name: 'saturated',
  about: `${BULK_CIRCUITS} circuits from one relay to ${BULK_LINKS} links, as fast as they go; tor1`,
  measures: {
    rate: { title: 'throughput', unit: 'MiB/s', better: 'higher', basis: 'clock', target: { must: 2, aim: 3 } },
    ...cpuMeasures('per GiB', 's'),
    busy: { title: 'share of a core in use', unit: '%', better: 'higher', basis: 'clock', isAside: true },
    pause: PAUSE,
  },
  async setUp(setting) {
    const network = await startArena(setting);
    return ({ nickname }) =>
      withGenerator(setting, network.node(nickname), async (generator, target) => {
        const cost = await costOfLoad(
          network.node(nickname),
          bulk(await bulkCircuits(generator, target)),
          SECONDS * setting.effort,
        );
        const mebibytes = (cost.count * CELL_BYTES) / MIB;
        return {
          rate: mebibytes / cost.seconds,
          ...cpuValues(cost.cpu, mebibytes / 1024),
          busy: (100 * cost.cpu.all) / cost.seconds,
          ...loadValues(cost),
        };
      });
  },
};

function handshakeWorkload(name: string, type: 'NTOR' | 'NTOR_V3', workers?: number): Workload {
  return {
    name,
    about: `${type === 'NTOR' ? 'ntor' : 'ntor-v3 with CGO'}, ${HANDSHAKES_IN_FLIGHT} handshakes in flight${workers ? `, NumCPUs ${workers}` : ''}`,
    isExtra: workers !== undefined,
    measures: {
      perCpu: {
        title: 'handshakes per CPU second',
        unit: '',
        better: 'higher',
        ...(workers === undefined && forBoth({ must: HANDSHAKE_RATIOS[type], aim: HANDSHAKE_RATIOS[type] })),
      },
      rate: { title: 'handshakes per second', unit: '', better: 'higher', basis: 'clock' },
      ...cpuMeasures('per handshake', 'µs'),
      pause: PAUSE,
    },
    async setUp(setting) {
      const network = await startArena(setting, {
        torrc: workers ? [`NumCPUs ${workers}`] : [],
        needs: { protocols: HANDSHAKE_PROTOCOLS[type] },
      });
      return (contender) =>
        withGenerator(setting, network.node(contender.nickname), async (generator, target) => {
          const load = handshakes(await generator.connect(target), target, type, { inFlight: HANDSHAKES_IN_FLIGHT });
          const cost = await costOfLoad(network.node(contender.nickname), load, (SECONDS / 2) * setting.effort);
          return {
            perCpu: cost.count / cost.cpu.all,
            rate: cost.count / cost.seconds,
            ...cpuValues(cost.cpu, cost.count / 1e6),
            ...loadValues(cost),
          };
        });
    },
  };
}

export const NTOR = handshakeWorkload('ntor', 'NTOR');
export const NTOR_V3 = handshakeWorkload('ntor-v3', 'NTOR_V3');
export const BY_WORKERS = [1, 2, 4].map((workers) => handshakeWorkload(`workers-${workers}`, 'NTOR', workers));

function latencyWorkload(
  name: string,
  beside: string,
  bytesPerSecond: number,
  ratio: number | undefined,
  start: (generator: Generator, target: FullTarget) => Promise<Load>,
): Workload {
  return {
    name,
    about: `single cells there and back on a quiet circuit, beside ${beside}`,
    bytesPerSecond,
    measures: {
      p99: {
        title: 'p99 round trip',
        unit: 'ms',
        better: 'lower',
        basis: 'clock',
        ...(ratio && forBoth({ must: ratio, aim: ratio })),
      },
      p50: { title: 'median round trip', unit: 'ms', better: 'lower', basis: 'clock' },
      ...cpuMeasures('in use', '% of a core'),
      pause: PAUSE,
    },
    async setUp(setting) {
      const network = await startArena(setting);
      return (contender) =>
        withGenerator(setting, network.node(contender.nickname), async (generator, target) => {
          const quiet = await generator.extendThrough(await generator.connect(target));
          const times: number[] = [];
          const ping = async (): Promise<unknown> => times.push(...(await roundTrips(quiet, SECONDS * setting.effort)));
          const cost = await costOfLoad(network.node(contender.nickname), await start(generator, target), ping);
          return {
            p99: percentile(times, 0.99),
            p50: percentile(times, 0.5),
            ...cpuValues(cost.cpu, cost.seconds / 100),
            ...loadValues(cost),
          };
        });
    },
  };
}

export const BESIDE_BULK = latencyWorkload(
  'latency-bulk',
  `${BACKGROUND_MIB_PER_SECOND} MiB/s from the same next hop`,
  BACKGROUND_MIB_PER_SECOND * MIB,
  P99_RATIOS.bulk,
  async (generator, target) => bulk(await bulkCircuits(generator, target), BACKGROUND_MIB_PER_SECOND * MIB),
);

export const BESIDE_FLOOD = latencyWorkload(
  'latency-flood',
  `${BACKGROUND_HANDSHAKES_PER_SECOND} handshakes a second`,
  // A CREATE2 and a DESTROY for each.
  2 * BACKGROUND_HANDSHAKES_PER_SECOND * CELL_BYTES,
  P99_RATIOS.flood,
  async (generator, target) =>
    handshakes(await generator.connect(target), target, 'NTOR', { perSecond: BACKGROUND_HANDSHAKES_PER_SECOND }),
);

/** With many links active, Ramson reads them at KIST's ticks. This shows what that costs a cell. */
export const BESIDE_MIXED = latencyWorkload(
  'latency-mixed',
  'the load of `mixed`, on 500 links',
  (MIXED_CELLS_PER_SECOND * CELL_BYTES) / 2,
  undefined,
  async (generator, target) => {
    const open = async (): Promise<RawCircuit> => generator.extendThrough(await generator.connect(target));
    return mixed(await many(500, 16, open), MIXED_CELLS_PER_SECOND);
  },
);
