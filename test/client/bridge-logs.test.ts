import { describe, expect, test } from 'vitest';
import { reportFailure } from '../../src/main/directory/fetch/context.ts';
import { Sources } from '../../src/main/directory/fetch/sources.ts';
import { PeerError } from '../../src/shared/errors.ts';
import { parseOptions } from '../../src/shared/options/parse.ts';
import { describeKeptRoutes } from '../../src/shared/options/routes.ts';
import { clientTest } from './client-world.ts';
import { fakeRelay, fakeState, pathWorld } from './path-world.ts';

const BRIDGE = fakeRelay(2);

describe.each([true, false])('with SafeLogging %s', (safeLogging) => {
  const shown = (text) => (safeLogging ? '[scrubbed]' : text);

  test('a failed download from a bridge', () => {
    const { log, clock } = pathWorld({ relays: [] });
    log.safeLogging = safeLogging;
    const sources = new Sources({ log, clock, settings: { current: { usesBridges: true } } });
    sources.pickGuard = () => ({ rsaId: BRIDGE.rsaId, orPorts: [{ host: '192.0.2.1', port: 1 }] });
    reportFailure({ log, sources }, 'keys', sources.pick(), new PeerError('it is down'));
    expect(log.lines).toEqual([`[info] Could not get keys from ${shown('192.0.2.1:1')}: it is down.`]);
  });

  test("a bridge's path bias", () => {
    const line = `in=bridges rsa_id=${BRIDGE.fingerprint} bridge_addr=192.0.2.1:1 nickname=b listed=1 pb_circ_attempts=200`;
    const { log, guards, pathBias } = pathWorld({ relays: [], state: fakeState({ Guard: [line] }) });
    log.safeLogging = safeLogging;
    pathBias.reach(guards.sampled[0], 'attempted');
    expect(log.lines.join()).toContain(`Guard ${shown(`b ($${BRIDGE.fingerprint})`)} is failing`);
  });

  clientTest('a circuit that fails at a bridge', 'SocksPort 0\n__DisablePredictedCircuits 1', async (world) => {
    const { log, options } = world.core;
    log.safeLogging = safeLogging;
    world.directory.bridgeDescriptors = { load: () => new Promise(() => {}) };
    options.set(parseOptions('SocksPort 0\nUseBridges 1\nBridge 192.0.2.1:1'));
    const hops = [{ rsaId: BRIDGE.rsaId, orPorts: [] }];
    await expect(world.builder.launch({ purpose: 'general' }, { hops }).built).rejects.toThrow('none of its ORPorts');
    expect(log.lines.join()).toContain(`failed at ${shown(`$${BRIDGE.fingerprint}`)}: `);
  });
});

test.each([
  ['Bridge 192.0.2.1:1', 'still direct'],
  ['Socks5Proxy 127.0.0.1:1', 'through the old Socks5Proxy, with no bridge'],
  ['UseBridges 1\nBridge 192.0.2.1:1', 'the old bridges, with no proxy'],
  ['UseBridges 1\nBridge 192.0.2.1:1\nHTTPSProxy 127.0.0.1:1', 'the old bridges, through the old HTTPSProxy'],
])('a failed reload says how connections go under %j', (torrc, words) => {
  expect(describeKeptRoutes(parseOptions(torrc))).toContain(words);
});
