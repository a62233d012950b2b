import { numberedNickname } from '../contenders/contender.ts';
import { unlessRefused } from '../contenders/support.ts';
import type { LabNode, NodeSpec } from '../lab-node.ts';
import { many } from '../load/patterns.ts';
import type { Network } from '../network.ts';
import type { PinnedCircuit } from '../pinned-paths.ts';
import { download, TrafficServer } from '../traffic.ts';
import { costOf, specOf, startArena } from './arena.ts';
import { cpuMeasures, cpuValues, PAUSE, type Workload } from './workload.ts';

// The workloads in which the other nodes are real C tor.

const CIRCUITS = 16;
const CLIENT_STREAMS = 4;
/** Of 64 MiB each. V8's compiler is still at work in the third. */
const CLIENT_ROUNDS = { warmUp: 4, measured: 2 };
const MIB = 2 ** 20;
const GIB = 2 ** 30;
const BYTES_PER_CIRCUIT = 16 * MIB;
const NEIGHBOURS = {
  guard: { program: 'tor' },
  middle: { program: 'tor' },
  exit: { program: 'tor', isExit: true },
} as const;

/** A client for `buildCircuit`. */
export const PINNING_CLIENT: NodeSpec = {
  program: 'tor',
  torrc: ['UseMicrodescriptors 0', 'LearnCircuitBuildTimeout 0'],
};

function bulkAs(position: 'middle' | 'exit'): Workload {
  return {
    name: position,
    needsTor: true,
    about: `${CIRCUITS} circuits of a real tor client, with the relay as ${position}; CGO and congestion control`,
    measures: {
      ...cpuMeasures('per GiB', 's', { all: { target: { must: 0.5, aim: 0.33 } } }),
      pause: PAUSE,
    },
    async setUp(setting) {
      const network = await startArena(setting, { isExit: position === 'exit' }, NEIGHBOURS);
      const client = await network.addClient('client', PINNING_CLIENT);
      const server = setting.lab.own(await TrafficServer.start());
      const bytes = Math.round(BYTES_PER_CIRCUIT * setting.effort);
      return async ({ nickname }) => {
        const path = Object.keys(NEIGHBOURS).map((role) => network.node(role === position ? nickname : role));
        const circuits: PinnedCircuit[] = await Promise.all(
          Array.from({ length: CIRCUITS }, () => client.buildCircuit(path)),
        );
        const streams = await Promise.all(circuits.map((circuit) => circuit.dial(server)));
        const cost = await costOf(network.node(nickname), () =>
          Promise.all(streams.map((stream) => download(stream, bytes))),
        );
        await Promise.all(circuits.map((circuit) => circuit.close()));
        return { ...cpuValues(cost.cpu, (CIRCUITS * bytes) / GIB), pause: cost.pauseMs };
      };
    },
  };
}

export const MIDDLE = bulkAs('middle');
export const EXIT = bulkAs('exit');

export const CLIENT: Workload = {
  name: 'client',
  needsTor: true,
  about: 'a new client on a network of C tor relays: its start, then 4 downloads through its SocksPort',
  measures: {
    bootstrap: { title: 'time to bootstrap', unit: 's', better: 'lower', basis: 'clock', target: { must: 1, aim: 1 } },
    ...cpuMeasures('per GiB', 's', { all: { target: { must: 1, aim: 1 } } }),
  },
  async setUp(setting) {
    const network = await startArena(
      { ...setting, contenders: [] },
      {},
      { ...NEIGHBOURS, guard2: NEIGHBOURS.guard, middle2: NEIGHBOURS.middle },
    );
    const server = setting.lab.own(await TrafficServer.start());
    const bytes = Math.round(BYTES_PER_CIRCUIT * setting.effort);
    let count = 0;
    return async (contender) => {
      const [client, bootstrap] = await unlessRefused(
        [contender],
        timeBootstrap(network, numberedNickname(contender, ++count), specOf(contender)),
      );
      const fetchAll = (): Promise<unknown> =>
        many(CLIENT_STREAMS, CLIENT_STREAMS, async () => download(await client.dial(server), bytes));
      // Each sample is a new process, so it warms up here.
      await many(CLIENT_ROUNDS.warmUp, 1, fetchAll);
      const cost = await costOf(client, () => many(CLIENT_ROUNDS.measured, 1, fetchAll));
      await client.daemon.stop();
      return { bootstrap, ...cpuValues(cost.cpu, (CLIENT_ROUNDS.measured * CLIENT_STREAMS * bytes) / GIB) };
    };
  },
};

async function timeBootstrap(
  network: Network,
  ...client: Parameters<Network['addClient']>
): Promise<[LabNode, number]> {
  const startMs = performance.now();
  return [await network.addClient(...client), (performance.now() - startMs) / 1000];
}
