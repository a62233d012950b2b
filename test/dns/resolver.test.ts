import { appendFileSync } from 'node:fs';
import { describe, expect, test, vi } from 'vitest';
import { ExitResolver } from '../../src/main/relay/dns/exit-resolver.ts';
import { HOUR_MS, MINUTE_MS } from '../../src/shared/util/time.ts';
import { relayWorld } from '../relay/relay-world.ts';
import { exitWith } from './dns-world.ts';

/** Stops as the check begins, so that its queries do not time out. */
function runUntilCheck(clock, resolver) {
  const [before, endMs] = [resolver.counts.queries, clock.monotonicMs() + HOUR_MS];
  while (resolver.counts.queries === before && clock.monotonicMs() <= endMs) clock.advance(500);
}

describe('the exit resolver', () => {
  test('asks for IPv6 addresses only under IPv6Exit', async () => {
    const { resolver, reload, server } = await exitWith({ 'a.test': { A: '192.0.2.7', AAAA: '2001:db8::7' } });
    expect(await resolver.resolve('A.test')).toEqual({ ipv4: '192.0.2.7', ttl: expect.any(Number) });
    expect(server.queries).toEqual(['A a.test']);
    reload({ IPv6Exit: true });
    expect(await resolver.resolve('a.test')).toMatchObject({ ipv4: '192.0.2.7', ipv6: '2001:db8::7' });
  });

  test('looks addresses up in reverse, never in the hosts file', async () => {
    const { resolver } = await exitWith({
      '7.2.0.192.in-addr.arpa': { PTR: 'four.test' },
      [`7.${'0.'.repeat(23)}8.b.d.0.1.0.0.2.ip6.arpa`]: { PTR: 'six.test' },
    });
    expect(await resolver.reverse('192.0.2.7')).toMatchObject({ name: 'four.test' });
    expect(await resolver.reverse('2001:db8::7')).toMatchObject({ name: 'six.test' });
    expect(await resolver.reverse('127.0.0.1')).toBe('permanent');
  });

  test('joins lookups, and asks again only when the clipped TTL has passed', async () => {
    const { resolver, server, clock, memory } = await exitWith({
      'short.test': { A: '192.0.2.1', ttl: 299 },
      'long.test': { A: '192.0.2.2', ttl: 300 },
    });
    const both = () => Promise.all(['short.test', 'SHORT.test', 'long.test'].map((name) => resolver.resolve(name)));
    const [short, joined, long] = await both();
    expect(joined).toBe(short);
    expect(Math.abs(short.ttl - 300)).toBeLessThanOrEqual(240);
    expect(Math.abs(long.ttl - 3600)).toBeLessThanOrEqual(240);
    clock.advance(10 * MINUTE_MS);
    expect((await both())[2]).toEqual(long);
    expect(server.queries).toEqual(['A short.test', 'A long.test', 'A short.test']);
    expect(memory.accounts.dns.bytes).toBeGreaterThan(0);
    clock.advance(2 * HOUR_MS);
    expect(memory.accounts.dns.bytes).toBe(0);
  });

  test('tells permanent failures from passing ones, and counts them', async () => {
    const { resolver, server } = await exitWith({ 'sick.test': { rcode: 2 }, 'empty.test': {} });
    expect(await resolver.resolve('none.test')).toBe('permanent');
    expect(await resolver.resolve('empty.test')).toBe('permanent');
    expect(await resolver.resolve('sick.test')).toBe('transient');
    server.zone['sick.test'] = { A: '192.0.2.1' };
    expect(await resolver.resolve('sick.test')).toMatchObject({ ipv4: '192.0.2.1' });
    expect(resolver.counts).toMatchObject({
      queries: 4,
      outcomes: { notexist: 1, nodata: 1, serverfailed: 1, success: 1 },
    });
  });

  test('sends no query for an address or a malformed name', async () => {
    const { resolver, server } = await exitWith({ '*': { A: '192.0.2.1' } });
    expect(await resolver.resolve('[2001:DB8::1]')).toMatchObject({ ipv6: '2001:db8::1' });
    for (const name of ['', 'a..b', 'a b', 'a@b', 'a\0b', 'é.test', 'a.test\n', 'x'.repeat(64), 'a.'.repeat(200)]) {
      expect(await resolver.resolve(name), name).toBe('permanent');
    }
    expect(server.queries).toEqual([]);
  });

  test('uses search domains only when told to', async () => {
    const { resolver, server, reload } = await exitWith({ 'www.example.test': { A: '192.0.2.1' } });
    appendFileSync(server.resolvConf, 'search other.test example.test\n');
    reload({});
    expect(await resolver.resolve('www')).toBe('permanent');
    reload({ ServerDNSSearchDomains: true });
    expect(await resolver.resolve('www')).toMatchObject({ ipv4: '192.0.2.1' });
  });

  test('treats the answer to made-up names as "not found"', async () => {
    const zone = { '*': { A: '192.0.2.66' }, 'real.test': { A: '192.0.2.1' } };
    const { resolver, clock } = await exitWith(zone, 'ServerDNSTestAddresses real.test');
    runUntilCheck(clock, resolver);
    await vi.waitUntil(() => resolver.hijacking.current.forged.size > 0, 20_000);
    expect(resolver.hijacking.current.useless).toBe(false);
    expect(await resolver.resolve('typo.test')).toBe('permanent');
    expect(await resolver.resolve('real.test')).toMatchObject({ ipv4: '192.0.2.1' });
  });

  test('calls DNS useless while real names are redirected too', async () => {
    const { resolver, clock, server } = await exitWith({ '*': { A: '192.0.2.66' } }, '');
    runUntilCheck(clock, resolver);
    await vi.waitUntil(() => resolver.hijacking.current.useless, 20_000);
    delete server.zone['*'];
    runUntilCheck(clock, resolver);
    await vi.waitUntil(() => !resolver.hijacking.current.useless, 20_000);
    expect(resolver.hijacking.current.forged.size).toBe(0);
  });

  test('a relay that is no exit sends no queries of its own', async () => {
    const { resolver, clock } = await exitWith({}, '', false);
    await clock.advanceAsync(3 * MINUTE_MS);
    expect(resolver.counts.queries).toBe(0);
  });

  test('a missing resolv.conf stops start-up only without ServerDNSAllowBrokenConfig', () => {
    const torrc = 'ServerDNSResolvConfFile /nonexistent/resolv.conf\n';
    const strict = relayWorld(`${torrc}ServerDNSAllowBrokenConfig 0`);
    expect(() => new ExitResolver({ ...strict, isExit: () => false })).toThrow(/Could not read your DNS config/);
    const lenient = relayWorld(torrc);
    new ExitResolver({ ...lenient, isExit: () => false }).close();
    expect(lenient.logged(/Could not read your DNS config/)).toHaveLength(1);
  });
});
