import { CELL_BYTES } from '../../../shared/cells/constants.ts';
import type { Generator } from '../load/generator.ts';
import type { FullTarget } from '../load/identities.ts';
import { bulk, handshakes, type Load, many, roundTrips } from '../load/patterns.ts';
import type { RawCircuit } from '../load/raw-circuit.ts';
import { percentile } from '../report/statistics.ts';
import { costOfLoad, startArena, withGenerator } from './arena.ts';
import { PAUSE, type Workload } from './workload.ts';

// The workloads in which our own generator loads one busy relay.

const MIB = 2 ** 20;
const SECONDS = 4;
const BULK_LINKS = 4;
const BULK_CIRCUITS = 16;
const HANDSHAKES_IN_FLIGHT = 128;
/** Rates that C tor can keep up on one core, so that each relay gets the same load. */
const BACKGROUND_MIB_PER_SECOND = 48;
const BACKGROUND_HANDSHAKES_PER_SECOND = 4000;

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
    rate: { title: 'throughput', unit: 'MiB/s', better: 'higher', target: { must: 2, aim: 3 } },
    cpu: { title: 'CPU per GiB', unit: 's', better: 'lower' },
    busy: { title: 'share of a core in use', unit: '%', better: 'higher' },
    pause: PAUSE,
  },
  async setUp(setting) {
    const network = await startArena(setting);
    return ({ name }) =>
      withGenerator(network.node(name), async (generator, target) => {
        const cost = await costOfLoad(
          network.node(name),
          bulk(await bulkCircuits(generator, target)),
          SECONDS * setting.effort,
        );
        const mebibytes = (cost.count * CELL_BYTES) / MIB;
        return {
          rate: mebibytes / cost.seconds,
          cpu: (1024 * cost.cpuSeconds) / mebibytes,
          busy: (100 * cost.cpuSeconds) / cost.seconds,
          pause: cost.pauseMs,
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
        ...(workers === undefined && { target: { must: 1.1, aim: 1.5 } }),
      },
      rate: { title: 'handshakes per second', unit: '', better: 'higher' },
      pause: PAUSE,
    },
    async setUp(setting) {
      const network = await startArena(setting, { torrc: workers ? [`NumCPUs ${workers}`] : [] });
      return (contender) =>
        withGenerator(network.node(contender.name), async (generator, target) => {
          const load = handshakes(await generator.connect(target), target, type, { inFlight: HANDSHAKES_IN_FLIGHT });
          const cost = await costOfLoad(network.node(contender.name), load, (SECONDS / 2) * setting.effort);
          return { perCpu: cost.count / cost.cpuSeconds, rate: cost.count / cost.seconds, pause: cost.pauseMs };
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
  start: (generator: Generator, target: FullTarget) => Promise<Load>,
): Workload {
  return {
    name,
    about: `single cells there and back on a quiet circuit, beside ${beside}`,
    measures: {
      p99: { title: 'p99 round trip', unit: 'ms', better: 'lower', target: { must: 1, aim: 0.5 } },
      p50: { title: 'median round trip', unit: 'ms', better: 'lower' },
      pause: PAUSE,
    },
    async setUp(setting) {
      const network = await startArena(setting);
      return (contender) =>
        withGenerator(network.node(contender.name), async (generator, target) => {
          const quiet = await generator.extendThrough(await generator.connect(target));
          const times: number[] = [];
          const ping = async (): Promise<unknown> => times.push(...(await roundTrips(quiet, SECONDS * setting.effort)));
          const { pauseMs } = await costOfLoad(network.node(contender.name), await start(generator, target), ping);
          return { p99: percentile(times, 0.99), p50: percentile(times, 0.5), pause: pauseMs };
        });
    },
  };
}

export const BESIDE_BULK = latencyWorkload(
  'latency-bulk',
  `${BACKGROUND_MIB_PER_SECOND} MiB/s from the same next hop`,
  async (generator, target) => bulk(await bulkCircuits(generator, target), BACKGROUND_MIB_PER_SECOND * MIB),
);

export const BESIDE_FLOOD = latencyWorkload(
  'latency-flood',
  `${BACKGROUND_HANDSHAKES_PER_SECOND} handshakes a second`,
  async (generator, target) =>
    handshakes(await generator.connect(target), target, 'NTOR', { perSecond: BACKGROUND_HANDSHAKES_PER_SECOND }),
);
