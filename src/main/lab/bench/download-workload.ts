import { setTimeout as delay } from 'node:timers/promises';
import { numberedNickname } from '../contenders/contender.ts';
import type { LabNode } from '../lab-node.ts';
import { many } from '../load/patterns.ts';
import type { PinnedCircuit } from '../pinned-paths.ts';
import { percentile } from '../report/statistics.ts';
import { download, TrafficServer } from '../traffic.ts';
import { startCpuClock } from '../usage.ts';
import { costOf, loadValues, specOf, startRelays } from './arena.ts';
import { PINNING_CLIENT } from './tor-workloads.ts';
import type { Measure, Workload } from './workload.ts';

// What a user feels. The sizes are those that Tor Metrics reports for the public network.

const MIB = 2 ** 20;
const MARKS = [
  { key: 'firstByte', title: 'the first byte', bytes: 1 },
  { key: 'to50KiB', title: '50 KiB', bytes: 50 * 1024 },
  { key: 'to1MiB', title: '1 MiB', bytes: MIB },
  { key: 'to5MiB', title: '5 MiB', bytes: 5 * MIB },
];
const HOPS = [1, 2, 3];
const DOWNLOADS_PER_SAMPLE = 5;
const BACKGROUND = { circuits: 8, bytesPerSecond: 4 * MIB, mostOfLine: 0.5, periodMs: 1000 };

export const DOWNLOADS: Workload = {
  name: 'downloads',
  needsTor: true,
  about: `time to the first byte, 50 KiB, 1 MiB and 5 MiB through three such relays, beside ${BACKGROUND.circuits} other circuits`,
  measures: {
    ...Object.fromEntries(
      MARKS.map(({ key, title }): [string, Measure] => [
        key,
        { title: `time to ${title}`, unit: 'ms', better: 'lower', basis: 'clock' },
      ]),
    ),
    background: { title: 'background load carried', unit: 'MiB/s', better: 'higher', basis: 'clock', isAside: true },
  },
  async setUp(setting) {
    const { lab, contenders, effort, line } = setting;
    const relays = contenders.flatMap((contender) =>
      HOPS.map(
        (hop) => [numberedNickname(contender, hop), specOf(contender, { isExit: hop === HOPS.length })] as const,
      ),
    );
    const network = await startRelays(setting, Object.fromEntries(relays));
    // The load has its own client, so that it shares the relays and the links between them, and nothing else.
    const [user, crowd] = await Promise.all([
      network.addClient('user', PINNING_CLIENT),
      network.addClient('crowd', PINNING_CLIENT),
    ]);
    const server = lab.own(await TrafficServer.start());
    const rate = Math.min(
      BACKGROUND.bytesPerSecond,
      BACKGROUND.mostOfLine * (line?.bytesPerSecond ?? Number.POSITIVE_INFINITY),
    );
    return async (contender) => {
      const path = HOPS.map((hop) => network.node(numberedNickname(contender, hop)));
      const build = (client: LabNode, count: number): Promise<PinnedCircuit[]> =>
        many(count, count, () => client.buildCircuit(path));
      const busy = await build(crowd, BACKGROUND.circuits);
      // A circuit for each download, so that each starts with a new congestion window.
      const quiet = await build(user, Math.ceil(DOWNLOADS_PER_SAMPLE * effort));
      const background = keepDownloading(busy, server, rate);
      const measure = async () => {
        await delay(BACKGROUND.periodMs);
        const [before, clientCpu] = [background.bytes(), startCpuClock(user.daemon.pid)];
        let times: number[][] = [];
        const cost = await costOf(path.at(-1) as LabNode, async () => {
          times = await many(quiet.length, 1, (index) => timeDownload(quiet[index] as PinnedCircuit, server));
        });
        // The client takes off all three layers, so it can be the slowest part.
        const generatorBusy = Math.max(cost.generatorBusy, clientCpu().busiestThread / cost.seconds);
        const medians = MARKS.map(({ key }, index) => [
          key,
          percentile(
            times.flatMap((one) => one[index] ?? []),
            0.5,
          ),
        ]);
        return {
          ...Object.fromEntries(medians),
          ...loadValues({ ...cost, generatorBusy }),
          background: (background.bytes() - before) / MIB / cost.seconds,
        };
      };
      const [values] = await Promise.all([measure().finally(background.stop), background.ended]);
      await Promise.all([...busy, ...quiet].map((circuit) => circuit.close()));
      return values;
    };
  },
};

/** For each mark, the ms since the SOCKS request. */
async function timeDownload(circuit: PinnedCircuit, server: TrafficServer): Promise<number[]> {
  const startMs = performance.now();
  const times: number[] = [];
  let received = 0;
  await download(await circuit.dial(server), Math.max(...MARKS.map(({ bytes }) => bytes)), (bytes) => {
    received += bytes;
    while (received >= (MARKS[times.length]?.bytes ?? Number.POSITIVE_INFINITY))
      times.push(performance.now() - startMs);
  });
  return times;
}

/** Each circuit starts a download once a period, so a faster relay is not given more to carry. */
function keepDownloading(circuits: readonly PinnedCircuit[], server: TrafficServer, bytesPerSecond: number) {
  const { periodMs } = BACKGROUND;
  const size = Math.round((bytesPerSecond * periodMs) / 1000 / circuits.length);
  let [bytes, isStopped] = [0, false];
  const loops = circuits.map(async (circuit, index) => {
    await delay((index * periodMs) / circuits.length);
    while (!isStopped) {
      const next = delay(periodMs);
      await download(await circuit.dial(server), size, (count) => {
        bytes += count;
      });
      if (!isStopped) await next;
    }
  });
  const stop = (): void => {
    isStopped = true;
  };
  return { bytes: () => bytes, stop, ended: Promise.all(loops) };
}
