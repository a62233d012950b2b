import { setTimeout as delay } from 'node:timers/promises';
import type { LabNode } from '../lab-node.ts';
import { many, sparse } from '../load/patterns.ts';
import type { RawLink } from '../load/raw-link.ts';
import { cpuSeconds, residentBytes } from '../usage.ts';
import { costOf, costOfLoad, startArena, withGenerator } from './arena.ts';
import { type Measure, PAUSE, type Workload } from './workload.ts';

// The workloads of a guard: many links, each with little to say.

const KIB = 1024;
const CELLS_PER_SECOND = 10_000;
const SECONDS = 6;
const WARM_UP_SECONDS = 3;
const DIALS_AT_ONCE = 16;
const EXTENDS_AT_ONCE = 64;
/** Long enough for start-up's garbage and idle workers to have gone, so that they do not flatter the growth. */
const SETTLE_SECONDS = 15;

const resident = ({ daemon }: LabNode): number => residentBytes(daemon.pid).now;

function guardWorkload(
  name: string,
  linkCount: number,
  circuitsPerLink: number,
  measures: Record<string, Measure>,
): Workload {
  return {
    name,
    about: `a guard with ${linkCount} links and ${linkCount * circuitsPerLink} circuits, taking ${CELLS_PER_SECOND} single cells a second`,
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
        const relay = network.node(contender.name);
        return withGenerator(relay, async (generator, target) => {
          const idle = resident(relay);
          const links: RawLink[] = [];
          const dialling = await costOf(relay, () =>
            many(count, DIALS_AT_ONCE, async () => links.push(await generator.connect(target))),
          );
          const circuits = await many(count * circuitsPerLink, EXTENDS_AT_ONCE, (index) =>
            generator.extendThrough(links[index % count] as RawLink),
          );
          const load = sparse(circuits, CELLS_PER_SECOND);
          await delay(WARM_UP_SECONDS * 1000 * setting.effort);
          const cost = await costOfLoad(relay, load, SECONDS * setting.effort);
          const memory = (resident(relay) - idle) / KIB / circuits.length;
          return {
            cpu: (1e6 * cost.cpuSeconds) / cost.count,
            memory,
            linkRate: count / dialling.cpuSeconds,
            pause: cost.pauseMs,
          };
        });
      };
    },
  };
}

const PER_CELL: Measure = { title: 'CPU per cell', unit: 'µs', better: 'lower' };
const PER_CIRCUIT: Measure = { title: 'memory per circuit, with a tenth of a link', unit: 'KiB', better: 'lower' };

export const SPARSE = guardWorkload('sparse', 2000, 1, {
  cpu: { ...PER_CELL, target: { must: 1.2, aim: 0.8 } },
  memory: { title: 'memory per link with one circuit', unit: 'KiB', better: 'lower', target: { must: 1.5, aim: 1 } },
});

export const SCALES = [1000, 10_000].map((links) =>
  guardWorkload(`scale-${links}`, links, 10, { cpu: PER_CELL, memory: PER_CIRCUIT }),
);

export const IDLE: Workload = {
  name: 'idle',
  about: 'a relay with no traffic',
  isExtra: true,
  measures: {
    cpu: { title: 'share of a core in use', unit: '%', better: 'lower' },
    memory: { title: 'RSS', unit: 'MiB', better: 'lower' },
  },
  async setUp(setting) {
    const network = await startArena(setting);
    const seconds = 2 * SECONDS * setting.effort;
    return async ({ name }) => {
      const relay = network.node(name);
      const before = cpuSeconds(relay.daemon.pid);
      await delay(seconds * 1000);
      return { cpu: (100 * (cpuSeconds(relay.daemon.pid) - before)) / seconds, memory: resident(relay) / KIB / KIB };
    };
  },
};
