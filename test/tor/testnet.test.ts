import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { LabNode } from '../../src/main/lab/lab-node.ts';
import { dialSocks } from '../../src/main/lab/sockets.ts';
import { describeWithTor, download, MIB, useLab, waitUntil } from '../support/tor.ts';

const BIN = fileURLToPath(new URL('../../bin/ramson.js', import.meta.url));

describe('ramson testnet', () => {
  const world = useLab();
  let command: ReturnType<typeof spawn>;
  let output = '';
  const printed = (pattern) => pattern.exec(output)[1];
  const folder = () => dirname(printed(/Logs +(.*)/));
  const proxyPort = () => Number(printed(/Proxy +socks5h:\/\/127\.0\.0\.1:(\d+)\n/));

  async function expectGreeting(dial) {
    const stream = await dial({ host: printed(/(\w{56}\.onion)/), port: 80 });
    stream.write('GET / HTTP/1.0\r\n\r\n');
    expect((await stream.toArray()).join('')).toContain('Hello from a Ramson test network.');
  }

  beforeAll(async () => {
    command = spawn(process.execPath, [BIN, 'testnet', '--interval', '10']);
    for (const stream of [command.stdout, command.stderr]) stream.on('data', (text) => (output += text));
    await waitUntil('the demonstration', () => output.includes('Running.') || command.exitCode !== null);
    expect(output).toContain('Running.');
  });
  afterAll(() => void command.kill('SIGTERM'));

  test('fetches through three hops, and says that it gives no anonymity', () => {
    expect(output).toMatch(/Fetched +8 MiB at [\d.]+ MiB\/s\nPath +client -> \w+ -> \w+ -> exit\d -> 127\.0\.0\.1:\d+/);
    expect(output).toContain('no anonymity');
  });

  test('its proxy reaches loopback and the onion service, and no other address', async () => {
    await download(await dialSocks(proxyPort(), { host: 'localhost', port: world.server.port }), MIB);
    await expectGreeting((target) => dialSocks(proxyPort(), target));
    const dirPort = readFileSync(join(folder(), 'client.torrc'), 'utf8').match(/127\.0\.0\.1:\d+/)[0];
    const descriptors = await (await fetch(`http://${dirPort}/tor/server/all`)).text();
    expect(new Set(descriptors.match(/^(accept|reject|ipv6-policy) .*/gm))).toEqual(
      new Set(['accept 127.0.0.0/8:*', 'reject *:*']),
    );
  });

  describeWithTor('with the torrc files that it writes', () => {
    async function startTor(role, portLine) {
      const lines = readFileSync(`${folder()}/${role}.torrc`, 'utf8').trim().split('\n');
      const unchanged = lines.filter((line) => !/^(DataDirectory|SocksPort 127)/.test(line));
      const node = await LabNode.add(world.lab, role, { program: 'tor' }, (ports) => [
        ...unchanged,
        'ProtocolWarnings 1',
        ...portLine(ports),
      ]);
      node.daemon.start();
      return node;
    }

    test('a tor relay is listed, and a tor client bootstraps and fetches through both kinds of relay', async () => {
      const relay = await startTor('relay', () => []);
      // A tor client looks for a new consensus only once a minute, so it starts when the relay is in use.
      const exitsView = () => readFileSync(`${folder()}/exit1/cached-microdesc-consensus`, 'utf8');
      await waitUntil('the exit to know the relay', () => exitsView().includes('\nr joined '));
      const client = await startTor('client', (ports) => [`SocksPort ${ports.socks}`]);
      await client.daemon.waitForLog(/Bootstrapped 100%/);
      await download(await client.dial(world.server), MIB);
      await expectGreeting((target) => client.dial(target));

      const idOf = (name) => ({ fingerprint: readFileSync(`${folder()}/${name}/fingerprint`, 'utf8').slice(-41, -1) });
      const controller = await client.controller();
      const known = () => controller.getInfo(`md/id/${relay.fingerprint}`).catch(() => false);
      await waitUntil('the client to know the relay', known);
      const circuit = await client.buildCircuit([idOf('relay1'), relay, idOf('exit1')]);
      await download(await circuit.dial(world.server), MIB);
      world.expectNoWarnings();
    });
  });

  test('logs no bug, and stops cleanly when interrupted', async () => {
    const logs = readdirSync(folder()).filter((name) => name.endsWith('.log'));
    expect(logs).toHaveLength(8);
    for (const name of logs) expect(readFileSync(join(folder(), name), 'utf8')).not.toMatch(/Bug:|\[err\]/);
    command.kill('SIGINT');
    expect(await once(command, 'close')).toEqual([0, null]);
    expect(existsSync(folder())).toBe(false);
  });
});
