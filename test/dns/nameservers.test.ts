import { appendFileSync, writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { statusEvents } from '../../src/main/operator/control/events/status-events.ts';
import { MINUTE_MS } from '../../src/shared/util/time.ts';
import { ADDRESS, ANSWERS_ALL, exitUsing, exitWith, mockServer, namesOf, until } from './dns-world.ts';

const FAILING = [
  ['REFUSED', { rcode: 5 }],
  ['SERVFAIL', { rcode: 2 }],
  ['NOTIMP', { rcode: 4 }],
  ['FORMERR', { rcode: 1 }],
];
const upOf = ({ nameservers }) => nameservers.servers.map(({ isUp }) => isUp);

async function twoServers(firstEntry) {
  const [first, second] = [await mockServer({ '*': firstEntry }), await mockServer(ANSWERS_ALL)];
  return { ...exitUsing(first.line + second.line), first, second };
}

describe('of two nameservers', () => {
  test('each takes a part of the load', async () => {
    const { addressOf, first, second } = await twoServers({ A: ADDRESS });
    await Promise.all(namesOf(200).map((name) => addressOf(name)));
    expect(first.queries.length + second.queries.length).toBe(200);
    expect(Math.min(first.queries.length, second.queries.length)).toBeGreaterThan(50);
  });

  test.each(FAILING)('one that answers %s costs no name, and is left, probed and used again', async (code, entry) => {
    const { addressOf, first, resolver, logged, clock } = await twoServers(entry);
    const news = [];
    resolver.nameservers.news.on((each) => news.push(each));
    for (const name of namesOf(60)) expect(await addressOf(name)).toBe(ADDRESS);
    expect(new Set(first.queries).size).toBe(3);
    expect(resolver.nameservers.servers[0]).toMatchObject({ isUp: false, failures: 3 });
    expect(logged(/warn/)).toEqual([expect.stringContaining(`:${first.port} has failed: it answers ${code}`)]);

    clock.advance(10_000);
    await until(() => resolver.nameservers.servers[0].failures === 4);
    expect([first.queries.at(-1), upOf(resolver)]).toEqual(['NS ', [false, true]]);
    first.zone['*'] = { A: ADDRESS };
    clock.advance(20_000);
    await until(() => upOf(resolver)[0]);
    expect(logged(/is back up/)).toHaveLength(1);
    expect(news.map(({ failure }) => failure)).toEqual([`it answers ${code}`, undefined]);
    await Promise.all(namesOf(60, 'later').map((name) => addressOf(name)));
    expect(first.queries.some((query) => query.endsWith('.later'))).toBe(true);
  });

  test('one that is silent costs a time-out and no name', async () => {
    const { addressOf, first, second, resolver, clock } = await twoServers({ silent: true });
    const answers = Promise.all(namesOf(60).map((name) => addressOf(name)));
    await until(() => first.queries.length + resolver.counts.outcomes.success === 60);
    clock.advance(1000);
    expect(new Set(await answers)).toEqual(new Set([ADDRESS]));
    expect([second.queries.length, upOf(resolver)]).toEqual([60, [false, true]]);
  });

  test('one whose port is closed costs not even a time-out', async () => {
    const server = await mockServer(ANSWERS_ALL);
    const { addressOf, logged } = exitUsing(`nameserver 127.0.0.2:${server.port}\n${server.line}`);
    for (const name of namesOf(60)) expect(await addressOf(name)).toBe(ADDRESS);
    expect(logged(/has failed: it cannot be reached \(ECONNREFUSED\)/)).toHaveLength(1);
  });

  test('one that does not recurse is not taken to say that names are empty', async () => {
    const { addressOf, first, logged } = await twoServers({});
    first.distort = (reply) => [reply.fill(0, 3, 4)];
    for (const name of namesOf(60)) expect(await addressOf(name)).toBe(ADDRESS);
    expect(logged(/does not recurse/)).toHaveLength(1);
  });

  test('neither is left because a client asks for names that fail everywhere', async () => {
    const { addressOf, first, second, resolver, logged } = await twoServers({ rcode: 2 });
    for (const { zone } of [first, second]) Object.assign(zone, { '*': { rcode: 2 }, '': {} });
    for (const name of namesOf(100)) expect(await addressOf(name)).toBe('transient');
    expect(upOf(resolver)).toEqual([true, true]);
    expect(logged(/warn/)).toEqual([expect.stringContaining('The last 100 DNS queries all failed (serverfailed)')]);
  });
});

describe('the only nameserver', () => {
  test('is reported when dead, and never given up', async () => {
    const { addressOf, server, clock, logged, resolver } = await exitWith({ '*': { silent: true } });
    const answers = Promise.all(namesOf(25).map((name) => addressOf(name)));
    await clock.advanceAsync(3000);
    expect(new Set(await answers)).toEqual(new Set(['transient']));
    expect(resolver.counts.outcomes.tor_timeout).toBe(25);
    expect(logged(/warn.*All nameservers have failed.*does not answer/)).toHaveLength(1);
    server.zone['*'] = { A: ADDRESS };
    expect(await addressOf('next.test')).toBe(ADDRESS);
    expect(logged(/answering again/)).toHaveLength(1);
  });

  test('is reported to controllers in the words of tor', async () => {
    const { addressOf, server, resolver } = await exitWith({ '*': { rcode: 5 } });
    const events = [];
    const { news } = resolver.nameservers;
    const on = (signal, tell) => signal === news && signal.on((value) => events.push(...tell(value).filter(Boolean)));
    const others = {
      accounting: { hibernation: {} },
      address: { orPort() {} },
      life: { reachability: {}, publisher: {} },
    };
    statusEvents({ relay: { ...others, resolver } }).STATUS_SERVER({ on });
    for (const name of namesOf(10)) await addressOf(name);
    await until(() => events.length > 0);
    server.zone['*'] = { A: ADDRESS };
    await addressOf('next.test');
    const status = `NOTICE NAMESERVER_STATUS NS=127.0.0.1:${server.port} STATUS=`;
    expect(events).toEqual([`${status}DOWN ERR="it answers REFUSED"`, 'WARN NAMESERVER_ALL_DOWN', `${status}UP`]);
  });

  test('is asked as often and as patiently as the consensus says', async () => {
    const { addressOf, server, clock, vote, resolver } = await exitWith({ '*': { silent: true } });
    vote({ exit_dns_timeout: 5000, exit_dns_num_attempts: 3 });
    const answer = addressOf('slow.test');
    for (const count of [1, 2, 3]) {
      await until(() => server.queries.length === count);
      expect(resolver.counts.outcomes.tor_timeout).toBe(0);
      clock.advance(5000);
    }
    expect([await answer, server.queries.length]).toEqual(['transient', 3]);
  });

  test('may answer the first message after the second has been sent', async () => {
    const { addressOf, server, clock } = await exitWith(ANSWERS_ALL);
    const held = [];
    server.distort = (reply) => held.push(reply) && [];
    const answer = addressOf('slow.test');
    await until(() => held.length === 1);
    clock.advance(1000);
    await until(() => held.length === 2);
    server.send(held[0], server.seen[0].port);
    expect(await answer).toBe(ADDRESS);
  });
});

describe('resolv.conf', () => {
  test('is read again when it changes, and kept while it is being rewritten', async () => {
    const [old, next] = [await mockServer(ANSWERS_ALL), await mockServer({ '*': { A: '192.0.2.2' } })];
    const { addressOf, resolvConf, clock } = exitUsing(old.line);
    writeFileSync(resolvConf, '');
    clock.advance(MINUTE_MS);
    expect(await addressOf('a.test')).toBe(ADDRESS);
    writeFileSync(resolvConf, next.line);
    clock.advance(MINUTE_MS);
    expect(await addressOf('a.test')).toBe('192.0.2.2');
  });

  test('can ask for TCP, and for no IPv6', async () => {
    const { addressOf, server, reload } = await exitWith(ANSWERS_ALL);
    appendFileSync(server.resolvConf, 'options use-vc no-aaaa\n');
    reload({ IPv6Exit: true });
    expect(new Set(await Promise.all(namesOf(50).map((name) => addressOf(name))))).toEqual(new Set([ADDRESS]));
    expect(server.seen.map(({ isTcp }) => isTcp)).toEqual(Array(50).fill(true));
    expect(new Set(server.seen.map(({ port }) => port)).size).toBe(4);
  });
});
