import { readFileSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { Lab } from '../../src/main/lab/lab.ts';
import { targetOf } from '../../src/main/lab/load/identities.ts';
import { Network } from '../../src/main/lab/network.ts';
import { Bystander } from '../../src/main/lab/stress/bystander.ts';
import { collidingIds } from '../../src/main/lab/stress/cost-scenarios.ts';
import { misses, unjudged } from '../../src/main/lab/stress/verdict.ts';
import { ramson, scratch } from '../config/helpers.ts';

const MIB = 2 ** 20;

test('`ramson stress` makes a guard shed, and reports that it met the targets', { timeout: 150_000 }, () => {
  const path = scratch();
  const flags = ['--limits=64', '--settle=0', '--no-compare', '--out', path()];
  const { status, stdout, stderr } = ramson(['stress', 'stalled-guard', ...flags]);
  expect(stdout, stderr).toMatch(/stalled-guard +\| 64 \+ 32 .* intact +\| (\d+) of \1 +\| [\d.]+ s/);
  const [result] = JSON.parse(readFileSync(path('stress.json'), 'utf8')).results;
  // A wait says nothing on a host that is running other tests.
  expect([...result.misses, ...result.unjudged.filter((target) => target === 'wait')], stderr).toEqual(
    result.quiet.longestSeconds > 0.1 ? ['wait'] : [],
  );
  expect(status).toBe(result.misses.length);
  expect(result.newClients.served).toBeGreaterThanOrEqual(5);
  expect(result.shedBytes).toBeGreaterThan(10 * MIB);
  expect(result.download.bytes).toBeGreaterThan(0);
  expect(readFileSync(path('stress.svg'), 'utf8').match(/<polyline/g)).toHaveLength(2);
});

test('the bystander notices a relay that stands still, and one that has gone', { timeout: 150_000 }, async () => {
  const lab = new Lab();
  onTestFinished(() => lab.close());
  const bystander = lab.own(new Bystander());
  const relays = { relay: { program: 'ramson', isExit: true, torrc: ['RefuseUnknownExits 0'] } };
  const [network] = await Promise.all([Network.start(lab, { relays, authority: 'ramson' }), bystander.ready]);
  const relay = network.node('relay');
  await bystander.begin(targetOf(relay), 1);
  relay.daemon.signal('SIGSTOP');
  await delay(1500);
  await relay.daemon.stop('SIGKILL');
  const { quiet, newClients } = await bystander.finish();
  expect(quiet.longestSeconds).toBeGreaterThan(0.1);
  expect(quiet.failure).toMatch(/ended/);
  expect(newClients.tried - newClients.served).toBeGreaterThanOrEqual(4);
});

test("the colliding ids are an initiator's, all differ, and fall in one bucket of V8's", () => {
  const bucket = (id) => {
    let hash = ~id + (id << 15);
    hash ^= hash >>> 12;
    hash += hash << 2;
    hash ^= hash >>> 4;
    hash = Math.imul(hash, 2057);
    return (hash ^ (hash >>> 16)) & 0x3fff;
  };
  const ids = collidingIds(30_000);
  expect([new Set(ids).size, ids.every((id) => id < 0), [...new Set(ids.map(bucket))]]).toEqual([30_000, true, [0]]);
});

test.each([
  [['--link-threads', 'some'], /from 0 to 16/],
  [['no-such'], /not one of: stalled-guard/],
  [['--limits', '64,8'], /from 64 to 8192/],
])('`ramson stress` refuses %j', (args, message) => {
  expect(ramson(['stress', ...args])).toMatchObject({ status: 1, stderr: expect.stringMatching(message) });
});

const idle = { rss: 80 * MIB, accounted: 0, cached: 0 };
const good = {
  scenario: 'one',
  program: 'ramson',
  limitMiB: 64,
  connectionsMiB: 36,
  allowedWaitSeconds: 0.1,
  idle,
  peakRss: 200 * MIB,
  after: idle,
  download: { bytes: 1 },
  newClients: { tried: 5, served: 5 },
  quiet: { longestSeconds: 0.1 },
  bugs: [],
  doubts: {},
};

test.each([
  [{}, []],
  [{ peakRss: 201 * MIB }, ['peak']],
  [{ after: { ...idle, rss: 113 * MIB } }, ['return']],
  [{ after: { ...idle, accounted: 1 } }, ['return']],
  [{ after: { rss: 160 * MIB, accounted: 50 * MIB, cached: 50 * MIB } }, []],
  [{ download: { failure: 'ended' } }, ['download']],
  [{ newClients: { tried: 5, served: 4 } }, ['new client']],
  [{ quiet: { longestSeconds: 0.11 } }, ['wait']],
  [{ quiet: { longestSeconds: 0.5 }, allowedWaitSeconds: 0.5 }, []],
  [{ quiet: { longestSeconds: 0, failure: 'ended' } }, ['wait']],
  [{ isUnfair: true }, ['fairness']],
  [{ bugs: ['Bug: ...'] }, ['no bug']],
])('a result with %j misses %j', (change, missed) => {
  expect(misses({ ...good, ...change })).toEqual(missed);
});

test.each([
  [{ quiet: { longestSeconds: 2 }, doubts: { waits: 'busy host' } }, [], ['wait']],
  [{ doubts: { waits: 'busy host' } }, [], []],
  [{ quiet: { longestSeconds: 2, failure: 'ended' }, doubts: { waits: 'busy host' } }, ['wait'], []],
  [{ quiet: { longestSeconds: 0.25, ownPauseSeconds: 0.2 } }, [], ['wait']],
  [{ quiet: { longestSeconds: 0.35, ownPauseSeconds: 0.2 } }, ['wait'], []],
  [{ quiet: { longestSeconds: 0.11, ownPauseSeconds: 0.02 } }, ['wait'], []],
  [{ doubts: { sizes: 'generator was the bottleneck' } }, [], ['peak']],
  [{ peakRss: 201 * MIB, doubts: { sizes: 'generator was the bottleneck' } }, ['peak'], []],
])('a result with %j misses %j, and %j is not judged', (change, missed, open) => {
  expect([misses({ ...good, ...change }), unjudged({ ...good, ...change })]).toEqual([missed, open]);
});

test.each([
  [{ quiet: { longestSeconds: 0.15 } }, []],
  [{ quiet: { longestSeconds: 0.14 } }, ['wait']],
  [{ quiet: { longestSeconds: 9, failure: 'ended' } }, ['wait']],
  [{ quiet: { longestSeconds: 9 }, scenario: 'another' }, ['wait']],
  [{ quiet: { longestSeconds: 9 }, limitMiB: 512 }, ['wait']],
])("a wait of 0.3 s beside C tor's %j misses %j", (tor, missed) => {
  const ours = { ...good, quiet: { longestSeconds: 0.3 } };
  expect(misses(ours, [ours, { ...good, program: 'tor', ...tor }])).toEqual(missed);
});
