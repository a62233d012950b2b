import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { startTestnet } from '../../../src/index.ts';
import { Controller } from '../../../src/main/lab/controller.ts';
import { LabNode } from '../../../src/main/lab/lab-node.ts';
import { dialSocks } from '../../../src/main/lab/sockets.ts';
import { describeWithTor, download, startEcho, useLab, waitUntil } from '../../support/tor.ts';

const BIN = fileURLToPath(new URL('../../../bin/ramson.js', import.meta.url));
const LATENCY_MS = 10;

describeWithTor('a test network that is stopped and started', () => {
  const world = useLab();

  async function start(...flags) {
    const directory = join(world.lab.folder, 'net');
    const command = spawn(process.execPath, [BIN, 'testnet', '--json', '--directory', directory, ...flags]);
    const closed = once(command, 'close');
    const output = { stdout: '', stderr: '' };
    for (const name of ['stdout', 'stderr']) command[name].on('data', (more) => (output[name] += more));
    const end = (signal) => [command.kill(signal), closed][1];
    world.lab.own({ close: () => end('SIGKILL') });
    await waitUntil('the line', () => output.stdout.includes('\n') || command.stdout.readableEnded);
    return { output, end, closed, json: JSON.parse(output.stdout || 'null') };
  }

  async function expectGreeting(dial, host) {
    const stream = await dial({ host, port: 80 });
    stream.write('GET / HTTP/1.0\r\n\r\n');
    expect(await text(stream)).toContain('Hello from a Ramson test network.');
  }

  test('comes back after kill -9 as it was, and then with other numbers and ports', async () => {
    const first = await start('--relays', '5', '--latency', String(LATENCY_MS));
    const { onionAddress, nodes, torrc } = first.json;
    const rival = await start();
    expect(await rival.closed).toEqual([1, null]);
    expect(rival.output).toEqual({ stdout: '', stderr: expect.stringContaining('another test network is running') });
    await first.end('SIGKILL');
    expect(first.output.stdout).toBe(`${JSON.stringify(first.json)}\n`);

    const second = await start('--latency', String(LATENCY_MS));
    const identities = (list) => list.map(({ name, fingerprint }) => ({ name, fingerprint }));
    expect(identities(second.json.nodes)).toEqual(identities(nodes));
    expect(second.json.onionAddress).toBe(onionAddress);
    expect(second.json.torrc).toContain(/v3ident=\w+/.exec(torrc)[0]);
    const tor = await LabNode.add(world.lab, 'tor', { program: 'tor' }, (ports) => [
      ...second.json.torrc.trim().split('\n'),
      `SocksPort ${ports.socks}`,
    ]);
    tor.daemon.start();
    await tor.daemon.waitForLog(/Bootstrapped 100%/);
    await expectGreeting((target) => tor.dial(target), onionAddress);
    const stream = await tor.dial(world.server);
    const startMs = performance.now();
    await startEcho(stream)(1);
    expect(performance.now() - startMs).toBeGreaterThanOrEqual(6 * LATENCY_MS);
    stream.destroy();
    await tor.daemon.stop();
    expect(await second.end('SIGTERM')).toEqual([0, null]);

    // If something else has taken the port meanwhile, that serves as well.
    const squatter = world.lab.own(createServer().on('error', () => {}));
    squatter.listen(second.json.nodes[0].ports.dir, '127.0.0.1');
    const socksPort = await world.lab.freePort();
    const { json } = await start('--relays', '4', '--exits', '1', '--socks-port', String(socksPort));
    const kept = json.nodes.filter(({ name }) => name !== 'relay3');
    expect(identities(nodes)).toEqual(expect.arrayContaining(identities(kept)));
    await expectGreeting((target) => dialSocks(socksPort, target), onionAddress);
    const consensus = readFileSync(join(json.nodes.at(-1).files.dataDirectory, 'cached-microdesc-consensus'), 'utf8');
    expect(consensus.match(/^r \w+/gm).sort()).toEqual(['r exit1', 'r relay1', 'r relay2', 'r relay3']);
  });

  test('a stopped relay stays listed; a halted one leaves the consensus, and start waits until it is back', async () => {
    const network = world.lab.own(await startTestnet({ relays: 5, intervalSeconds: 10, controlPorts: true }));
    const [stopped, halted] = network.relays;
    await stopped.stop();
    await (await Controller.connect(halted.ports.control, halted.files.cookie)).command('SIGNAL HALT');
    const consensus = () =>
      readFileSync(join(network.client.files.dataDirectory, 'cached-microdesc-consensus'), 'utf8');
    await waitUntil('the client to lose the halted relay', () => !consensus().includes('\nr relay2 '));
    expect(consensus()).toContain('\nr relay1 ');
    await Promise.all([stopped.start(), halted.start()]);
    const { host, port } = world.server;
    await download(await network.client.connect({ host, port, via: [stopped, halted, 'exit1'] }), 1000);
  });
});
