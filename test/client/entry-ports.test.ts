import { describe, expect } from 'vitest';
import { StreamFailure } from '../../src/main/client/streams/failure.ts';
import { parseSummary } from '../../src/shared/policy/port-summary.ts';
import { clientTest, SITE } from './client-world.ts';

const ON_DEMAND = '__DisablePredictedCircuits 1\n';
const RESOLVE = { command: 0xf0 };
const ONION = `${'a'.repeat(56)}.onion`;
const TYPE = { A: 1, PTR: 12, AAAA: 28 };

describe('isolation', () => {
  const two = 'SocksPort 9050\nSocksPort 9051';
  for (const [what, torrc, other, isShared] of [
    ['equal requests', '', {}, true],
    ['credentials', '', { user: 'bob' }, false],
    ['credentials under NoIsolateSOCKSAuth', 'SocksPort 9050 NoIsolateSOCKSAuth', { user: 'bob' }, true],
    ['client addresses', '', { remoteAddress: '127.0.0.2' }, false],
    ['destinations', '', { host: '198.51.100.2', port: 81 }, true],
    ['ports under IsolateDestPort', 'SocksPort 9050 IsolateDestPort', { port: 81 }, false],
    ['hosts under IsolateDestAddr', 'SocksPort 9050 IsolateDestAddr', { host: '198.51.100.2' }, false],
    ['listeners', two, { index: 1 }, false],
    ['listeners of one SessionGroup', two.replace(/$/gm, ' SessionGroup=1'), { index: 1 }, true],
  ]) {
    clientTest(`${what} ${isShared ? 'share' : 'do not share'} a circuit`, ON_DEMAND + torrc, async (world) => {
      const [first, second] = [await world.socks(SITE.host), await world.socks(other.host ?? SITE.host, other)];
      expect([first.code, second.code, first.id === second.id]).toEqual([0, 0, isShared]);
    });
  }

  clientTest(
    'IsolateClientProtocol parts SOCKS4 from SOCKS5',
    'SocksPort 9050 IsolateClientProtocol',
    async (world) => {
      world.accept().say('\x04\x01\x00\x50\xc6\x33\x64\x01\0');
      await world.socks(SITE.host);
      expect(new Set([...world.streams.streams.values()].map(({ circuit }) => circuit.id)).size).toBe(2);
    },
  );

  const keepAlive = `${ON_DEMAND}SocksPort 9050 KeepAliveIsolateSOCKSAuth\nMaxCircuitDirtiness 60`;
  clientTest('KeepAliveIsolateSOCKSAuth outlasts dirtiness while a stream is open', keepAlive, async (world) => {
    const first = await world.socks(SITE.host, { user: 'bob' });
    await world.run(300_000);
    expect((await world.socks(SITE.host, { user: 'bob' })).id).toBe(first.id);
  });
});

describe('what never leaves the machine', () => {
  const extended = 'SocksPort 9050 ExtendedErrors';
  for (const [host, torrc, code, more] of [
    ['short.onion', extended, 0xf6],
    ['SHORT.ONION.', extended, 0xf6],
    ['onion', extended, 0xf6],
    [`${ONION}\0.example`, '', 1],
    [ONION, '', 4, RESOLVE],
    [ONION, 'SocksPort 9050 NoOnionTraffic', 2],
    ['site', 'MapAddress site short.onion.relay1.exit', 1],
    ['site.example.relay1.exit', '', 1],
    ['a b.example', '', 1],
    ['a:1.example', 'AllowNonRFC953Hostnames 1', 1],
    ['printer.local', '', 1],
    ['10.0.0.1', '', 1],
    ['::ffff:10.0.0.1', '', 1],
    ['127.200.0.1', 'ClientRejectInternalAddresses 0', 1],
    ['10.0.0.1', '', 4, { command: 0xf1 }],
    [SITE.host, '', 1, { port: 0 }],
    [SITE.host, 'SafeSocks 1', 2],
    [SITE.host, 'RejectPlaintextPorts 80', 2],
    [SITE.host, 'SocksPort 9050 OnionTrafficOnly', 2],
    ['site.example', 'SocksPort 9050 NoDNSRequest', 2],
    ['2001:db8::1', 'SocksPort 9050 NoIPv6Traffic', 2],
    [SITE.host, 'SocksPolicy reject 127.0.0.0/8', undefined],
  ]) {
    clientTest(`${JSON.stringify(host)} ${torrc} ${JSON.stringify(more ?? '')}`, ON_DEMAND + torrc, async (world) => {
      const reply = await world.socks(host, more);
      expect([reply.code, reply.socket.destroyed]).toEqual([code, true]);
      expect(world.statuses.filter((status) => status.startsWith('SENT'))).toEqual([]);
      expect(world.core.log.lines.filter((line) => line.includes(`for ${host}`))).toEqual([]);
    });
  }
});

describe('a proxy connection', () => {
  const ports = `${ON_DEMAND}SocksPort 9050 ExtendedErrors\nSocksPort 9051`;
  clientTest('gets a code of its own for each onion failure, if the port has ExtendedErrors', ports, async (world) => {
    for (const [kind, extended, plain] of [
      ['onion-not-found', 0xf0, 4],
      ['onion-bad-descriptor', 0xf1, 4],
      ['onion-intro-failed', 0xf2, 4],
      ['onion-rend-failed', 0xf3, 6],
      ['onion-needs-auth', 0xf4, 1],
      ['onion-wrong-auth', 0xf5, 1],
      ['onion-bad-address', 0xf6, 1],
      ['onion-intro-timeout', 0xf7, 6],
    ]) {
      world.streams.serveOnions({ isValid: () => true, connect: () => Promise.reject(new StreamFailure(kind)) });
      const replies = [await world.socks(ONION), await world.socks(ONION, { index: 1 })];
      expect(replies.map(({ code }) => code)).toEqual([extended, plain]);
    }
  });

  clientTest('reaches an IPv6 address through an exit that allows it', ON_DEMAND, async (world) => {
    world.known[2].exitPortsIpv6 = parseSummary('accept 80');
    const socket = world.accept().say(`\x05\x01\0\x05\x01\0\x04\x20\x01\x0d\xb8${'\0'.repeat(11)}\x01\0\x50`);
    await world.run(500);
    const exit = world.streams.streams.get(1).circuit.lastHop.nickname;
    expect([socket.answer[3], exit]).toEqual(['\0', 'relay2']);
    expect(world.sockets[0].to).toMatchObject({ host: '2001:db8::1', port: 80 });
  });

  clientTest('that never finishes its request is closed', 'SocksTimeout 5', async (world) => {
    const [slow, endless] = [world.accept().say('\x05'), world.accept().say(`\x04\x01\0\0\0\0\0\0${'x'.repeat(9000)}`)];
    await world.run(100);
    expect([slow.destroyed, endless.destroyed]).toEqual([false, true]);
    await world.run(5000);
    expect(slow.destroyed).toBe(true);
  });

  clientTest('is read only so far ahead of its stream', 'HTTPTunnelPort 9080', async (world) => {
    world.directory.hasEnoughForCircuits = false;
    const socket = world.accept({ kind: 'httptunnel' }).say(`CONNECT ${SITE.host}:80 HTTP/1.1\r\n\r\n`);
    const pieces = Array.from({ length: 100 }, (_, index) => String(index).repeat(2000));
    for (const piece of pieces) socket.say(piece);
    await world.run(100);
    expect(world.core.memory.accounts.streams.bytes).toBeLessThan(32 * 1024);
    world.directory.hasEnoughForCircuits = true;
    world.directory.changed.emit();
    await world.run(2000);
    expect(socket.answer).toBe('HTTP/1.0 200 OK\r\n\r\n');
    expect(world.sockets[0].bytes.toString() === pieces.join('')).toBe(true);
  });

  clientTest('is served while another has 4,096 requests waiting, and that one is turned away', '', async (world) => {
    world.directory.hasEnoughForCircuits = false;
    const ask = () => world.lookUp('resolve', 'site.example').catch(({ kind }) => kind);
    const waiting = Array.from({ length: 4096 }, ask);
    expect(await ask()).toBe('resource-limit');
    expect([(await world.socks(SITE.host)).socket.destroyed, await waiting.at(-1)]).toEqual([false, 'resource-limit']);
  });

  clientTest(
    'does not wait for the circuits of another’s 20 isolated requests',
    'MaxClientCircuitsPending 2',
    async (world) => {
      world.directory.hasEnoughForCircuits = false;
      const ask = (user, fields) => world.accept(fields).say(`\x04\x01\x00\x50\xc6\x33\x64\x01${user}\x00`);
      const greedy = Array.from({ length: 20 }, (_, at) => ask(`user ${at}`, { remoteAddress: '127.0.0.2' }));
      const modest = ask('modest');
      await world.run(10);
      world.directory.hasEnoughForCircuits = true;
      world.directory.changed.emit();
      for (let step = 0; step < 500 && modest.answer === ''; step++) await world.run(10);
      expect(modest.answer[1]).toBe('Z');
      expect(greedy.filter(({ answer }) => answer !== '').length).toBeLessThan(5);
    },
  );

  clientTest('that hangs up withdraws its request', '', async (world) => {
    world.directory.hasEnoughForCircuits = false;
    const { socket } = await world.socks(SITE.host);
    socket.push(null);
    await world.run(100);
    expect([socket.destroyed, world.streams.streams.size]).toEqual([true, 0]);
  });
});

describe('look-ups', () => {
  const answer = (address) => ({ ipv4: address, ttl: 60 });

  clientTest('DNSPort tells no such name from no such address', 'DNSPort 5353', async (world) => {
    world.dns.set('site.example', answer(SITE.host));
    expect(await world.queryDns('Site.Example', TYPE.A)).toEqual({ code: 0, data: Buffer.of(198, 51, 100, 1) });
    expect(await world.queryDns('site.example', TYPE.AAAA)).toEqual({ code: 0, data: Buffer.of() });
    expect((await world.queryDns('other.example', TYPE.A)).code).toBe(3);
  });

  const sixOnly = 'DNSPort 5353 NoIPv4Traffic\nAutomapHostsOnResolve 1';
  clientTest("the type of a query, not the port's flags, decides the family", sixOnly, async (world) => {
    expect((await world.queryDns(ONION, TYPE.A)).data).toHaveLength(4);
  });

  clientTest('an exit cannot answer with a private address', '', async (world) => {
    world.dns.set('rebound.example', answer('192.168.1.1'));
    expect((await world.socks('rebound.example', RESOLVE)).code).toBe(4);
  });

  const automap = `${ON_DEMAND}DNSPort 5353\nSafeSocks 1\nAutomapHostsOnResolve 1\nAutomapHostsSuffixes .example`;
  clientTest('a made-up address leads back to its name', automap, async (world) => {
    world.dns.set('site.example', answer(SITE.host));
    const { data } = await world.queryDns('site.example', TYPE.A);
    expect((await world.queryDns('site.example', TYPE.AAAA)).data).toHaveLength(16);
    const reverse = await world.queryDns(`${data.toReversed().join('.')}.in-addr.arpa`, TYPE.PTR);
    expect(reverse.data.toString()).toBe('\x04site\x07example\0');
    expect(world.statuses).not.toContain('SENTRESOLVE');
    expect((await world.socks(data.join('.'))).code).toBe(0);
    expect(world.sockets[0].to).toMatchObject(SITE);
  });
});
