import { setTimeout as delay } from 'node:timers/promises';
import { type Contender, nodeSpecOf, ownerOf } from '../contenders/contender.ts';
import { type Needs, requireSupport, unlessRefused } from '../contenders/support.ts';
import type { LabNode } from '../lab-node.ts';
import { Generator } from '../load/generator.ts';
import { type FullTarget, targetOf } from '../load/identities.ts';
import type { Load } from '../load/patterns.ts';
import { Network, type RelaySpec } from '../network.ts';
import { type CpuUse, startCpuClock } from '../usage.ts';
import type { Setting, Values } from './workload.ts';

const PROBE = new URL('../../../../dist/main/lab/bench/pause-probe.js', import.meta.url).href;
/** No new consensus arrives during a sample. */
const VOTING_INTERVAL_SECONDS = 1800;
const LEAD_IN_MS = 500;

interface Cost {
  readonly cpu: CpuUse;
  readonly seconds: number;
  readonly pauseMs: number | undefined;
  /** The share of the time in which this process, which makes the load and shapes the links, had work to do. */
  readonly generatorBusy: number;
}

export function specOf(contender: Contender, extra: Partial<RelaySpec> = {}): RelaySpec {
  return {
    ...extra,
    ...nodeSpecOf(contender, ['ProtocolWarnings 0'], extra.torrc ?? []),
    isObserved: false,
    nodeFlags: ['--import', PROBE, ...(contender.nodeFlags ?? [])],
  };
}

/** Every contender runs at once, each as its own process. Those that are not being sampled are idle. */
export function startArena(
  setting: Setting,
  { needs, ...role }: Partial<RelaySpec> & { needs?: Needs } = {},
  others: Record<string, RelaySpec> = {},
): Promise<Network> {
  const own = setting.contenders.map((contender) => [contender.nickname, specOf(contender, role)]);
  return startRelays(setting, { ...others, ...Object.fromEntries(own) }, needs);
}

/** Puts each relay behind the setting's line. Throws Unsupported if a contender's relay lacks what is needed. */
export async function startRelays(
  { lab, contenders, line }: Setting,
  specs: Record<string, RelaySpec>,
  needs: Needs = {},
): Promise<Network> {
  const relays = Object.fromEntries(Object.entries(specs).map(([name, spec]) => [name, { ...spec, line }]));
  const starting = Network.start(lab, { relays, authority: 'ramson', votingIntervalSeconds: VOTING_INTERVAL_SECONDS });
  const network = await unlessRefused(contenders, starting);
  for (const [name, { isExit }] of Object.entries(specs)) {
    const owner = ownerOf(name, contenders);
    if (owner) requireSupport(owner, network.descriptorOf(name), { ...needs, isExit });
  }
  return network;
}

/** What `work` costs the node. */
export async function costOf({ daemon }: LabNode, work: () => Promise<unknown>): Promise<Cost> {
  const from = daemon.log.length;
  if (daemon.isOurs) daemon.signal('SIGURG');
  const [cpuUsed, startMs, loop] = [startCpuClock(daemon.pid), performance.now(), performance.eventLoopUtilization()];
  const ended = daemon.exited.then((how) => Promise.reject(daemon.failure(`ended (${how}) under load`)));
  await Promise.race([work(), ended]);
  const generatorBusy = performance.eventLoopUtilization(loop).utilization;
  const cost = { cpu: cpuUsed(), seconds: (performance.now() - startMs) / 1000, generatorBusy };
  if (!daemon.isOurs) return { ...cost, pauseMs: undefined };
  daemon.signal('SIGURG');
  return { ...cost, pauseMs: Number((await daemon.waitForLog(/^longest pause: /, { from })).split(': ')[1]) };
}

/** A sample's values for the main thread's pause, and for telling which side was the bottleneck. */
export function loadValues({ cpu, seconds, pauseMs, generatorBusy }: Cost): Values {
  return { pause: pauseMs, generatorBusy, relayBusy: cpu.busiestThread / seconds };
}

/** Measures a load once it is under way, for that long or while `during` runs, and then stops it. */
export async function costOfLoad(
  relay: LabNode,
  load: Load,
  during: number | (() => Promise<unknown>),
): Promise<Cost & { count: number }> {
  let count = 0;
  try {
    await relay.daemon.waitUntil('the load to be under way', () => load.done() > (load.leadIn ?? 0));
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
  { line }: Setting,
  relay: LabNode,
  use: (generator: Generator, target: FullTarget) => Promise<T>,
  recordBytes?: number,
): Promise<T> {
  const generator = await Generator.start(undefined, recordBytes, line);
  try {
    return await Promise.race([use(generator, targetOf(relay)), generator.failed]);
  } finally {
    generator.close();
  }
}
