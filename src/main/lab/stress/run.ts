import { setMaxListeners } from 'node:events';
import { monitorEventLoopDelay } from 'node:perf_hooks';
import { setTimeout as delay } from 'node:timers/promises';
import { messageOf } from '../../../shared/errors.ts';
import type { LineShape } from '../../testnet/forwarder.ts';
import { type Contender, nodeSpecOf } from '../contenders/contender.ts';
import { requireSupport, unlessRefused } from '../contenders/support.ts';
import { Lab } from '../lab.ts';
import type { LabNode } from '../lab-node.ts';
import { targetOf } from '../load/identities.ts';
import { Network } from '../network.ts';
import { describeIfBusy, FLAT_OUT, startHostMeter } from '../report/host.ts';
import { within } from '../wait.ts';
import { Bystander } from './bystander.ts';
import { ENDED_STREAMS, IDLE_CIRCUITS, IDLE_LINKS, RESTED_LINKS, WAITING_EXTENDS } from './capacity-scenarios.ts';
import { COLLIDING_IDS, COSTLY_CERTS, PADDING_FLOOD } from './cost-scenarios.ts';
import { DIRECTORY_READERS, HSDIR_FLOOD } from './directory-scenarios.ts';
import { CONFLUX_REORDER, STALLED_DESTINATION, STALLED_EXIT } from './exit-scenarios.ts';
import { STALLED_GUARD } from './guard-scenario.ts';
import { CIRCUIT_CHURN, CONNECTION_FLOOD, HANDSHAKE_FLOOD, UNFINISHED_HANDSHAKES } from './link-scenarios.ts';
import { MIB, mebibytes, type Scenario, type Stage } from './scenario.ts';
import { BUSY_LINKS, GREEDY_DOWNLOADS, UNANSWERED_NAMES } from './share-scenarios.ts';
import { HELD_UP_SECONDS, isBack, RETURN_SECONDS, type Result, WAIT_SECONDS } from './verdict.ts';
import { Watch } from './watch.ts';

export const SCENARIOS: readonly Scenario[] = [
  STALLED_GUARD,
  STALLED_EXIT,
  STALLED_DESTINATION,
  HANDSHAKE_FLOOD,
  CONNECTION_FLOOD,
  UNFINISHED_HANDSHAKES,
  CIRCUIT_CHURN,
  DIRECTORY_READERS,
  HSDIR_FLOOD,
  CONFLUX_REORDER,
  RESTED_LINKS,
  IDLE_LINKS,
  IDLE_CIRCUITS,
  ENDED_STREAMS,
  GREEDY_DOWNLOADS,
  BUSY_LINKS,
  COSTLY_CERTS,
  PADDING_FLOOD,
  UNANSWERED_NAMES,
  WAITING_EXTENDS,
  COLLIDING_IDS,
];

/** No new consensus arrives during a run. */
const VOTING_INTERVAL_SECONDS = 1800;
const RELAY_TORRC = ['ProtocolWarnings 0', 'RefuseUnknownExits 0', 'DirCache 1'];
const PATIENCE_MS = 30_000;
/** Setting up a load takes at most this many crossings of a line, one after another. */
const CROSSINGS = 2000;
const POLL_MS = 100;

export interface Trial {
  readonly scenario: Scenario;
  readonly contender: Contender;
  readonly limitMiB: number;
  readonly round: number;
  readonly line: LineShape | undefined;
}

export interface Pace {
  /** Start-up's garbage and idle workers must have gone, or they would flatter the growth. */
  readonly settleSeconds: number;
  readonly loadSeconds: number;
  /** Runs one start or load at a time, so that each has the processor to itself while other relays wait. */
  inTurn<T>(load: () => Promise<T>): Promise<T>;
  progress(line: string): void;
  /** For the report too. */
  notice(line: string): void;
}

/** Starts a relay on a network of its own, loads it, and watches its memory until that is back. */
export async function runTrial(trial: Trial, pace: Pace): Promise<Result> {
  const { scenario, contender, limitMiB, round } = trial;
  const lab = new Lab();
  try {
    // Making keys beside another relay's load would show in that relay's waits.
    const [bystander, { relay, protocols }] = await pace.inTurn(() => {
      const starting = lab.own(new Bystander());
      return Promise.all([starting.ready.then(() => starting), startRelay(lab, trial)]);
    });
    await delay(pace.settleSeconds * 1000);
    const { watch, ...outcome } = await pace.inTurn(async () => {
      const watch = lab.own(await Watch.start(relay));
      const idle = watch.sample();
      pace.progress(`loading, from ${mebibytes(idle.rss)}`);
      const doubtsOf = startDoubting(trial, pace);
      const loaded = await applyLoad(trial, relay, protocols, bystander, pace.loadSeconds);
      return { watch, idle, ...loaded, doubts: doubtsOf(loaded.wasCutShort) };
    });
    const loadSeconds = watch.seconds;
    pace.progress(`${outcome.load}; peak ${mebibytes(watch.peakRss)}; waiting for memory to return`);
    // What it has kept is read after the same rest as its idle size was, however soon it is back.
    const [soonest, latest] = [loadSeconds + pace.settleSeconds, loadSeconds + RETURN_SECONDS - POLL_MS / 1000];
    let after = watch.sample();
    while ((!isBack(outcome.idle, after) || watch.seconds < soonest) && watch.seconds < latest) {
      await delay(POLL_MS);
      after = watch.samples.at(-1) ?? after;
    }
    const { peakRss, shedBytes, samples } = watch;
    const bugs = relay.daemon.log.filter((line) => /\bBug: /.test(line)).slice(0, 3);
    const bounds = {
      limitMiB,
      connectionsMiB: connectionsMiBOf(trial) ?? watch.connectionsLimit / MIB,
      hasConnectionsBudget: hasConnectionsBudget(contender),
      allowedWaitSeconds: allowedWaitOf(scenario),
    };
    const figures = { loadSeconds, peakRss, shedBytes, after, bugs, samples };
    return { scenario: scenario.name, program: contender.name, round, ...bounds, ...outcome, ...figures };
  } finally {
    await lab.close();
  }
}

/** Returns a function to call at the load's end. */
function startDoubting({ line }: Trial, { notice }: Pace): (wasCutShort: boolean) => Result['doubts'] {
  const [hostUse, loop, pauses] = [startHostMeter(), performance.eventLoopUtilization(), monitorEventLoopDelay()];
  pauses.enable();
  return (wasCutShort) => {
    pauses.disable();
    const busy = describeIfBusy([hostUse()]);
    const wasFlatOut = performance.eventLoopUtilization(loop).utilization >= FLAT_OUT;
    // This process also shapes the links, so its pauses are in the bystander's waits.
    const heldUpLine = line !== undefined && pauses.max / 1e9 > HELD_UP_SECONDS;
    const cause = busy ? 'busy host' : 'generator was the bottleneck';
    const doubts: Result['doubts'] = {
      ...((busy || heldUpLine) && { waits: cause }),
      ...(wasCutShort && wasFlatOut && { sizes: cause }),
    };
    if (doubts.waits) notice(`${busy ?? 'the generator held up the shaped links'}. Long waits are not judged.`);
    if (doubts.sizes) notice('the generator was the bottleneck, and its time ran out. The peak may be too low.');
    return doubts;
  };
}

function hasConnectionsBudget({ program, lacksConnectionsBudget }: Contender): boolean {
  return program === 'ramson' && !lacksConnectionsBudget;
}

function allowedWaitOf({ isRateLimited }: Scenario): number {
  return isRateLimited ? WAIT_SECONDS.atRateLimit : WAIT_SECONDS.usual;
}

/** A host's default is far more than any load here could fill, so most scenarios set their own. */
function connectionsMiBOf({ scenario, limitMiB }: Trial): number | undefined {
  const { connectionsMiB = Math.ceil(limitMiB / 2) } = scenario;
  return connectionsMiB === 'default' ? undefined : connectionsMiB;
}

async function startRelay(lab: Lab, trial: Trial): Promise<{ relay: LabNode; protocols: string }> {
  const { scenario, contender, limitMiB, line } = trial;
  const { nickname } = contender;
  const torrc = [`MaxMemInQueues ${limitMiB} MB`, ...(scenario.torrc ?? []), ...((await scenario.setUp?.(lab)) ?? [])];
  const connectionsMiB = connectionsMiBOf(trial);
  if (hasConnectionsBudget(contender) && connectionsMiB) torrc.push(`MaxMemInConnections ${connectionsMiB} MB`);
  const starting = Network.start(lab, {
    relays: { [nickname]: { ...nodeSpecOf(contender, RELAY_TORRC, torrc), isExit: true, isObserved: true, line } },
    authority: 'ramson',
    votingIntervalSeconds: VOTING_INTERVAL_SECONDS,
  });
  const network = await unlessRefused([contender], starting);
  const descriptor = network.descriptorOf(nickname);
  // The bystander uses it as an exit and as a directory.
  requireSupport(contender, descriptor, { protocols: scenario.protocols, isExit: true, isDirectoryCache: true });
  return { relay: network.node(nickname), protocols: descriptor.protocols };
}

async function applyLoad(
  { scenario, limitMiB, line }: Trial,
  relay: LabNode,
  protocols: string,
  bystander: Bystander,
  seconds: number,
) {
  const patienceMs = PATIENCE_MS + CROSSINGS * (line?.delayMs ?? 0);
  const owned: { close(): unknown }[] = [bystander];
  const timeUp = new AbortController();
  setMaxListeners(0, timeUp.signal);
  const stage: Stage = {
    own(thing) {
      owned.push(thing);
      return thing;
    },
    relay: targetOf(relay, protocols),
    line,
    pid: relay.daemon.pid,
    limitBytes: limitMiB * MIB,
    timeUp: timeUp.signal,
  };
  let timer: NodeJS.Timeout | undefined;
  try {
    const plan = await within(patienceMs, 'setting up', scenario.prepare(stage));
    // Often enough to meet any wait that counts, and at a rate limit well under a fair share.
    const pingGapMs = (1000 * allowedWaitOf(scenario)) / 5;
    await within(patienceMs, 'setting up the bystander', bystander.begin(stage.relay, pingGapMs, protocols));
    timer = setTimeout(() => timeUp.abort(), seconds * 1000);
    const report = await within(seconds * 1000 + patienceMs, 'the load', plan.press());
    const wasCutShort = timeUp.signal.aborted;
    clearTimeout(timer);
    // This takes 2 s at the least, in which the relay also reads all that was sent.
    const service = await bystander.finish();
    const { load, isUnfair = false } = typeof report === 'string' ? { load: report } : report();
    const download = await within(patienceMs, 'the download', plan.download.finish()).then(
      (bytes) => ({ bytes }),
      (error) => ({ failure: messageOf(error) }),
    );
    return { load, isUnfair, wasCutShort, download, ...service };
  } finally {
    clearTimeout(timer);
    timeUp.abort();
    for (const thing of owned) thing.close();
  }
}
