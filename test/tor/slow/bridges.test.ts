import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { beforeAll, expect, test } from 'vitest';
import { NO_PROXY, PASSWORD, runInLab, startProxy, traceDials, USER } from '../../support/proxies.ts';
import { describeWithTools } from '../../support/tools.ts';
import { download, MIB, useNetwork, waitUntil } from '../../support/tor.ts';
import { fetchThrough, obfs4Plugin, RELAYS, reload, startBridge } from '../bridge-support.ts';

const TOOLS = ['tor', 'tor-gencert', 'obfs4proxy', 'strace', 'setpriv', 'microsocks', 'tinyproxy', 'haproxy', 'danted'];

describeWithTools(TOOLS, 'bridges and proxies, at length', () => {
  const w = useNetwork(async (lab) => {
    w.bridgeDirPort = await lab.freePort();
    const torrc = ['AuthoritativeDirectory 1', 'BridgeAuthoritativeDir 1', `DirPort 127.0.0.1:${w.bridgeDirPort}`];
    return { relays: { ...RELAYS, bridgeauth: { program: 'tor', torrc } } };
  });
  const launch = async (name, torrc, program = 'ramson') => {
    const dials = traceDials(w.lab, name);
    const node = await w.network.launchClient(name, { program, isObserved: true, wrapper: dials.wrapper, torrc });
    return Object.assign(node, { dials });
  };
  const start = async (...spec) => {
    const node = await launch(...spec);
    await node.daemon.waitForLog(/Bootstrapped 100%/);
    return node;
  };
  const restart = async ({ daemon }, program) => {
    await daemon.stop();
    const from = daemon.log.length;
    daemon.start(program);
    await daemon.waitForLog(/Bootstrapped 100%/, { from });
    return daemon.log.slice(from).join('\n');
  };
  const entryOf = async (node) => {
    const control = await node.controller();
    await control.subscribe('STREAM');
    const from = control.events.length;
    const stream = await node.dial(w.server);
    const id = (await control.waitForEvent(/^STREAM \d+ SUCCEEDED \d+ 127.0.0.1:/, { from })).split(' ')[3];
    const [, entry] = new RegExp(`^${id} BUILT \\$(\\w+)`, 'm').exec(await control.getInfo('circuit-status'));
    await download(stream, MIB / 8);
    return entry;
  };

  beforeAll(async () => {
    const { ports, fingerprint } = w.node('bridgeauth');
    w.authority = `+DirAuthority bridgeauth orport=${ports.or} bridge 127.0.0.1:${w.bridgeDirPort} ${fingerprint}`;
    [w.first, w.second] = await Promise.all([startBridge(w, 'first', [w.authority]), startBridge(w, 'second')]);
  });

  test("tor and Ramson each use the other's cached descriptor and guard entry, and report the same phases", async () => {
    const phases = [];
    for (const [one, other] of [
      ['ramson', 'tor'],
      ['tor', 'ramson'],
    ]) {
      const client = await start(`${one}First`, ['UseBridges 1', obfs4Plugin(), w.first.obfs4], one);
      phases.push(client.daemon.log.join('\n').match(/Bootstrapped (\d|1[0-5])%.*/g));
      await fetchThrough(w, client);
      await client.daemon.stop();
      const entries = () =>
        client.readFile('state').match(/^Guard in=bridges \S+ \S+|(?<=in=bridges .*) (sampled|confirmed)_on=\S+/gm);
      const before = entries();
      expect(before).toHaveLength(3);
      expect(await restart(client, other)).toMatch(/new bridge descriptor 'first' \(cached\)/);
      await fetchThrough(w, client);
      await client.daemon.stop();
      expect(entries()).toEqual(before);
    }
    expect(phases[0]).toEqual(phases[1]);
  });

  test('a transport that the operator runs works, under Sandbox 1 too', async () => {
    const env = {
      TOR_PT_MANAGED_TRANSPORT_VER: '1',
      TOR_PT_CLIENT_TRANSPORTS: 'obfs4',
      TOR_PT_STATE_LOCATION: join(w.lab.folder, 'pt'),
    };
    const { child } = runInLab(w.lab, ['obfs4proxy'], { env, stdio: ['ignore', 'pipe', 'ignore'] });
    const said = [];
    createInterface({ input: child.stdout }).on('line', (line) => said.push(line));
    const [, port] = await waitUntil('its port', () => /CMETHOD obfs4 socks5 127.0.0.1:(\d+)/.exec(said.join()));
    const client = await start('external', [
      'UseBridges 1',
      `ClientTransportPlugin obfs4 socks5 127.0.0.1:${port}`,
      w.first.obfs4,
      'Sandbox 1',
    ]);
    await fetchThrough(w, client, MIB);
    await client.daemon.waitForLog(/Sandbox is active.*no new programs/);
    await expect((await client.controller()).command(`SETCONF ${obfs4Plugin().replace(' ', '="')}"`)).rejects.toThrow(
      /ClientTransportPlugin: running .* not allowed/,
    );
    expect(client.dials.ports()).toEqual(new Set([Number(port)]));
    await client.daemon.stop();
  });

  test('a managed transport works under Sandbox 1, through each proxy that it can use, and after it is killed', async () => {
    const torrc = ['UseBridges 1', obfs4Plugin(), w.first.obfs4, 'Log info stdout', 'LinkThreads 1', 'Sandbox 1'];
    const client = await start('managed', torrc);
    const socksPorts = () =>
      client.daemon.log.flatMap((line) => /client transport .*:(\d+)'/.exec(line)?.[1] ?? []).map(Number);
    for (const option of ['Socks5Proxy', 'HTTPSProxy', 'Socks4Proxy']) {
      const proxy = await startProxy(w.lab, option);
      await reload(client, [...NO_PROXY, ...proxy.torrc]);
      const from = client.dials.mark();
      await fetchThrough(w, client);
      // The new link can be dialled before the reload is seen to end.
      expect(client.dials.ports()).toContain(proxy.port);
      expect(
        [...client.dials.ports(from)].filter((port) => port !== proxy.port && !socksPorts().includes(port)),
      ).toEqual([]);
    }
    const { pid } = client.daemon;
    const children = readFileSync(`/proc/${pid}/task/${pid}/children`, 'latin1').trim().split(' ');
    process.kill(
      Number(children.find((child) => readFileSync(`/proc/${child}/comm`, 'latin1').startsWith('obfs4proxy'))),
      'SIGKILL',
    );
    await client.daemon.waitForLog(/exited with SIGKILL/);
    await fetchThrough(w, client);
    expect(client.daemon.log.filter((line) => line.includes(USER) || line.includes(PASSWORD))).toEqual([]);
    await client.daemon.stop();
  });

  test.each(['Socks4Proxy', 'Socks5Proxy', 'HTTPSProxy', 'TCPProxy'])(
    'a client starts from nothing through %s',
    async (option) => {
      const proxy = await startProxy(w.lab, option);
      const client = await start(option, proxy.torrc);
      await fetchThrough(w, client, MIB);
      expect(client.daemon.log.join('\n')).toMatch(/Bootstrapped 4% \(conn_done_proxy\)/);
      expect(client.dials.ports()).toEqual(new Set([proxy.port]));
      await client.daemon.stop();
    },
  );

  test.each(['Socks5Proxy', 'HTTPSProxy'])(
    'a wrong password for %s is named, and a reload puts it right',
    async (option) => {
      const proxy = await startProxy(w.lab, option);
      const client = await launch(
        `wrong${option}`,
        proxy.torrc.map((line) => line.replace(PASSWORD, 'mistaken')),
      );
      await client.daemon.waitForLog(new RegExp(`The ${option} at .* it did not accept our credentials`));
      await reload(client, proxy.torrc);
      await fetchThrough(w, client);
      expect(client.dials.ports()).toEqual(new Set([proxy.port]));
      await client.daemon.stop();
    },
  );

  test("a relay publishes, fetches and carries tor's circuits through a proxy", async () => {
    const proxy = await startProxy(w.lab, 'Socks5Proxy');
    const dials = traceDials(w.lab, 'relay');
    await w.network.addRelays({
      proxied: { program: 'ramson', wrapper: dials.wrapper, torrc: [...proxy.torrc, 'LinkThreads 1'] },
    });
    const client = await w.network.addClient('torClient', { program: 'tor' });
    const circuit = await client.buildCircuit(['proxied', 'one', 'exit'].map(w.node));
    await download(await circuit.dial(w.server), MIB);
    expect(dials.ports()).toEqual(new Set([proxy.port]));
    await client.daemon.stop();
  });

  test('a controller turns bridges on: the direct links end, and the setting is saved', async () => {
    const client = await start('switched', []);
    const control = await client.controller();
    const stream = await client.dial(w.server);
    const ended = once(stream.resume(), 'close').catch(() => {});
    await control.command(`SETCONF UseBridges=1 Bridge="${w.first.plain.slice('Bridge '.length)}"`);
    const from = client.dials.mark();
    await ended;
    expect(await entryOf(client)).toBe(w.first.node.fingerprint);
    expect(await control.getInfo('orconn-status')).toMatch(
      new RegExp(`^\\$${w.first.node.fingerprint}\\S* CONNECTED$`),
    );
    expect([...client.dials.ports(from)].filter((port) => port !== w.first.node.ports.or)).toEqual([]);
    expect(await control.command('GETCONF Bridge')).toEqual([w.first.plain.replace(' ', '=')]);
    await control.command('SAVECONF');
    expect(readFileSync(client.daemon.torrcPath, 'utf8').split('\n')).toEqual(
      expect.arrayContaining([w.first.plain, 'UseBridges 1']),
    );
    await client.daemon.stop();
  });

  test('with UpdateBridgesFromAuthority, later descriptors come from the authority, and onion services work', async () => {
    const service = [
      `HiddenServiceDir ${join(w.lab.folder, 'service')}`,
      `HiddenServicePort 80 127.0.0.1:${w.server.port}`,
    ];
    const torrc = [
      'UseBridges 1',
      w.first.plain,
      w.authority,
      'UpdateBridgesFromAuthority 1',
      'Log info stdout',
      ...service,
    ];
    const client = await start('updating', torrc);
    await client.daemon.waitForLog(/The bridge authority gave us a descriptor/);
    const host = readFileSync(join(w.lab.folder, 'service', 'hostname'), 'utf8').trim();
    await download(
      await waitUntil('the service', () => client.dial({ host, port: 80 }).catch(() => undefined)),
      MIB / 8,
    );
    expect(client.dials.ports()).toEqual(new Set([w.first.node.ports.or, w.server.port]));
    await client.daemon.stop();
  });

  test('when its bridge dies it takes the other, with both dead it dials only them, and it recovers', async () => {
    const bridges = [w.first, w.second];
    const client = await start('failing', ['UseBridges 1', 'ConfluxEnabled 0', ...bridges.map(({ plain }) => plain)]);
    const control = await client.controller();
    const entry = await entryOf(client);
    const [used, spare] = entry === w.first.node.fingerprint ? bridges : bridges.toReversed();
    const stop = async ({ node }) => {
      await node.daemon.stop('SIGKILL');
      await waitUntil(
        'the link to end',
        async () => !(await control.getInfo('orconn-status')).includes(node.fingerprint),
      );
    };
    await stop(used);
    expect(await entryOf(client)).toBe(spare.node.fingerprint);
    await stop(spare);
    const from = client.dials.mark();
    const waiting = client.dial(w.server);
    await control.command('SIGNAL RELOAD');
    await control.command('DROPGUARDS');
    await waitUntil('both to be tried', () => client.dials.ports(from).size === 2);
    used.node.daemon.start();
    await download(await waiting, MIB / 8);
    expect(client.dials.ports()).toEqual(new Set(bridges.map(({ node }) => node.ports.or)));
  });

  test('no Ramson has met a bug, and tor found nothing wrong with its files', () => {
    const lines = w.lab.daemons.flatMap(({ log }) => log);
    expect(lines.filter((line) => /Bug:|\[warn\].*(pars|Guard|annotation)/.test(line))).toEqual([]);
  });
});
