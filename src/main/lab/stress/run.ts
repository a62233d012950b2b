import { setMaxListeners } from 'node:events';
import { setTimeout as delay } from 'node:timers/promises';
import { messageOf } from '../../../shared/errors.ts';
import type { Program } from '../daemon.ts';
import { Lab } from '../lab.ts';
import type { LabNode } from '../lab-node.ts';
import { targetOf } from '../load/identities.ts';
import { Network } from '../network.ts';
import { DIRECTORY_READERS, HSDIR_FLOOD } from './directory-scenarios.ts';
import { CONFLUX_REORDER, STALLED_DESTINATION, STALLED_EXIT } from './exit-scenarios.ts';
import { STALLED_GUARD } from './guard-scenario.ts';
import { CIRCUIT_CHURN, CONNECTION_FLOOD, HANDSHAKE_FLOOD, UNFINISHED_HANDSHAKES } from './link-scenarios.ts';
import { MIB, mebibytes, type Scenario, type Stage } from './scenario.ts';
import { isBack, RETURN_SECONDS, type Result } from './verdict.ts';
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
];

/** No new consensus arrives during a run. */
const VOTING_INTERVAL_SECONDS = 1800;
const RELAY_TORRC = ['ProtocolWarnings 0', 'RefuseUnknownExits 0', 'DirCache 1'];
/** The load stands for this long before it is taken away, so that the relay reads all that was sent. */
const HOLD_MS = 2000;
const PATIENCE_MS = 30_000;
const POLL_MS = 100;

export interface Trial {
  readonly scenario: Scenario;
  readonly program: Program;
  readonly limitMiB: number;
}

export interface Pace {
  /** Start-up's garbage and idle workers must have gone, or they would flatter the growth. */
  readonly settleSeconds: number;
  readonly loadSeconds: number;
  /** Runs one load at a time, so that each has the processor to itself while other relays wait. */
  inTurn<T>(load: () => Promise<T>): Promise<T>;
  progress(line: string): void;
}

/** Starts a relay on a network of its own, loads it, and watches its memory until that is back. */
export async function runTrial({ scenario, program, limitMiB }: Trial, pace: Pace): Promise<Result> {
  const lab = new Lab();
  try {
    const torrc = [...RELAY_TORRC, `MaxMemInQueues ${limitMiB} MB`];
    const network = await Network.start(lab, {
      relays: { stressed: { program, torrc, isExit: true, isObserved: true } },
      authority: 'ramson',
      votingIntervalSeconds: VOTING_INTERVAL_SECONDS,
    });
    const relay = network.node('stressed');
    await delay(pace.settleSeconds * 1000);
    const { watch, ...outcome } = await pace.inTurn(async () => {
      const watch = lab.own(await Watch.start(relay));
      const idle = watch.sample();
      pace.progress(`loading, from ${mebibytes(idle.rss)}`);
      return { watch, idle, ...(await applyLoad(scenario, relay, limitMiB * MIB, pace.loadSeconds)) };
    });
    const loadSeconds = watch.seconds;
    pace.progress(`${outcome.load}; peak ${mebibytes(watch.peakRss)}; waiting for memory to return`);
    let after = watch.sample();
    while (!isBack(outcome.idle, after) && watch.seconds < loadSeconds + RETURN_SECONDS - POLL_MS / 1000) {
      await delay(POLL_MS);
      after = watch.samples.at(-1) ?? after;
    }
    const { peakRss, shedBytes, samples } = watch;
    const bugs = relay.daemon.log.filter((line) => /\bBug: /.test(line)).slice(0, 3);
    const figures = { loadSeconds, peakRss, shedBytes, after, bugs, samples };
    return { scenario: scenario.name, program, limitMiB, ...outcome, ...figures };
  } finally {
    await lab.close();
  }
}

async function applyLoad(scenario: Scenario, relay: LabNode, limitBytes: number, seconds: number) {
  const owned: { close(): unknown }[] = [];
  const timeUp = new AbortController();
  setMaxListeners(0, timeUp.signal);
  const stage: Stage = {
    own(thing) {
      owned.push(thing);
      return thing;
    },
    relay: targetOf(relay),
    limitBytes,
    timeUp: timeUp.signal,
  };
  let timer: NodeJS.Timeout | undefined;
  try {
    const plan = await within(PATIENCE_MS, 'setting up', scenario.prepare(stage));
    timer = setTimeout(() => timeUp.abort(), seconds * 1000);
    const load = await within(seconds * 1000 + PATIENCE_MS, 'the load', plan.press());
    const wasCutShort = timeUp.signal.aborted;
    await delay(HOLD_MS);
    const download = await within(PATIENCE_MS, 'the download', plan.download.finish()).then(
      (bytes) => ({ bytes }),
      (error) => ({ failure: messageOf(error) }),
    );
    return { load, wasCutShort, download };
  } finally {
    clearTimeout(timer);
    timeUp.abort();
    for (const thing of owned) thing.close();
  }
}

function within<T>(limitMs: number, what: string, work: Promise<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => reject(new Error(`${what} did not end in ${limitMs / 1000} s`)), limitMs);
    work.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}
