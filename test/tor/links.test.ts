import { text } from 'node:stream/consumers';
import { afterAll, expect, test, vi } from 'vitest';
import { toDuplex } from '../../src/main/circuit/duplex.ts';
import { targetOf } from '../../src/main/lab/load/identities.ts';
import { startNode } from '../../src/main/node/node.ts';
import { SystemClock } from '../../src/main/runtime/clock.ts';
import { DestroyReason, RelayCommand } from '../../src/shared/cells/constants.ts';
import { parseOptions } from '../../src/shared/options/parse.ts';
import { Variable } from '../../src/shared/util/signal.ts';
import { recordingLog } from '../support/recording-log.ts';
import { describeWithTor, useNetwork, waitUntil } from '../support/tor.ts';

// Our nodes run in this process, where they can be made to know only one link protocol.
const spoken = vi.hoisted(() => ({ versions: [3, 4, 5] }));
vi.mock('../../src/shared/cells/link-cells.ts', async (original) => {
  const real = await original();
  return {
    ...real,
    encodeVersions: () => real.encodeVersions(spoken.versions),
    parseVersions: (body) => real.parseVersions(body).filter((version) => spoken.versions.includes(version)),
  };
});

describeWithTor('links with C tor', () => {
  const world = useNetwork({
    authority: 'ramson',
    consensusParams: ['cc_alg=2', 'nf_ito_low=100', 'nf_ito_high=200'],
    relays: { a: { program: 'tor', torrc: ['Log info stdout'] }, b: { program: 'tor' } },
  });
  const nodes = [];
  afterAll(() => Promise.all(nodes.map((node) => node.close())));

  async function ours(...lines) {
    const log = recordingLog();
    const { ports, fingerprint } = world.node('b');
    const fallback = `FallbackDir 127.0.0.1:${ports.or} orport=${ports.or} id=${fingerprint}`;
    const torrc = [
      ...world.network.torrc,
      fallback,
      `DataDirectory ${world.lab.folder}/ours${nodes.length}`,
      'SocksPort 0',
      ...lines,
    ];
    const deps = { log, clock: new SystemClock((error) => log.bug('testing', error)), publicNetwork: false };
    nodes.push(await startNode(new Variable(parseOptions(torrc.join('\n'))), deps));
    return nodes.at(-1);
  }

  async function ourRelay() {
    const port = await world.lab.freePort();
    const node = await ours(
      `ORPort 127.0.0.1:${port}`,
      'Address 127.0.0.1',
      'AssumeReachable 1',
      'ExitRelay 0',
      'PublishServerDescriptor 0',
    );
    const { identity, onionSecrets } = node.relay.keys;
    return {
      ...node,
      target: { ...identity, orPorts: [{ host: '127.0.0.1', port }], ntorKey: onionSecrets.ntorKeys[0].publicKey },
    };
  }

  async function build({ core }, ...path) {
    const circuit = core.origins.create();
    for (const target of path) await circuit.extend(target);
    return circuit;
  }

  async function fetchThrough(circuit) {
    const stream = toDuplex(circuit.streams.beginDir());
    stream.write('GET /tor/server/authority HTTP/1.0\r\n\r\n');
    return text(stream);
  }

  const linkWith = ({ core }, { rsaId }) => [...core.channels.all].find(({ peer }) => peer?.rsaId.equals(rsaId));

  test.each([3, 4, 5])(
    'link protocol %i opens in both directions, and each end creates circuits on it',
    async (version) => {
      spoken.versions = [version];
      const [a, b] = ['a', 'b'].map((name) => targetOf(world.node(name)));
      const [relay, client] = [await ourRelay(), await ours()];
      expect(await fetchThrough(await build(client, a, relay.target, b))).toContain('router b 127.0.0.1');
      expect(await fetchThrough(await build(client, b, relay.target, a))).toContain('router a 127.0.0.1');
      expect([a, b].map((peer) => linkWith(relay, peer))).toMatchObject([
        { version, isInitiator: false, isCanonical: true },
        { version, isInitiator: true, isCanonical: true },
      ]);
      // tor used the link that we had opened, so it took our AUTHENTICATE.
      expect(relay.core.channels.size).toBe(2);
      expect(linkWith(client, a).version).toBe(version);
    },
  );

  test('both ends pad an idle link, and tor stops when our client asks', async () => {
    spoken.versions = [3, 4, 5];
    const path = ['a', 'b'].map((name) => targetOf(world.node(name)));
    const [padded, reduced] = [await ours(), await ours('ReducedConnectionPadding 1')];
    for (const client of [padded, reduced]) {
      await waitUntil('the consensus', () => client.directory.consensus);
      await fetchThrough(await build(client, ...path));
    }
    const { counts, upkeep } = padded.core.channels;
    await waitUntil('padding both ways', () => counts.paddingReceived > 0 && upkeep.counts.paddingSent > 0);
    await world.node('a').daemon.waitForLog(/Negotiated padding=0/);
    expect(reduced.core.channels.counts.paddingReceived).toBe(0);
  });

  test('a tor client pads its link to us, takes our padding, and can negotiate it off', async () => {
    const relay = await ourRelay();
    await waitUntil('the consensus', () => relay.directory.hasEnoughForCircuits);
    const bridge = ['UseBridges 1', `Bridge 127.0.0.1:${relay.target.orPorts[0].port}`, '/FallbackDir'];
    const padded = await world.network.addClient('padded', { program: 'tor', torrc: bridge });
    const { counts, upkeep } = relay.core.channels;
    await waitUntil('padding both ways', () => counts.paddingReceived > 0 && upkeep.counts.paddingSent > 0);
    await padded.daemon.stop();
    await world.network.addClient('unpadded', { program: 'tor', torrc: [...bridge, 'ConnectionPadding 0'] });
    expect(
      [...relay.core.channels.all].filter(({ isClient }) => isClient).map(({ padding }) => padding.isEnabled),
    ).toEqual([false]);
  });

  test('tor answers TRUNCATE as we do', async () => {
    const [a, b] = ['a', 'b'].map((name) => targetOf(world.node(name)));
    const [relay, client] = [await ourRelay(), await ours()];
    for (const first of [a, relay.target]) {
      const circuit = await build(client, first, b);
      circuit.hops[0].send(RelayCommand.TRUNCATE, 0, Buffer.of(DestroyReason.NONE));
      expect(await waitUntil('TRUNCATED', () => circuit.ending)).toMatchObject({
        reason: DestroyReason.REQUESTED,
        byPeer: true,
      });
    }
  });

  test('nobody has had anything to warn of', () => {
    world.expectNoWarnings();
    expect(nodes.map(({ core }) => core.log.bugCount)).toEqual(nodes.map(() => 0));
  });
});
