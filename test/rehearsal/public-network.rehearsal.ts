import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { beforeAll, describe, expect, test } from 'vitest';
import { PublicLikeNetwork } from '../../src/main/lab/rehearsal/public-like-network.ts';
import { TrafficServer } from '../../src/main/lab/traffic.ts';
import { MINUTE_MS } from '../../src/shared/util/time.ts';
import { describeWithTools } from '../support/tools.ts';
import { download, MIB, upload, useLab } from '../support/tor.ts';

const PORT = 443;
const GEOIP = { 'geoip-db-digest': '/usr/share/tor/geoip', 'geoip6-db-digest': '/usr/share/tor/geoip6' };
/** What a relay has from its first consensus on. The others take days, or depend on how the rest are doing. */
const FIRST_FLAGS = ['Running', 'V2Dir', 'Valid'];

const threeLines = (name) => [`Nickname ${name}`, `ContactInfo ${name}@lab.invalid`, `ORPort ${PORT}`];

describeWithTools(['tor', 'tor-gencert', 'ip', 'nft', ...Object.values(GEOIP)], 'on a public-like network', () => {
  const world = useLab();
  const hosts = {};

  beforeAll(async () => {
    const network = await PublicLikeNetwork.start(world.lab);
    world.network = network;
    const { internet } = network;
    world.site = world.lab.own(await TrafficServer.start(internet.addAddresses().ipv4));
    for (const relay of network.relays) await (await relay.controller()).subscribe('ORCONN');
    hosts.plain = await internet.addServer();
    hosts.natted = await internet.addHostBehindNat(PORT);
    hosts.firewalled = await internet.addServerWithoutInboundIpv6();
    hosts.twin = await internet.addServer();
    await network.addRelay('plain', 'ramson', hosts.plain, threeLines('plain'));
    await network.addRelay('natted', 'ramson', hosts.natted, threeLines('natted'));
    await network.addRelay('firewalled', 'ramson', hosts.firewalled, [...threeLines('firewalled'), 'Log info stdout']);
    // With a DirAuthority line, C tor does not look for its addresses. On so small a network it may never confirm
    // an ORPort, since every relay that could test it soon has a link with it.
    const addresses = [`Address ${hosts.twin.ipv4}`, `Address [${hosts.twin.ipv6}]`, 'AssumeReachable 1'];
    await network.addRelay('twin', 'tor', hosts.twin, [
      ...threeLines('twin'),
      ...addresses,
      '/GeoIPFile',
      '/GeoIPv6File',
    ]);
  });

  const logs = (name, text, minutes = 5) =>
    world.network
      .node(name)
      .daemon.waitForLog(new RegExp(text.replace(/[.()[\]]/g, '\\$&')), { timeoutMs: minutes * MINUTE_MS });

  /** The first document of that relay's that an authority stored, line by line. */
  function firstPublished(name, file, opening) {
    const authority = world.network.node('authority1');
    const find = () =>
      (authority.readFile(file) + authority.readFile(`${file}.new`))
        .split(new RegExp(`^(?=${opening} |@)`, 'm'))
        .find((text) => text.startsWith(`${opening} ${name} `))
        ?.split('\n');
    return world.network.node(name).daemon.waitUntil(`its ${opening} at an authority`, find, 5 * MINUTE_MS);
  }

  async function listing(name) {
    const lines = await world.network.waitUntilListed(world.network.node(name));
    const words = (keyword) => lines.find((line) => line.startsWith(`${keyword} `))?.split(' ') ?? [];
    return { ipv4: words('r').slice(-3, -1).join(':'), ipv6: words('a')[1], flags: words('s').slice(1) };
  }

  async function expectToCarryClient(name) {
    const relay = world.network.node(name);
    await world.network.waitUntilListed(relay);
    // The client learns of it from it, and an exit refuses streams that come through a relay which it does not know.
    for (const node of [relay, world.network.node('exit1')]) {
      const holdsListing = () => node.readFile('cached-microdesc-consensus').includes(`\nr ${name} `);
      await node.daemon.waitUntil(`the consensus that lists ${name}`, holdsListing, 10 * MINUTE_MS);
    }
    // With the relay as its bridge, the client gets the directory from it alone, and chooses its own paths through it.
    const client = await world.network.addClient(`${name}Client`, [
      'UseBridges 1',
      `Bridge ${hosts[name].ipv4}:${PORT} ${relay.fingerprint}`,
    ]);
    await download(await client.dial(world.site), 4 * MIB);
    const circuit = await client.buildCircuit(['guard1', name, 'exit1'].map((hop) => world.network.node(hop)));
    await download(await circuit.dial(world.site), 4 * MIB);
    await upload(await circuit.dial(world.site), MIB);
    await client.daemon.stop();
  }

  describe.concurrent('a relay with a three-line torrc', () => {
    test('on a server finds both addresses, tests them, publishes, and is listed as C tor is', async () => {
      const { ipv4, ipv6 } = hosts.plain;
      for (const address of [ipv4, ipv6]) await logs('plain', `External address is ${address} (METHOD=INTERFACE)`);
      for (const host of [ipv4, `[${ipv6}]`])
        await logs('plain', `ORPort ${host}:${PORT} is reachable from the outside`);
      await logs('plain', 'Performing bandwidth self-test...done.');
      const [ours, theirs] = await Promise.all([listing('plain'), listing('twin')]);
      expect(ours).toMatchObject({ ipv4: `${ipv4}:${PORT}`, ipv6: `[${ipv6}]:${PORT}` });
      for (const { flags } of [ours, theirs]) expect(flags).toEqual(expect.arrayContaining(FIRST_FLAGS));
      console.log(`Flags: Ramson ${ours.flags.join(' ')}; C tor ${theirs.flags.join(' ')}`);
      await expectToCarryClient('plain');
    });

    test('has the lines that C tor has in its first extra-info, with the same GeoIP digests', async () => {
      const [ours, theirs] = await Promise.all(
        ['plain', 'twin'].map((name) => firstPublished(name, 'cached-extrainfo', 'extra-info')),
      );
      for (const [keyword, path] of Object.entries(GEOIP)) {
        const line = `${keyword} ${createHash('sha1').update(readFileSync(path)).digest('hex').toUpperCase()}`;
        for (const lines of [ours, theirs]) expect(lines).toContain(line);
      }
      const keywords = (lines) => lines.flatMap((line) => /^[a-z][a-z0-9-]+(?= |$)/.exec(line) ?? []);
      expect(keywords(ours)).toEqual(keywords(theirs));
    });

    test('behind NAT learns its address from an authority, and does the same', async () => {
      const { ipv4 } = hosts.natted;
      await logs('natted', `External address is ${ipv4} (METHOD=DIRSERV)`);
      await logs('natted', `ORPort ${ipv4}:${PORT} is reachable from the outside`);
      const flags = expect.arrayContaining(FIRST_FLAGS);
      expect(await listing('natted')).toEqual({ ipv4: `${ipv4}:${PORT}`, ipv6: undefined, flags });
      await expectToCarryClient('natted');
    });

    test('with inbound IPv6 blocked keeps its links while it probes, then publishes IPv4 alone', async () => {
      const { ipv4 } = hosts.firewalled;
      const relay = world.network.node('firewalled');
      await logs('firewalled', `ORPort ${ipv4}:${PORT} is reachable from the outside`);
      await logs('firewalled', 'has not been found reachable, so it is not published', 25);
      const probes = relay.daemon.log.filter((line) => line.includes('A self-test circuit failed')).length;
      // By the other ends' account. Each of those relays can be on a probe's path.
      const controllers = await Promise.all(world.network.relays.map((other) => other.controller()));
      const closed = controllers
        .flatMap(({ events }) => events)
        .filter((event) => event.includes(relay.fingerprint) && / CLOSED /.test(event)).length;
      console.log(`${probes} failed probes, ${closed} links closed`);
      expect(probes).toBeGreaterThan(5);
      expect(closed).toBeLessThanOrEqual(probes);
      const flags = expect.arrayContaining(FIRST_FLAGS);
      expect(await listing('firewalled')).toEqual({ ipv4: `${ipv4}:${PORT}`, ipv6: undefined, flags });
    });
  });

  test('neither program has warned of anything', () => {
    // The C relays' tests of themselves fail often on so small a network, before any other relay is listed.
    world.expectNoWarnings(/Guard guard\d .* is failing/, /Only one bridge .* is configured/);
  });
});
