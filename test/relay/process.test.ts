import { execFile, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, onTestFinished, test } from 'vitest';
import { dirRequest } from '../../src/main/directory/http/client.ts';
import { LabNode } from '../../src/main/lab/lab-node.ts';
import { targetOf } from '../../src/main/lab/load/identities.ts';
import { relayLines, TESTING_LINES, writeDeadResolver } from '../../src/main/lab/roles.ts';
import { connectLocally } from '../../src/main/lab/sockets.ts';
import { createCore } from '../../src/main/node/core.ts';
import { SystemClock } from '../../src/main/runtime/clock.ts';
import { toHex } from '../../src/shared/bytes/encoding.ts';
import { loadNative } from '../../src/shared/native/load.ts';
import { parseOptions } from '../../src/shared/options/parse.ts';
import { Variable } from '../../src/shared/util/signal.ts';
import { authoritiesFrom, consensusText } from '../directory/world.ts';
import { recordingLog } from '../support/recording-log.ts';
import { describeUnlessMissing, describeWithTools } from '../support/tools.ts';
import { useLab } from '../support/tor.ts';

const w = useLab();
const [authority] = await authoritiesFrom(Date.now());
const clock = new SystemClock((error) => {
  throw error;
});

/** A ramson process, whose one authority is at `dirPort`. */
async function startRelay(name, torrc, dirPort) {
  const at = `127.0.0.1:${dirPort ?? (await w.lab.freePort())}`;
  const line = `DirAuthority orport=${await w.lab.freePort()} v3ident=${toHex(authority.identity)} ${at} ${toHex(authority.rsaId)}`;
  const resolvConf = await writeDeadResolver(w.lab);
  const roleLines = (ports) => [
    ...TESTING_LINES,
    line,
    ...relayLines(name, ports, resolvConf),
    `DirPort 127.0.0.1:${ports.dir}`,
  ];
  const relay = await LabNode.add(w.lab, name, { program: 'ramson', torrc }, roleLines);
  relay.daemon.start();
  onTestFinished(() => relay.daemon.stop());
  return relay;
}

function descriptorOf({ daemon, ports }) {
  return daemon.waitUntil('its descriptor', () =>
    connectLocally(ports.dir)
      .then((socket) => dirRequest(socket, { path: '/tor/server/authority' }, clock))
      .then(({ status, body }) => status === 200 && String(body))
      .catch(() => false),
  );
}

test('a relay whose consensus requires a protocol that it lacks says so and stops, at each start', async () => {
  const required = { client: '', relay: 'Link=4-5 Relay=2-4,9' };
  const changes = { signers: [authority], protocols: { required, recommended: required } };
  const server = createServer(({ url }, response) => {
    const flavor = url.includes('microdesc') ? 'microdesc' : 'ns';
    const nowMs = Date.now() - (Date.now() % 1000);
    response.end(url.startsWith('/tor/keys/') ? authority.cert : consensusText(flavor, nowMs, changes));
  });
  await once(w.lab.own(server).listen(0, '127.0.0.1'), 'listening');
  const { daemon } = await startRelay('outdated', [], server.address().port);
  const complaints = () => daemon.log.filter((line) => /\[err\].* requires a relay to support Relay=9,/.test(line));
  expect(await daemon.exited).toBe(1);
  expect(complaints()).toHaveLength(1);

  daemon.configure(['DisableNetwork 1']);
  daemon.start();
  expect(await daemon.exited).toBe(1);
  expect(complaints()).toHaveLength(2);
});

test('a NoListen port is published and not opened, and a NoAdvertise port is opened and not published', async () => {
  const [outside, inside] = [await w.lab.freePort(), await w.lab.freePort()];
  const relay = await startRelay('forwarded', [
    `ORPort 127.0.0.1:${inside} NoAdvertise`,
    `+ORPort 127.0.0.1:${outside} NoListen`,
  ]);
  expect(await descriptorOf(relay)).toMatch(new RegExp(`^router forwarded 127.0.0.1 ${outside} 0 `));
  (await connectLocally(inside)).destroy();
  await expect(connectLocally(outside)).rejects.toThrow(/ECONNREFUSED/);
});

test('the ORPort refuses circuits and connections past the DoS limits, and the heartbeat counts them', async () => {
  const relay = await startRelay('defended', [
    'DoSConnectionEnabled 1',
    'DoSConnectionMaxConcurrentCount 1',
    'DoSCircuitCreationEnabled 1',
    'DoSCircuitCreationMinConnections 1',
    'DoSCircuitCreationRate 1',
    'DoSCircuitCreationBurst 3',
  ]);
  await descriptorOf(relay);
  const options = new Variable(parseOptions(''));
  const client = w.lab.own(createCore({ options, clock, log: recordingLog(clock), native: loadNative() }));
  const create = () => client.origins.create().extend({ ...targetOf(relay), ntorKey: undefined }, {});
  const outcomes = await Promise.allSettled(Array.from({ length: 10 }, create));
  const refused = outcomes.filter(({ status }) => status === 'rejected').length;
  expect(refused).toBeGreaterThan(0);
  expect(refused).toBeLessThanOrEqual(7);

  await once((await connectLocally(relay.ports.or)).resume(), 'close');
  relay.daemon.signal('SIGUSR1');
  const line = await relay.daemon.waitForLog(/DoS mitigation since startup/);
  expect(line).toContain(` ${refused} circuits rejected, 1 marked addresses,`);
  expect(line).toContain(' 1 same address concurrent connections rejected');
});

describeWithTools(['ip', 'unshare'], 'OutboundBindAddress', () => {
  const inNamespace = ['--map-root-user', '--net'];
  const isPermitted = spawnSync('unshare', [...inNamespace, 'ip', 'link', 'set', 'lo', 'up']).status === 0;
  describeUnlessMissing(!isPermitted && 'a network namespace', 'in a network namespace', () => {
    test("is the source of connections to an authority's DirPort and ORPort", async () => {
      const scenario = fileURLToPath(new URL('outbound-scenario.js', import.meta.url));
      const { stdout } = await promisify(execFile)('unshare', [...inNamespace, process.execPath, scenario]);
      expect(JSON.parse(stdout)).toEqual(['192.0.2.2', '192.0.2.2']);
    });
  });
});
