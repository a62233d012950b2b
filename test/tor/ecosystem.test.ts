import { execFile, spawnSync } from 'node:child_process';
import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { beforeAll, describe, expect, test } from 'vitest';
import { requireTorProgram } from '../../src/main/lab/programs.ts';
import { projectPath } from '../config/helpers.ts';
import { startDnsServer } from '../support/dns-server.ts';
import { describeUnlessMissing, describeWithTools } from '../support/tools.ts';
import { describeWithTor, download, MIB, useNetwork } from '../support/tor.ts';

const PYTHON = '/usr/bin/python3';
const PROGRAMS = ['ramson', 'tor'];
const lacks = (name) =>
  spawnSync(PYTHON, ['-c', `import importlib.util as u; assert u.find_spec('${name}')`]).status !== 0 &&
  `python3-${name}`;

async function python(scenario, args, wrapper = []) {
  const [command, ...rest] = [
    ...wrapper,
    PYTHON,
    projectPath('test/tor/ecosystem-scenarios.py'),
    scenario,
    JSON.stringify(args),
  ];
  return JSON.parse((await promisify(execFile)(command, rest, { timeout: 150_000, killSignal: 'SIGKILL' })).stdout);
}

/** It starts many processes, so it runs only for `npm run test:ecosystem`. */
const describeIfAsked = process.env.RAMSON_TEST_ECOSYSTEM === '1' ? describeWithTor : describe.skip;

describeIfAsked('the programs that use tor, with Ramson and with tor', () => {
  const world = useNetwork(async (lab) => {
    const dns = lab.own(await startDnsServer({ 'site.example': { A: '192.0.2.7' } }));
    const resolver = [`ServerDNSResolvConfFile ${dns.resolvConf}`, 'ServerDNSDetectHijacking 0'];
    const torrc = [...resolver, 'MapAddress echo.onion 127.0.0.1', 'Log [rend]info notice stdout'];
    return {
      authority: 'ramson',
      votingIntervalSeconds: 300,
      relays: {
        guard: { program: 'tor' },
        middle: { program: 'tor' },
        // With fewer, an onion service would wait long for its introduction points.
        fourth: { program: 'tor' },
        fifth: { program: 'tor' },
        exit: { program: 'tor', isExit: true, torrc: resolver },
      },
      clients: Object.fromEntries(PROGRAMS.map((program) => [program, { program, torrc, isObserved: true }])),
    };
  });
  const { node } = world;
  const onBoth = (action) => Promise.all(PROGRAMS.map(action));
  const commands = {};

  beforeAll(() => {
    // txtorcon passes on no PATH by which to find Node.
    const [link, launcher] = ['link', 'launcher'].map((name) => join(world.lab.folder, name));
    mkdirSync(link);
    symlinkSync(projectPath('bin/ramson.js'), join(link, 'tor'));
    writeFileSync(launcher, `#!/bin/sh\nexec '${process.execPath}' '${link}/tor' "$@"\n`, { mode: 0o755 });
    Object.assign(commands, { ramson: launcher, tor: requireTorProgram('tor') });
  });

  describeUnlessMissing(lacks('txtorcon'), 'txtorcon', () => {
    test('launches it, reads and saves its options, builds a circuit and hosts a service', async () => {
      const [fallback] = /^FallbackDir .*/m.exec(readFileSync(node('tor').daemon.torrcPath, 'utf8'));
      const options = Object.fromEntries(
        [...world.network.torrc, fallback, 'MapAddress echo.example 127.0.0.1'].map((line) => line.split(/ (.*)/, 2)),
      );
      const [ours, theirs] = await onBoth((program) => {
        const folder = join(world.lab.folder, `launched-${program}`);
        return python('with_txtorcon', { command: commands[program], folder, options, target: world.server.port });
      });
      expect(ours).toEqual(theirs);
      expect(ours).toMatchObject({
        progress: 100,
        'socks ports': [true],
        'echo on it': 'x',
        name: 'tor',
        failure: null,
      });
    });
  });

  describeWithTools(['torsocks', PYTHON], 'torsocks', () => {
    test('resolves and connects, with credentials of its own', async () => {
      const [ours, theirs] = await onBoth((program) => {
        const wrapper = [
          'torsocks',
          '--isolate',
          '--address',
          '127.0.0.1',
          '--port',
          String(node(program).ports.socks),
        ];
        return python('with_torsocks', { target: world.server.port }, wrapper);
      });
      expect(ours).toEqual(theirs);
      expect(ours).toMatchObject({ address: '192.0.2.7', missing: true, echo: 'x' });
    });
  });

  describeUnlessMissing(lacks('stem'), 'stem', () => {
    test('says why a launch failed', async () => {
      const [ours, theirs] = await onBoth((program) => {
        const offline = [
          '-f',
          '/no/such',
          '--ignore-missing-torrc',
          '--defaults-torrc',
          '/dev/null',
          '--DisableNetwork',
          '1',
        ];
        const base = [...offline, '--DataDirectory', join(world.lab.folder, `failed-${program}`)];
        const faults = [
          ['--SocksPort'],
          ['--ControlPort', String(world.server.port)],
          ['--Nickname', '?'],
          ['Blahblah', '1'],
        ];
        return python('stem_failures', {
          command: commands[program],
          launches: faults.map((args) => [...base, ...args]),
        });
      });
      expect(ours.slice(0, 2)).toEqual(theirs.slice(0, 2));
      expect(ours).toEqual(
        ['--SocksPort', 'Failed to bind', 'Nickname', 'Blahblah'].map((words) => expect.stringContaining(words)),
      );
    });
  });

  test("an upload is logged as chutney expects, and each posts the other's descriptor for Onionbalance", async () => {
    const services = await onBoth(async (program) => {
      const controller = await node(program).controller();
      await controller.subscribe('HS_DESC');
      const address = (await controller.command('ADD_ONION NEW:BEST Port=80'))[0].split('=')[1];
      await node(program).daemon.waitForLog(
        new RegExp(`\\[info\\] .*Service ${address} current descriptor of revision \\d+ initiated upload request`),
      );
      const text = await node(program).daemon.waitUntil('its descriptor', () =>
        controller.getInfo(`hs/service/desc/id/${address}`).catch(() => undefined),
      );
      return { controller, address, text };
    });
    await onBoth(async (_, index) => {
      const [{ controller }, { address, text }] = [services[index], services[1 - index]];
      await controller.command(`+HSPOST HSADDRESS=${address}\r\n${text.replaceAll('\n', '\r\n')}\r\n.`);
      // A directory that already has this revision rejects it.
      await controller.waitForEvent(new RegExp(`^HS_DESC (UPLOADED ${address}|FAILED ${address} .*UPLOAD_REJECTED)`));
    });
  });

  test('a client that is given an ORPort becomes a relay, keeps its streams, and can go back', async () => {
    const { daemon } = node('ramson');
    const dial = () => node('ramson').dial(world.server);
    const controller = await node('ramson').controller();
    const orPort = `127.0.0.1:${await world.lab.freePort()}`;
    const becomeRelay = (more = '') =>
      controller.command(
        `SETCONF ORPort=${orPort} Address=127.0.0.1 AssumeReachable=1 ExitRelay=0 PublishServerDescriptor=0 ${more}`,
      );
    const isRelay = async () => [
      await controller.getInfo('net/listeners/or'),
      await controller.getInfo('fingerprint').then(Boolean, () => false),
    ];
    const stream = await dial();
    await controller.subscribe('DESCCHANGED', 'CIRC_BW', 'NEWDESC');

    await expect(becomeRelay(`FamilyId=${'A'.repeat(43)}`)).rejects.toThrow(/553 .*No key was found/);
    expect(await isRelay()).toEqual(['', false]);

    await becomeRelay();
    const fingerprint = await controller.getInfo('fingerprint');
    await controller.waitForEvent(/^DESCCHANGED$/);
    await download(stream, MIB);
    await controller.waitForEvent(/^CIRC_BW ID=\d+ READ=\d{5,} WRITTEN=\d+ TIME=\S+ DELIVERED_READ=\d+ /);
    await controller.waitForEvent(/^NEWDESC .*\$[0-9A-F]{40}~exit/);
    const served = await controller.getInfo(`dir/server/fp/${node('exit').fingerprint}+${fingerprint}`);
    expect(served.match(/^router \w+/gm).sort()).toEqual(['router Unnamed', 'router exit']);
    const torrc = ['UseBridges 1', `Bridge ${orPort} ${fingerprint}`];
    await download(await (await world.network.addClient('visitor', { program: 'tor', torrc })).dial(world.server), MIB);
    expect(
      (await node('ramson').metrics()).sum('tor_relay_load_onionskins_total', { action: 'processed' }),
    ).toBeGreaterThan(0);

    daemon.signal('SIGHUP');
    await daemon.waitForLog(/We are no longer a relay/);
    expect(await isRelay()).toEqual(['', false]);
    await download(await dial(), MIB);

    await becomeRelay();
    expect(await controller.getInfo('fingerprint')).toBe(fingerprint);
    expect(daemon.log.filter((line) => line.includes('Bug:'))).toEqual([]);
  });
});
