import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { describe, expect, onTestFinished, test } from 'vitest';
import { HOUR_MS } from '../../src/shared/util/time.ts';
import { ADDRESS, ANSWERS_ALL, exitWith, namesOf, until } from './dns-world.ts';

const NAME = 'a-name-with-a-great-many-letters-in-it.example.test';
const [NAME_AT, TYPE_AT] = [13, 12 + NAME.length + 2];

/** The honest reply with another address, and whatever `change` does. */
function forged(honest, change = () => {}) {
  const copy = Buffer.from(honest).fill(66, honest.length - 1);
  change(copy);
  return copy;
}

function folded(reply) {
  const end = reply.indexOf(0, 12);
  reply.write(reply.toString('latin1', 12, end).toLowerCase(), 12, 'latin1');
  return reply;
}

const bare = (reply, flags) => Buffer.from([reply[0], reply[1], flags >> 8, flags & 255, ...Array(8).fill(0)]);

describe('queries', () => {
  test('that overlap differ in port, id and letter case, and have EDNS', async () => {
    const { addressOf, server } = await exitWith(ANSWERS_ALL);
    await Promise.all(namesOf(50, NAME).map((name) => addressOf(name)));
    const distinct = (part) => new Set(server.seen.map(part)).size;
    expect([distinct(({ port }) => port), distinct(({ name }) => name.slice(-NAME.length))]).toEqual([50, 50]);
    expect(distinct(({ id }) => id)).toBeGreaterThan(45);
    expect(distinct(({ id }) => id >> 8)).toBeGreaterThan(25);
    expect(server.seen.every(({ hasEdns }) => hasEdns)).toBe(true);
  });

  test('keep their case under ServerDNSRandomizeCase 0', async () => {
    const { addressOf, server } = await exitWith(ANSWERS_ALL, 'ServerDNSRandomizeCase 0');
    await addressOf(NAME.toUpperCase());
    expect(server.seen.map(({ name }) => name)).toEqual([NAME]);
  });
});

describe('a forged answer that comes first is ignored', () => {
  test('but a perfect one is not, so these tests can fail', async () => {
    const { addressOf, server } = await exitWith(ANSWERS_ALL);
    server.distort = (honest) => [forged(honest), honest];
    expect(await addressOf(NAME)).toBe('192.0.2.66');
  });

  test.each([
    ['another id', (honest) => forged(honest, (reply) => reply.writeUInt8(reply[1] ^ 1, 1))],
    ['another name', (honest) => forged(honest, (reply) => reply.write('z', NAME_AT))],
    ['another case', (honest) => forged(honest, (reply) => reply.writeUInt8(reply[NAME_AT] ^ 0x20, NAME_AT))],
    ['another type', (honest) => forged(honest, (reply) => reply.writeUInt16BE(28, TYPE_AT))],
    ['another class', (honest) => forged(honest, (reply) => reply.writeUInt16BE(3, TYPE_AT + 2))],
    ['no response bit', (honest) => forged(honest, (reply) => reply.writeUInt8(1, 2))],
    ['"no such name" and no question', (honest) => bare(honest, 0x8183)],
    ['"no such record" and no question', (honest) => bare(honest, 0x8180)],
    ['half a header', (honest) => honest.subarray(0, 6)],
  ])('with %s', async (_, forge) => {
    const { addressOf, server, resolver, logged } = await exitWith(ANSWERS_ALL);
    server.distort = (honest) => (server.seen.length === 1 ? [forge(honest), honest] : []);
    expect(await addressOf(NAME)).toBe(ADDRESS);
    expect([resolver.counts.strays, logged(/./)]).toEqual([1, []]);
  });

  test.each(['port', 'address'])('from another %s', async (what) => {
    const { addressOf, server } = await exitWith(ANSWERS_ALL);
    const forger = createSocket('udp4');
    onTestFinished(() => void forger.close());
    await once(what === 'port' ? forger.bind(0, '127.0.0.1') : forger.bind(server.port, '127.0.0.2'), 'listening');
    server.distort = (honest, { port }) => {
      forger.send(forged(honest), port, '127.0.0.1', () => server.send(honest, port));
      return [];
    };
    expect(await addressOf(NAME)).toBe(ADDRESS);
  });

  test('and a flood of wrong cases for one message does not turn the defence off', async () => {
    const { addressOf, server, logged } = await exitWith(ANSWERS_ALL);
    server.distort = (honest) => (server.seen.length > 1 ? [honest] : Array(20).fill(forged(honest, folded)));
    expect([await addressOf(NAME), logged(/./)]).toEqual([ADDRESS, []]);
  });
});

describe('a nameserver', () => {
  test('that folds case is served in lower case, and tried again after an hour', async () => {
    const { addressOf, server, logged, clock } = await exitWith(ANSWERS_ALL);
    server.distort = (reply) => [folded(reply)];
    expect([await addressOf(`1.${NAME}`), await addressOf(`2.${NAME}`)]).toEqual([ADDRESS, ADDRESS]);
    const wasVaried = () => server.seen.map(({ name }) => name !== name.toLowerCase());
    expect(wasVaried()).toEqual([true, true, true, false, false]);
    expect(logged(/does not keep the letter case/)).toHaveLength(1);
    clock.advance(HOUR_MS);
    await addressOf(`3.${NAME}`);
    expect(wasVaried()[5]).toBe(true);
  });

  test('that refuses EDNS is asked without', async () => {
    const { addressOf, server } = await exitWith(ANSWERS_ALL);
    server.distort = (reply, { hasEdns }) => [hasEdns ? bare(reply, 0x8001) : reply];
    expect([await addressOf('one.test'), await addressOf('two.test')]).toEqual([ADDRESS, ADDRESS]);
    expect(server.seen.map(({ hasEdns }) => hasEdns)).toEqual([true, false, false]);
  });

  test('behind a firewall that drops EDNS answers the second attempt', async () => {
    const { addressOf, server, clock } = await exitWith(ANSWERS_ALL);
    server.distort = (reply, { hasEdns }) => (hasEdns ? [] : [reply]);
    const answer = addressOf(NAME);
    await until(() => server.seen.length === 1);
    clock.advance(1000);
    expect(await answer).toBe(ADDRESS);
  });

  const cut = (reply) => forged(reply, (copy) => copy.writeUInt8(0x83, 2));
  test.each([
    ['the whole answer', (reply) => [reply], ADDRESS],
    ['a stray and then the answer', (reply) => [bare(reply, 0x8180), reply], ADDRESS],
    ['a cut answer again', (reply) => [cut(reply)], 'transient'],
    ['an empty message', () => [Buffer.alloc(0)], 'transient'],
    ['a record that ends early', (reply) => [reply.subarray(0, -1)], 'transient'],
  ])('that cuts its answer short is asked over TCP, where it gives %s', async (_, overTcp, expected) => {
    const { addressOf, server } = await exitWith(ANSWERS_ALL);
    server.distort = (reply, { isTcp }) => (isTcp ? overTcp(reply) : [cut(reply)]);
    expect(await addressOf(NAME)).toBe(expected);
    expect(server.seen.slice(0, 2).map(({ isTcp }) => isTcp)).toEqual([false, true]);
  });
});
