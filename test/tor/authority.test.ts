import { beforeAll, expect, test } from 'vitest';
import { mergeTorrc } from '../../src/main/lab/daemon.ts';
import { LabNode } from '../../src/main/lab/lab-node.ts';
import { clientLines, relayLines, TESTING_LINES, writeDeadResolver } from '../../src/main/lab/roles.ts';
import { SystemClock } from '../../src/main/runtime/clock.ts';
import { Authority } from '../../src/main/testnet/authority.ts';
import { parseOptions } from '../../src/shared/options/parse.ts';
import { buildExitPolicy } from '../../src/shared/policy/exit-policy.ts';
import { formatSummary, summarize } from '../../src/shared/policy/port-summary.ts';
import { formatRule } from '../../src/shared/policy/rule.ts';
import { recordingLog } from '../support/recording-log.ts';
import { describeWithTor, download, MIB, useLab, waitUntil } from '../support/tor.ts';

// The test's streams go to loopback, which only the first of these allows.
const POLICIES = {
  loopback: ['ExitRelay 1', 'ExitPolicy accept 127.0.0.0/8:*,reject *:*'],
  standard: ['ExitRelay 1', 'ExitPolicyRejectPrivate 1', 'IPv6Exit 1', 'ExitPolicy reject *:1024-65535'],
  reduced: ['ExitRelay 1', 'ExitPolicyRejectPrivate 1', 'ReducedExitPolicy 1', 'ExitPolicy reject *:1024-65535'],
  intricate: [
    'ExitRelay auto',
    'IPv6Exit 1',
    'ExitPolicy reject 192.0.2.1:80, reject 192.0.2.0/255.255.255.0:1-100, accept 192.0.2.9:80, reject private:22',
    'ExitPolicy accept6 *:443, reject6 [2000::]/8:80, accept 198.51.100.0/24:500, accept *:80-600, reject *:*',
  ],
  closed: [],
};

describeWithTor('a network of C tor under our authority', () => {
  const world = useLab();
  const log = recordingLog();
  let authority: Authority;
  let relays: LabNode[];

  async function launch(name, roleLines) {
    const common = [...TESTING_LINES, `DirAuthority ${authority.dirAuthority}`];
    const node = await LabNode.add(world.lab, name, { program: 'tor' }, (ports) => [...common, ...roleLines(ports)]);
    node.daemon.start();
    return node;
  }

  /** The authority has only a DirPort here, so clients start from a relay. */
  async function launchClient(name, ...lines) {
    const fallbacks = relays.map(({ ports, fingerprint }) => {
      return `FallbackDir 127.0.0.1:${ports.dir} orport=${ports.or} id=${fingerprint}`;
    });
    const client = await launch(name, (ports) => [...clientLines(ports), ...fallbacks, ...lines]);
    await client.daemon.waitForLog(/Bootstrapped 100%/);
    return client;
  }

  beforeAll(async () => {
    const clock = new SystemClock((error) => log.bug('a timer', error));
    authority = world.lab.own(await Authority.start({}, { clock, log }));
    const resolver = await writeDeadResolver(world.lab);
    relays = await Promise.all(
      Object.entries(POLICIES).map(([name, lines]) => {
        return launch(name, (ports) => mergeTorrc(relayLines(name, ports, resolver), lines));
      }),
    );
    await authority.whenJoined(relays.length);
    await authority.publish();
    const holdsAll = (relay) => relay.readFile('cached-microdescs.new').match(/^id /gm)?.length === relays.length;
    await waitUntil('every relay to hold the microdescriptors', () => relays.every(holdsAll));
  });

  test.each(Object.entries(POLICIES))('tor publishes the exit policy that we build for "%s"', (name, lines) => {
    const options = parseOptions(['ExitPolicyRejectPrivate 0', 'ORPort 1', ...lines].join('\n'));
    const { rules } = buildExitPolicy(options, { published: ['127.0.0.1'] });
    const theirs = authority.relays.find(({ nickname }) => nickname === name);
    expect(rules.filter(({ family }) => family === 4).map(formatRule)).toEqual(theirs.exitPolicy.map(formatRule));
    expect(formatSummary(summarize(rules, 6))).toBe(formatSummary(theirs.exitPortsIpv6));
  });

  test('a client reaches loopback through an exit, and an onion service', async () => {
    const serviceDir = `HiddenServiceDir ${world.lab.folder}/service/data/onion`;
    const [client, service] = await Promise.all([
      launchClient('client'),
      launchClient('service', serviceDir, `HiddenServicePort 80 127.0.0.1:${world.server.port}`),
    ]);
    await download(await client.dial(world.server), MIB);

    const controller = await service.controller();
    const host = service.readFile('onion/hostname').trim();
    await waitUntil('a descriptor', () =>
      controller.getInfo(`hs/service/desc/id/${host.slice(0, 56)}`).catch(() => false),
    );
    const stream = await waitUntil('the service', async () => {
      await (await client.controller()).command('SIGNAL NEWNYM');
      return client.dial({ host, port: 80 }).catch(() => false);
    });
    await download(stream, MIB);
    expect(log.lines).toEqual([]);
    world.expectNoWarnings();
  });
});
