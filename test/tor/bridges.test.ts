import { beforeAll, expect, test } from 'vitest';
import { unexpectedWarnings } from '../../src/main/lab/warnings.ts';
import { NO_PROXY, PASSWORD, startProxy, traceDials, USER } from '../support/proxies.ts';
import { describeWithTools } from '../support/tools.ts';
import { useNetwork, waitUntil } from '../support/tor.ts';
import { fetchThrough, obfs4Plugin, RELAYS, reload, startBridge } from './bridge-support.ts';

const TOOLS = ['tor', 'obfs4proxy', 'strace', 'setpriv', 'microsocks', 'tinyproxy', 'haproxy'];

// One client goes through all of these in turn. `slow/bridges.test.ts` has the rest.
describeWithTools(TOOLS, 'a client with bridges or a proxy', () => {
  const w = useNetwork({ authority: 'ramson', relays: RELAYS });
  const bridgePorts = () => [w.bridge.obfs4Port, w.deadPort];
  const strayDials = (allowed, from) => [...w.dials.ports(from)].filter((port) => !allowed.includes(port));
  /** How a controller's circuit ends. The command is refused until the client knows every relay on the path. */
  const outcomeOf = async (path) => {
    const command = `EXTENDCIRCUIT 0 ${path.map((name) => w.node(name).fingerprint)}`;
    const [reply] = await waitUntil('the relays', () => w.control.command(command).catch(() => undefined));
    return (await w.control.waitForEvent(new RegExp(`^CIRC ${reply.split(' ')[1]} (BUILT|FAILED)`))).split(' ')[2];
  };

  beforeAll(async () => {
    w.bridge = await startBridge(w, 'bridge');
    w.deadPort = await w.lab.freePort();
    w.dials = traceDials(w.lab, 'client');
    const torrc = ['UseBridges 1', obfs4Plugin(), `Bridge 127.0.0.1:${w.deadPort} ${'A'.repeat(40)}`, w.bridge.obfs4];
    const spec = {
      program: 'ramson',
      isObserved: true,
      wrapper: w.dials.wrapper,
      torrc: [...torrc, 'Log info stdout'],
    };
    w.client = await w.network.addClient('client', spec);
    w.control = await w.client.controller();
    await w.control.subscribe('CIRC');
  });

  test('it starts through obfs4 although its other bridge is down, and dials nothing but those two', async () => {
    await fetchThrough(w, w.client);
    await w.client.daemon.waitForLog(
      new RegExp(`Could not get a descriptor from the bridge at 127.0.0.1:${w.deadPort}`),
    );
    const [, socksPort] = /:(\d+)'$/.exec(await w.client.daemon.waitForLog(/Registered client transport 'obfs4'/));
    expect(w.dials.ports()).toEqual(new Set([...bridgePorts(), Number(socksPort)]));
    expect(await w.control.getInfo('entry-guards')).toContain(`$${w.bridge.node.fingerprint}~bridge up`);
    expect(await w.control.getInfo(`downloads/bridge/${'A'.repeat(40)}`)).toMatch(/^n-download-failures [1-9]/m);
    expect(await w.control.getInfo('desc/name/bridge')).toMatch(/^router bridge /);
    await w.client.daemon.waitUntil('its cache', () =>
      /@purpose bridge\nrouter bridge /.test(w.client.readFile('cached-descriptors.new')),
    );
  });

  test('a controller cannot make it dial a relay', async () => {
    const before = w.dials.ports();
    expect(await outcomeOf(['one', 'two', 'exit'])).toBe('FAILED');
    expect(w.dials.ports()).toEqual(before);
    expect(await outcomeOf(['bridge', 'one', 'exit'])).toBe('BUILT');
  });

  test('a reload that takes the transport away does not make it dial the bridge itself, and a plain line works', async () => {
    const from = w.dials.mark();
    await reload(w.client, ['/ClientTransportPlugin']);
    await w.client.daemon.waitForLog(/Can't use bridge at .*: there is no configured transport called "obfs4"/);
    await reload(w.client, [`Bridge 127.0.0.1:${w.bridge.node.ports.or}`]);
    await w.client.daemon.waitForLog(new RegExp(`Learned fingerprint ${w.bridge.node.fingerprint}`));
    await fetchThrough(w, w.client);
    expect(strayDials([w.deadPort], from)).toEqual([w.bridge.node.ports.or]);
  });

  test.each(['Socks5Proxy', 'HTTPSProxy', 'TCPProxy'])(
    'with %s it dials only that, also once it is down',
    async (option) => {
      const proxy = await startProxy(w.lab, option);
      await reload(w.client, [...NO_PROXY, ...proxy.torrc, 'UseBridges 0', '/Bridge']);
      const from = w.dials.mark();
      await fetchThrough(w, w.client);
      await proxy.close();
      await w.client.daemon.waitUntil(
        'its links to close',
        async () => !/CONNECTED/.test(await w.control.getInfo('orconn-status')),
      );
      const warning = new RegExp(`The ${option} at \\S+ did not connect us to .*ECONNREFUSED`);
      await w.client.daemon.waitUntil('a warning', async () => {
        expect(await outcomeOf(['one', 'two', 'exit'])).toBe('FAILED');
        return w.client.daemon.log.some((line) => warning.test(line));
      });
      expect(strayDials([], from)).toEqual([proxy.port]);
    },
  );

  test('its log holds no credentials, and no other warning', () => {
    const secrets = [USER, PASSWORD, Buffer.from(`${USER}:${PASSWORD}`).toString('base64'), 'cert='];
    expect(w.client.daemon.log.filter((line) => secrets.some((secret) => line.includes(secret)))).toEqual([]);
    expect(unexpectedWarnings(w.client.daemon, [/did not connect us/, /"obfs4"/, /Problem bootstrapping/])).toEqual([]);
  });
});
