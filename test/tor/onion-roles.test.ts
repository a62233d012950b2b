import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { describeWithTor, download, MIB, upload, useNetwork } from '../support/tor.ts';
import { publish, serviceLines, votingIntervalSeconds } from './onion-support.ts';

const RELAYS = ['r1', 'r2', 'r3', 'r4', 'r5'];
const AVOID_TOR_RELAYS = ['ExcludeNodes authority'];
/** With these, only a service that brings a limit of its own gets any introduction. */
const NO_INTRODUCTIONS = ['Defense=1', 'RatePerSec=0', 'BurstPerSec=0'].map(
  (end) => `HiddenServiceEnableIntroDoS${end}`,
);

describeWithTor('a tor client and a tor onion service, with our relays in every role', () => {
  const w = useNetwork({
    relays: Object.fromEntries(RELAYS.map((name) => [name, { program: 'ramson', isObserved: true }])),
    clients: {
      host: { program: 'tor', torrc: AVOID_TOR_RELAYS },
      visitor: { program: 'tor', torrc: [...AVOID_TOR_RELAYS, 'Log [circ,rend]info [*]notice stdout'] },
    },
    authorityTorrc: [`TestingDirAuthVoteHSDir ${RELAYS}`, 'TestingDirAuthVoteHSDirIsStrict 1'],
    votingIntervalSeconds,
    consensusParams: ['cc_alg=2', ...NO_INTRODUCTIONS],
  });
  const services = {};
  const eventsOf = async (name) => (await w.node(name).controller()).events;

  beforeAll(async () => {
    const host = w.node('host');
    for (const name of ['host', 'visitor']) await (await w.node(name).controller()).subscribe('CIRC', 'HS_DESC');
    const lines = [
      ...serviceLines(host, 'open', w.server.port, 'HiddenServiceEnableIntroDoSDefense 1'),
      ...serviceLines(host, 'limited', w.server.port),
    ];
    Object.assign(services, await publish(host, lines, 'open', 'limited'));
  });

  test('data crosses intact, both ways', async () => {
    await download(await w.node('visitor').dial(services.open), 2 * MIB);
    await upload(await w.node('visitor').dial(services.open), 2 * MIB);
  });

  test('every directory and every hop was ours', async () => {
    const events = [...(await eventsOf('host')), ...(await eventsOf('visitor'))];
    const used = events.filter((event) => /^CIRC \d+ BUILT .*PURPOSE=HS_|^HS_DESC (UPLOADED|RECEIVED)/.test(event));
    for (const kind of ['UPLOADED', 'RECEIVED', 'HS_SERVICE_INTRO', 'HS_CLIENT_INTRO', 'HS_SERVICE_REND']) {
      expect(used).toContainEqual(expect.stringContaining(kind));
    }
    expect(used.filter((event) => event.includes(w.node('authority').fingerprint))).toEqual([]);
  });

  test('our middle hops ran both of tor’s padding machines', async () => {
    const { daemon } = w.node('visitor');
    const circuitOf = async (machine) =>
      /circ (\d+) /.exec(await daemon.waitForLog(new RegExp(`Registering machine client_${machine}_circ`)))[1];
    const [intro, rendezvous] = [await circuitOf('ip'), await circuitOf('rp')];
    for (const id of [intro, rendezvous])
      await daemon.waitForLog(new RegExp(`Got padding cell on origin circuit ${id}\\.`));
    await daemon.waitForLog(new RegExp(`Received STOP command on PADDING_NEGOTIATED for circuit ${intro}$`));
  });

  test('a rendezvous point answers the probe with which tor clears its guard of path bias', async () => {
    const visitor = w.node('visitor');
    const { daemon } = visitor;
    const controller = await visitor.controller();
    const findCircuit = (what, pattern) =>
      daemon.waitUntil(what, async () => pattern.exec(await controller.getInfo('circuit-status'))?.[1]);
    const signalRelays = (signal) => {
      for (const name of RELAYS) w.node(name).daemon.signal(signal);
    };
    await findCircuit('a spare circuit', /^(\d+) BUILT .*PURPOSE=HS_VANGUARDS/m);
    // tor probes a circuit that it gives up after ESTABLISH_RENDEZVOUS and before the answer.
    signalRelays('SIGSTOP');
    onTestFinished(() => signalRelays('SIGCONT'));
    visitor.dial({ ...services.open, isolation: 'probe' }).then(
      (stream) => stream.destroy(),
      () => {},
    );
    const id = await findCircuit('it to ask for a rendezvous', /^(\d+) BUILT .*HSCR_CONNECTING/m);
    await controller.command(`CLOSECIRCUIT ${id}`);
    await daemon.waitForLog(new RegExp(`Sending pathbias testing cell .* for circ ${id}\\.`));
    signalRelays('SIGCONT');
    expect(await daemon.waitForLog(new RegExp(`path bias probe back for circ ${id},`))).toMatch(/Got valid/);
  });

  test('a service that brings no limit gets the consensus’s', async () => {
    const { daemon } = w.node('visitor');
    const from = daemon.log.length;
    const dialled = w.node('visitor').dial(services.limited);
    const refused = daemon.waitForLog(/Received INTRODUCE_ACK nack by .* Reason: 1/, { from });
    expect(await Promise.race([refused, dialled.catch(() => refused)])).toMatch(/nack/);
  });

  test('our relays counted each step', async () => {
    const metrics = await Promise.all(RELAYS.map((name) => w.node(name).metrics()));
    const total = (name, labels) => metrics.reduce((sum, one) => sum + one.sum(`tor_relay_${name}_total`, labels), 0);
    for (const name of ['est_intro', 'intro1', 'est_rend', 'rend1']) {
      expect(total(name, { action: 'success' }), name).toBeGreaterThan(0);
      expect(total(name, { action: 'malformed' }), name).toBe(0);
    }
    expect(total('intro1', { action: 'rate_limited' })).toBeGreaterThan(0);
    expect(total('drop_cell'), 'the padding cell of a rendezvous machine').toBeGreaterThan(0);
  });

  test('nobody logged a warning', () => w.expectNoWarnings());
});
