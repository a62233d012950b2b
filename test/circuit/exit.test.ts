import { describe, expect } from 'vitest';
import { EndReason, RelayCommand } from '../../src/shared/cells/constants.ts';
import { BeginFlag } from '../../src/shared/cells/stream-messages.ts';
import { simTest } from '../support/sim-world.ts';

const { IPV6_OK, IPV6_PREFERRED, IPV4_NOT_OK } = BeginFlag;
const BOTH = { ipv4: '198.51.100.7', ipv6: '2001:db8::7', ttl: 321 };

async function outcome(world, host, port = 80, flags = 0, circuit = undefined) {
  const before = world.sockets.length;
  const { stream, socket } = await world.connect((circuit ?? (await world.build())).streams, host, port, flags);
  return stream.ended ? { ...stream.ended, dialled: world.sockets.length - before } : socket.to.host;
}

async function resolved(world, circuit, name) {
  const lookup = circuit.streams.resolve(name);
  await world.run();
  return lookup.ended.resolved;
}

simTest('a look-up counts against the circuit that asks, and the relay that it came through', async (world) => {
  const [first, second] = [await world.build(), await world.build()];
  await outcome(world, 'one.example', 80, 0, first);
  await resolved(world, first, '7.100.51.198.in-addr.arpa');
  await resolved(world, second, 'two.example');
  const numbered = (part) =>
    world.dnsOrigins.map((origin) => world.dnsOrigins.findIndex((other) => other[part] === origin[part]));
  expect([numbered('peer'), numbered('circuit')]).toEqual([
    [0, 0, 0],
    [0, 0, 2],
  ]);
  expect(world.dnsOrigins[0].peer).toBe(world.exit.memory.capacity.peers.relay(world.relays[1].target.rsaId));
});

describe('BEGIN', () => {
  simTest('chooses the address family by the flags', async (world) => {
    world.dns.set('both.example', BOTH);
    const hosts = [];
    for (const flags of [0, IPV6_OK, IPV6_OK | IPV6_PREFERRED, IPV6_OK | IPV4_NOT_OK])
      hosts.push(await outcome(world, 'Both.Example', 80, flags));
    expect(hosts).toEqual([BOTH.ipv4, BOTH.ipv4, BOTH.ipv6, BOTH.ipv6]);
  });

  simTest(
    'on an onion-service circuit is refused with its address, and nothing else is served there',
    async (world) => {
      world.dns.set('both.example', BOTH);
      const circuit = await world.build();
      for (const relayed of world.exit.circuits.all) relayed.role = 'rendezvous';
      const directory = circuit.streams.beginDir();
      const refusal = { reason: EndReason.EXITPOLICY, dialled: 0 };
      expect(await outcome(world, BOTH.ipv4, 80, 0, circuit)).toMatchObject({
        ...refusal,
        refused: { address: BOTH.ipv4 },
      });
      expect(await outcome(world, 'both.example', 80, 0, circuit)).toMatchObject({ ...refusal, refused: undefined });
      expect(await resolved(world, circuit, 'both.example')).toMatchObject([{ kind: 'transient' }]);
      expect([directory.ended.reason, circuit.ending]).toEqual([EndReason.NOTDIRECTORY, undefined]);
    },
  );

  simTest('reports the address and its TTL in CONNECTED', async (world) => {
    world.dns.set('both.example', BOTH);
    const answers = [];
    const { streams } = await world.build();
    for (const flags of [0, IPV6_OK | IPV6_PREFERRED])
      streams.begin({ host: 'both.example', port: 80, flags }).onConnected = (answer) => answers.push(answer);
    await world.run();
    expect(answers).toEqual([
      { address: BOTH.ipv4, ttl: 321 },
      { address: BOTH.ipv6, ttl: 321 },
    ]);
  });

  simTest('applies the policy after resolution, to mapped addresses too', async (world) => {
    world.dns.set('inside.example', { ipv4: '10.0.0.1', ttl: 300 });
    world.dns.set('mapped.example', { ipv6: '::ffff:7f00:1', ttl: 300 });
    const refusal = { reason: EndReason.EXITPOLICY, dialled: 0 };
    expect(await outcome(world, 'inside.example')).toMatchObject({
      ...refusal,
      refused: { address: '10.0.0.1', ttl: 300 },
    });
    for (const host of ['mapped.example', '127.0.0.1', '::1', '::ffff:a00:1', '0.0.0.0']) {
      expect(await outcome(world, host, 80, IPV6_OK), host).toMatchObject(refusal);
    }
    expect(await outcome(world, 'unknown.example', 25)).toMatchObject(refusal);
  });

  simTest('gives the reason for each way of failing', async (world) => {
    const circuit = await world.build();
    expect((await outcome(world, 'unknown.example', 80, 0, circuit)).reason).toBe(EndReason.RESOLVEFAILED);
    expect(await outcome(world, '198.51.100.1', 9001, 0, circuit)).toMatchObject({
      reason: EndReason.CONNECTREFUSED,
      dialled: 0,
    });
    const reasons = {
      ECONNREFUSED: 'CONNECTREFUSED',
      ENETUNREACH: 'NOROUTE',
      ETIMEDOUT: 'TIMEOUT',
      EMFILE: 'RESOURCELIMIT',
      EADDRNOTAVAIL: 'RESOURCELIMIT',
    };
    for (const [code, name] of Object.entries(reasons)) {
      world.connectError = code;
      expect((await outcome(world, '198.51.100.1', 80, 0, circuit)).reason, code).toBe(EndReason[name]);
    }
    world.connectError = null;
    expect(await outcome(world, '198.51.100.1', 80, 0, circuit)).toBe('198.51.100.1');
    world.exit.isClosing = true;
    expect((await outcome(world, '198.51.100.1', 80, 0, circuit)).reason).toBe(EndReason.HIBERNATING);
  });

  simTest('is refused on a single hop, and after a relay that we do not know', async (world) => {
    expect((await outcome(world, '198.51.100.1', 80, 0, await world.build({}, [world.exit]))).reason).toBe(
      EndReason.TORPROTOCOL,
    );
    world.relays[1].isUnlisted = true;
    expect(await outcome(world, '198.51.100.1')).toMatchObject({ reason: EndReason.MISC, dialled: 0 });
  });

  simTest('that is malformed ends only its stream', async (world) => {
    const circuit = await world.build();
    for (const [host, port] of [
      ['198.51.100.1', 0],
      ['[nonsense', 80],
    ]) {
      expect((await outcome(world, host, port, 0, circuit)).reason).toBe(EndReason.TORPROTOCOL);
    }
    expect(circuit.ending).toBeUndefined();
  });

  simTest('tor#41245: with three bytes after the NUL it has no flags', async (world) => {
    world.dns.set('both.example', BOTH);
    (await world.build()).lastHop.send(RelayCommand.BEGIN, 7, Buffer.from('both.example:80\0\xff\xff\xff', 'latin1'));
    await world.run();
    expect(world.sockets.map(({ to }) => to.host)).toEqual([BOTH.ipv4]);
  });

  simTest('follows the verdict of the stream defence', async (world) => {
    const verdicts = ['refuse', 'close'];
    world.exit.defences.newStreamLimiter = () => ({ admit: () => verdicts.shift() });
    const circuit = await world.build();
    expect((await outcome(world, '198.51.100.1', 80, 0, circuit)).reason).toBe(EndReason.MISC);
    expect((await outcome(world, '198.51.100.1', 80, 0, circuit)).by).toBe('circuit');
  });
});

describe('RESOLVE', () => {
  simTest('tor#40979: always answers with a TTL of 60', async (world) => {
    world.dns.set('both.example', BOTH);
    expect(await resolved(world, await world.build({ congestionControl: true }), 'both.example')).toEqual([
      { kind: 'address', value: BOTH.ipv4, ttl: 60 },
      { kind: 'address', value: BOTH.ipv6, ttl: 60 },
    ]);
  });

  simTest('looks up public addresses in reverse, and no private one', async (world) => {
    const circuit = await world.build();
    for (const ip of [BOTH.ipv4, BOTH.ipv6, '10.0.0.1']) world.dns.set(ip, { name: 'host.example', ttl: 300 });
    const named = [{ kind: 'name', value: 'host.example', ttl: 60 }];
    expect(await resolved(world, circuit, '7.100.51.198.in-addr.arpa')).toEqual(named);
    expect(await resolved(world, circuit, `7.${'0.'.repeat(23)}8.b.d.0.1.0.0.2.ip6.arpa`)).toEqual(named);
    expect(await resolved(world, circuit, '1.0.0.10.in-addr.arpa')).toEqual([{ kind: 'permanent' }]);
  });
});

simTest(
  'a relay that is no exit neither connects nor resolves',
  async (world) => {
    world.dns.set('both.example', BOTH);
    const circuit = await world.build();
    expect(await outcome(world, 'both.example', 80, 0, circuit)).toMatchObject({
      reason: EndReason.EXITPOLICY,
      dialled: 0,
    });
    expect(await resolved(world, circuit, 'both.example')).toEqual([{ kind: 'transient' }]);
  },
  { torrc: 'ExitRelay 0' },
);
