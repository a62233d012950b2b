import { setTimeout as delay } from 'node:timers/promises';
import type { LabNode } from '../lab-node.ts';
import { Generator } from '../load/generator.ts';
import { type FullTarget, targetOf } from '../load/identities.ts';
import type { Load } from '../load/patterns.ts';
import { Network, type RelaySpec } from '../network.ts';
import { type CpuUse, startCpuClock } from '../usage.ts';
import type { Contender, Setting } from './workload.ts';

const PROBE = new URL('../../../../dist/main/lab/bench/pause-probe.js', import.meta.url).href;
/** No new consensus arrives during a sample. */
const VOTING_INTERVAL_SECONDS = 1800;
const LEAD_IN_MS = 500;

interface Cost {
  readonly cpu: CpuUse;
  readonly seconds: number;
  readonly pauseMs: number | undefined;
}

export function specOf({ program, torrc, nodeFlags = [] }: Contender, extra: Partial<RelaySpec> = {}): RelaySpec {
  return {
    ...extra,
    program,
    isObserved: false,
    nodeFlags: ['--import', PROBE, ...nodeFlags],
    torrc: ['ProtocolWarnings 0', ...torrc, ...(extra.torrc ?? [])],
  };
}

/** Every contender runs at once, each as its own process. Those that are not being sampled are idle. */
export function startArena(
  { lab, contenders }: Setting,
  role: Partial<RelaySpec> = {},
  others: Record<string, RelaySpec> = {},
): Promise<Network> {
  const relays = {
    ...others,
    ...Object.fromEntries(contenders.map((contender) => [contender.name, specOf(contender, role)])),
  };
  return Network.start(lab, { relays, authority: 'ramson', votingIntervalSeconds: VOTING_INTERVAL_SECONDS });
}

/** What `work` costs the node. */
export async function costOf({ daemon }: LabNode, work: () => Promise<unknown>): Promise<Cost> {
  const isProbed = daemon.program === 'ramson';
  const from = daemon.log.length;
  if (isProbed) daemon.signal('SIGURG');
  const [cpuUsed, startMs] = [startCpuClock(daemon.pid), performance.now()];
  await work();
  const cost = { cpu: cpuUsed(), seconds: (performance.now() - startMs) / 1000 };
  if (!isProbed) return { ...cost, pauseMs: undefined };
  daemon.signal('SIGURG');
  return { ...cost, pauseMs: Number((await daemon.waitForLog(/^longest pause: /, { from })).split(': ')[1]) };
}

/** Measures a load once it is under way, for that long or while `during` runs, and then stops it. */
export async function costOfLoad(
  relay: LabNode,
  load: Load,
  during: number | (() => Promise<unknown>),
): Promise<Cost & { count: number }> {
  let count = 0;
  try {
    await delay(LEAD_IN_MS);
    const cost = await costOf(relay, async () => {
      const before = load.done();
      await (typeof during === 'number' ? delay(during * 1000) : during());
      count = await relay.daemon.waitUntil('it to move anything', () => load.done() > before && load.done() - before);
    });
    return { ...cost, count };
  } finally {
    load.stop();
  }
}

export async function withGenerator<T>(
  relay: LabNode,
  use: (generator: Generator, target: FullTarget) => Promise<T>,
  recordBytes?: number,
): Promise<T> {
  const generator = await Generator.start(undefined, recordBytes);
  try {
    return await Promise.race([use(generator, targetOf(relay)), generator.failed]);
  } finally {
    generator.close();
  }
}
