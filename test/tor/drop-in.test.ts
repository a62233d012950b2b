import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { formatTime, HOUR_MS } from '../../src/shared/util/time.ts';
import { describeWithTor, download, MIB, useNetwork } from '../support/tor.ts';

/** tor keeps each total as a whole number of KB, and of bytes a second. */
const HISTORY = [3, 5, 4].map((factor) => factor * 86_400 * 1024);
const IDENTITY_FILES = ['fingerprint', 'fingerprint-ed25519', 'keys/secret_id_key', 'keys/secret_onion_key_ntor'];
const STARTED = /Bootstrapped (75|9\d|100)%/;

describeWithTor('Ramson in the place of tor', () => {
  const world = useNetwork({
    relays: {
      madeByTor: { program: 'tor', isObserved: false },
      madeByRamson: { program: 'ramson' },
      middle: { program: 'tor' },
      exit: { program: 'tor', isExit: true },
    },
    clients: { client: { program: 'tor' } },
  });

  const identityOf = (relay) => IDENTITY_FILES.map((name) => relay.readFile(name));
  const historyOf = (relay) => /^BWHistoryReadValues (.*)$/m.exec(relay.readFile('state'))[1].split(',').map(Number);
  const circuitFrom = (relay) => world.node('client').buildCircuit([relay, world.node('middle'), world.node('exit')]);

  async function start({ daemon }, program) {
    const from = daemon.log.length;
    daemon.start(program);
    await daemon.waitForLog(STARTED, { from });
  }

  /** Without the lab's deadline, which a loaded machine can miss. */
  async function stop({ daemon }) {
    daemon.signal('SIGTERM');
    expect(await daemon.exited).toBe(0);
  }

  /** The client may not yet have noticed that its link to the last process is gone. */
  async function carryTraffic(relay) {
    const circuit = await relay.daemon.waitUntil('a circuit', () => circuitFrom(relay).catch(() => undefined));
    await download(await circuit.dial(world.server), 2 * MIB);
  }

  /** A test cannot wait three days, so it writes them into the history. */
  function addPastDays(relay) {
    const others = relay.readFile('state').replace(/^BWHistoryRead.*\n/gm, '');
    const history = {
      Ends: formatTime(Date.now() + HOUR_MS),
      Interval: 86_400,
      Values: [...HISTORY, 0],
      Maxima: [8192, 8192, 8192, 0],
    };
    const lines = Object.entries(history).map(([key, value]) => `BWHistoryRead${key} ${value}\n`);
    writeFileSync(join(relay.daemon.dataDirectory, 'state'), others + lines.join(''));
  }

  test.each([
    ['madeByTor', ['ramson', 'tor']],
    ['madeByRamson', ['tor', 'ramson']],
  ])('the relay %s keeps its identity and history under %j', async (name, programs) => {
    const relay = world.node(name);
    const identity = identityOf(relay);
    await carryTraffic(relay);
    await stop(relay);
    addPastDays(relay);
    let today = 0;
    for (const program of programs) {
      await start(relay, program);
      await carryTraffic(relay);
      await stop(relay);
      expect(identityOf(relay)).toEqual(identity);
      expect(relay.readFile('state')).toMatch(program === 'tor' ? /^TorVersion Tor/m : /^TorVersion Ramson/m);
      const history = historyOf(relay);
      expect(history.slice(-4, -1)).toEqual(HISTORY);
      expect(history.at(-1)).toBeGreaterThan(today + MIB);
      today = history.at(-1);
    }
    const complaints = relay.daemon.log.filter((line) => /\[(warn|err)\].*(state|key|cache|pars|Bug)/i.test(line));
    expect(complaints).toEqual([]);
  });

  test('a reload, good or bad, keeps a circuit and its stream', async () => {
    const relay = world.node('madeByRamson');
    const { daemon } = relay;
    if (!daemon.isRunning) await start(relay, 'ramson');
    await carryTraffic(relay);
    const circuit = await circuitFrom(relay);
    const stream = await circuit.dial(world.server);
    daemon.configure(['ContactInfo reloaded@lab.invalid']);
    daemon.signal('SIGHUP');
    const authority = world.node('authority');
    const descriptors = () => authority.readFile('cached-descriptors.new') + authority.readFile('cached-descriptors');
    await daemon.waitUntil('its new descriptor', () => descriptors().includes('contact reloaded@lab.invalid'));
    const transfer = download(stream, 4 * MIB);
    daemon.configure(['NumCPUs many']);
    daemon.signal('SIGHUP');
    await daemon.waitForLog(/line \d+: NumCPUs: "many"/);
    await transfer;
    daemon.configure(['/NumCPUs']);
    await download(await circuit.dial(world.server), MIB);
  });

  test.each([
    ['ramson', 'tor', /another Tor process is running with the same data directory/],
    ['tor', 'ramson', /Another Ramson or tor process is running/],
  ])("%s's lock keeps out %s", async (holder, intruder, complaint) => {
    const first = world.lab.addDaemon({ name: `${holder}Holder`, program: holder, torrc: ['DisableNetwork 1'] });
    const torrc = ['DisableNetwork 1', `DataDirectory ${first.dataDirectory}`];
    const second = world.lab.addDaemon({ name: `${intruder}Intruder`, program: intruder, torrc });
    first.start();
    await first.waitForLog(/Bootstrapped 0%/);
    second.start();
    await second.waitForLog(complaint);
    await Promise.all([first.stop(), second.stop('SIGKILL')]);
  });

  test('kill -9, from the first start on, leaves a DataDirectory that both can open', async () => {
    const relay = world.node('madeByRamson');
    const { daemon } = relay;
    await daemon.stop();
    // A new identity needs a new port, or it would find itself where the consensus lists the old one.
    const folder = join(daemon.dataDirectory, 'new');
    const port = await world.lab.freePort();
    daemon.configure([`DataDirectory ${folder}`, `ORPort 127.0.0.1:${port}`, 'PublishServerDescriptor 0']);
    const seen = new Map();
    const noteKeys = () => {
      for (const name of readdirSync(join(folder, 'keys')).filter(
        (file) => /id|master/.test(file) && !file.endsWith('.tmp'),
      )) {
        const content = readFileSync(join(folder, 'keys', name), 'latin1');
        expect(seen.get(name) ?? content, name).toBe(content);
        seen.set(name, content);
      }
    };
    // Each of these lines comes just before a write.
    const moments = [/No Ed25519 identity/, /signing key|No RSA/, /No RSA|fingerprint/, /Bootstrapped [1-9]/, STARTED];
    for (const [index, moment] of moments.entries()) {
      const from = daemon.log.length;
      daemon.start('ramson');
      await daemon.waitForLog(new RegExp(`${moment.source}|${STARTED.source}`), { from });
      // The last is killed while it saves its state.
      if (moment === STARTED) daemon.signal('SIGTERM');
      await delay(index);
      await daemon.stop('SIGKILL');
      noteKeys();
    }
    const from = daemon.log.length;
    for (const program of ['tor', 'ramson']) {
      await start(relay, program);
      await stop(relay);
      noteKeys();
    }
    expect(seen.size).toBe(3);
    expect(daemon.log.slice(from).filter((line) => /\[(warn|err)\].*(state|key|cache|pars|Bug)/i.test(line))).toEqual(
      [],
    );
  });
});
