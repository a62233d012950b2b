import { describe, expect, test } from 'vitest';
import { connectUdp } from '../../src/main/relay/dns/connections.ts';
import { DnsCache } from '../../src/main/relay/dns/dns-cache.ts';
import { Lookups } from '../../src/main/relay/dns/lookups.ts';
import { SocketPool } from '../../src/main/relay/dns/socket-pool.ts';
import { relayWorld } from '../relay/relay-world.ts';
import { ADDRESS, exitWith, namesOf, until } from './dns-world.ts';

const MODEST = [1, 1];
/** Who asks the greedy peer's nth question. */
const GREEDY = [
  ['one circuit on the same link', () => [1, 2]],
  ['one circuit on another link', () => [2, 2]],
  ['a circuit for each, on one link', (n) => [2, 2 + n]],
  ['many circuits on 50 links', (n) => [2 + (n % 50), 2 + (n % 1000)]],
];

function waitingRoom() {
  const { log, memory } = relayWorld();
  const lookups = new Lookups(log, memory);
  const asked = new Map();
  const wait = (name, asker) =>
    lookups.wait(name, asker, (cancelled) => {
      cancelled.on(() => asked.delete(name));
      return new Promise((answer) => asked.set(name, answer));
    });
  return { lookups, asked, wait, memory };
}

test("4,500 names that get no answer leave another circuit's 10 to be resolved, on 128 sockets", async () => {
  const zone = Object.fromEntries(namesOf(10).map((name) => [name, { A: ADDRESS }]));
  const { addressOf, server, resolver, memory, clock } = await exitWith({ ...zone, '*': { silent: true } });
  const [peer, greedy, modest] = [{}, {}, {}];
  const flood = [];
  for (const name of namesOf(4500, 'silent')) {
    flood.push(addressOf(name, { peer, circuit: greedy }));
    // The mock shares our thread, and its socket holds little.
    if (flood.length % 100 === 0) await until(() => server.seen.length === resolver.counts.queries);
  }
  expect(resolver.counts).toMatchObject({ queries: 4096, shed: 404 });
  expect(new Set(server.seen.map(({ port }) => port)).size).toBe(128);
  const answers = await Promise.all(namesOf(10).map((name) => addressOf(name, { peer, circuit: modest })));
  expect(answers).toEqual(Array(10).fill(ADDRESS));
  expect(resolver.counts.outcomes.cancel).toBe(10);
  resolver.close();
  expect(new Set(await Promise.all(flood))).toEqual(new Set(['transient']));
  expect([memory.accounts.dns.bytes, clock.pendingTimers]).toEqual([0, 0]);
});

describe('a modest circuit', () => {
  test.each(GREEDY)('loses no look-up beside %s, whether it came first or last', async (_, greedy) => {
    const { asked, wait } = waitingRoom();
    const ask = (names) => names.map((name) => wait(name, MODEST));
    const answers = ask(namesOf(5, 'early'));
    for (let n = 0; n < 5000; n++) {
      void wait(`${n}.silent`, greedy(n));
      if (n === 4500) answers.push(...ask(namesOf(5, 'late')));
    }
    expect(asked.size).toBe(4096);
    for (const answer of asked.values()) answer('found');
    expect(await Promise.all(answers)).toEqual(Array(10).fill('found'));
  });

  test.each([GREEDY[0], GREEDY[3]])('keeps its cached answers beside %s, within 16 MiB', (_, greedy) => {
    const { clock, memory } = relayWorld();
    const cache = new DnsCache(clock, memory.accounts.dns);
    cache.set('modest.test', 'kept', 300, 0, MODEST);
    for (let n = 0; n < 27_000; n++) cache.set(`${n}.test`, n, 300, 0, greedy(n));
    expect(memory.accounts.dns.bytes).toBeLessThanOrEqual(16 * 2 ** 20);
    expect(['modest', 26_999].map((name) => cache.get(`${name}.test`))).toEqual(['kept', 26_999]);
  });
});

test('a newcomer is served when everyone holds one look-up', () => {
  const { asked, wait } = waitingRoom();
  for (let n = 0; n < 4200; n++) {
    void wait(`${n}.test`, [n, n]);
    if (!asked.has(`${n}.test`)) expect.fail(`number ${n} was refused`);
  }
  expect(asked.size).toBe(4096);
});

test('look-ups take at most a tenth of MaxMemInQueues', () => {
  const { asked, wait, memory } = waitingRoom();
  memory.limit = 64 * 2 ** 20;
  for (let n = 0; n < 5000; n++) void wait(`${n % 400}.test`, [2, 2]);
  for (let n = 0; n < 100; n++) void wait(`${n}.later`, MODEST);
  expect(memory.accounts.dns.bytes).toBeLessThanOrEqual(memory.limit / 10);
  expect(asked.has('99.later')).toBe(true);
});

test('a circuit that joined a look-up keeps it when the one that began it pays', async () => {
  const { asked, wait } = waitingRoom();
  const flood = namesOf(4096).map((name) => wait(name, [2, 2]));
  const name = namesOf(4096).at(-1);
  const joined = wait(name, MODEST);
  void wait('another.test', [3, 3]);
  expect([await flood.at(-1), await flood.at(-2), asked.size]).toEqual(['transient', 'transient', 4096]);
  asked.get(name)('found');
  expect(await joined).toBe('found');
});

test('a circuit that asks for one name again and again pays for that itself', async () => {
  const { asked, wait, lookups, memory } = waitingRoom();
  memory.limit = 64 * 2 ** 20;
  for (let n = 0; n < 4000; n++) void wait('same.test', [1, 2]);
  const answer = wait('same.test', MODEST);
  expect(lookups.shed).toBe(4001 - 3276);
  asked.get('same.test')('found');
  expect(await answer).toBe('found');
});

test.each([
  [true, 16],
  [false, 2],
])('a busy pool keeps changing its sockets (descriptors to spare: %s), and has at most %i', (hasSpare, most) => {
  const count = { opened: 0, open: 0, most: 0 };
  const connect = () => {
    count.opened++;
    count.most = Math.max(count.most, ++count.open);
    return { send() {}, close: () => count.open-- };
  };
  const pool = new SocketPool({ reserve: { hasSpare: () => hasSpare } }, {}, connect, 16);
  const stops = [];
  for (let n = 0; n < 5000; n++) if (stops.push(pool.send(() => {}, {})) > 200) stops.shift()();
  for (const stop of stops) stop();
  expect(count).toMatchObject({ open: 0, most });
  expect(count.opened).toBeGreaterThan(10 * most);
});

test('a socket that is closed before it has connected is let go', async () => {
  const openSockets = () => process.getActiveResourcesInfo().filter((kind) => kind === 'UDPWrap').length;
  await until(() => openSockets() === 0);
  connectUdp({ host: '127.0.0.1', port: 9 }, { received() {}, failed() {} }).close();
  expect(openSockets()).toBe(1);
  await until(() => openSockets() === 0);
});
