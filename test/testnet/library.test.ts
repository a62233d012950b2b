import { execFile } from 'node:child_process';
import { once } from 'node:events';
import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { PassThrough } from 'node:stream';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { afterAll, expect, onTestFinished, test, vi } from 'vitest';
import * as library from '../../src/index.ts';
import { waitUntil } from '../../src/main/lab/wait.ts';
import { asSocket } from '../../src/main/testnet/as-socket.ts';
import { makePlan } from '../../src/main/testnet/plan.ts';
import { PortBlocks } from '../../src/main/testnet/port-blocks.ts';
import { VirtualClock } from '../support/virtual-clock.ts';

const root = fileURLToPath(new URL('../..', import.meta.url));
const folder = mkdtempSync(`${tmpdir()}/ramson-library-`);
afterAll(() => rmSync(folder, { recursive: true }));

test('the examples in docs/library.md compile in a new project, and run to an end', { timeout: 180_000 }, async () => {
  const page = readFileSync(`${root}docs/library.md`, 'utf8');
  const blocks = (language) =>
    Array.from(page.matchAll(new RegExp(`^\`{3}${language}\n(.*?)^\`{3}`, 'gms')), ([, text]) => text);
  const project = `${folder}/project`;
  mkdirSync(`${project}/node_modules/@types`, { recursive: true });
  symlinkSync(root, `${project}/node_modules/ramson`);
  symlinkSync(`${root}node_modules/@types/node`, `${project}/node_modules/@types/node`);
  writeFileSync(`${project}/package.json`, '{ "type": "module" }');
  writeFileSync(`${project}/tsconfig.json`, blocks('json')[0]);
  writeFileSync(`${project}/main.ts`, blocks('ts').join(''));
  const run = (command, ...args) => promisify(execFile)(command, args, { cwd: project, timeout: 170_000 });
  // What `tsc --init` adds; and where Node has `await using` of its own, that is what runs.
  const stricter = ['--noUncheckedIndexedAccess', '--exactOptionalPropertyTypes', '--verbatimModuleSyntax'];
  const target = Number.parseInt(process.versions.node, 10) >= 24 ? ['--target', 'esnext'] : [];
  expect(
    await run(`${root}node_modules/.bin/tsc`, ...stricter, ...target).catch((error) => error.stdout || error),
  ).toEqual({ stdout: '', stderr: '' });
  const { stdout, stderr } = await run(process.execPath, 'main.js');
  expect(stdout).toMatch(/^socks5h:\/\/127\.0\.0\.1:\d+\nline \d+: the "directory-signature" .* does not match/);
  expect(stderr).toBe('');
});

test('exports only what it promises', () => {
  expect(Object.keys(library).sort()).toEqual([
    'ConnectError',
    'OperatorError',
    'inspectDocuments',
    'startNode',
    'startTestnet',
  ]);
});

test.each([
  ['SocksPort 0\nDisableNetwork 1', 'needs a DataDirectory'],
  [`DataDirectory ${folder}\nDisableNetwork 1\nControlPort auto`, 'ControlPort works only with the ramson command'],
  [`DataDirectory ${folder}\nDisableNetwork 1\nSoksPort 0`, 'line 3'],
  [`DataDirectory ${folder}\nSocksPort 0`, 'the option publicNetwork: true'],
])('a node is refused for %j', async (torrc, message) => {
  const starting = library.startNode(torrc);
  await expect(starting).rejects.toThrow(library.OperatorError);
  await expect(starting).rejects.toThrow(message);
});

test('closing a node ends whatever waits on it', async () => {
  const node = await library.startNode(`DataDirectory ${folder}\nDisableNetwork 1\nSocksPort 0`);
  const waiting = Promise.allSettled([
    node.ready(),
    node.connect({ host: '127.0.0.1', port: 1 }),
    node.hostOnionService({ ports: { 80: 1 } }),
  ]);
  await node.close();
  expect((await waiting).map(({ status }) => status)).toEqual(['rejected', 'rejected', 'rejected']);
  expect((await waiting)[1].reason).toMatchObject({ name: 'ConnectError', code: 'NODE_CLOSED' });
  await expect(node.connect({ host: '127.0.0.1', port: 1 })).rejects.toMatchObject({
    name: 'OperatorError',
    code: 'NODE_CLOSED',
  });
});

test.each([
  ['httpAgent', http],
  ['httpsAgent', https],
])('a request through %s can be aborted, time out and fail while it waits for a circuit', async (kind, { get }) => {
  const node = await library.startNode(
    `DataDirectory ${folder}\nDisableNetwork 1\nSocksPort 0\nClientRejectInternalAddresses 0`,
  );
  onTestFinished(() => node.close());
  const request = (options) => get({ host: 'localhost', agent: node[kind](), ...options });
  const waiting = () => node.running.client.streams.streams.size;

  const controller = new AbortController();
  const aborted = request({ signal: controller.signal });
  await once(aborted, 'socket');
  expect(waiting()).toBe(1);
  controller.abort();
  expect((await once(aborted, 'error'))[0].name).toBe('AbortError');
  await waitUntil('the attempt to be given up', () => waiting() === 0);

  for (const options of [{ timeout: 1 }, { agent: node[kind]({ timeout: 1 }) }]) {
    const late = request(options).on('error', () => {});
    await once(late, 'timeout');
    late.destroy();
  }
  expect((await once(request({ host: 'short.onion' }), 'error'))[0]).toMatchObject({
    name: 'ConnectError',
    code: 'BAD_HOST',
  });
  const orphan = once(request(), 'error');
  await node.close();
  expect((await orphan)[0].code).toBe('NODE_CLOSED');
});

test.each([
  [{ relays: 3 }, 'relays: The number of relays must be a whole number from 4 to 100'],
  [{ relays: '6' }, "not '6'"],
  [{ relays: 4, exits: 5 }, 'exits: The number of exits'],
  [{ exitPolicy: 'reject *:25' }, /^exitPolicy: .* accepts nothing/],
  [{ exitPolicy: 'permit all' }, /^exitPolicy: /],
  [{ exitPolicy: ['accept *:*'] }, 'exitPolicy: It must be of type string'],
  [{ intervalSeconds: 12 }, /^intervalSeconds: .* multiple of 5/],
  [{ params: { 'a b': 1 } }, /^params: .* not a consensus parameter/],
  [{ socksPort: 0 }, 'socksPort: The SOCKS port'],
  [{ latency: -1 }, 'latency: It must be from 0 to 1000 milliseconds'],
  [{ latency: '50' }, "not '50'"],
  [{ bandwidth: 0 }, 'bandwidth: It must be a number of bytes a second, at least 16384'],
  [{ bandwidth: Number.NaN }, 'not NaN'],
  [{ controlPorts: 9051 }, 'controlPorts: It must be of type boolean'],
  [{ directory: '' }, 'directory: The path is empty'],
  [{ directory: `${root}package.json` }, /^directory: .* a file is in the way/],
])('a test network is refused for %j, and makes no folder', async (options, message) => {
  const starting = library.startTestnet({ directory: `${folder}/never`, ...options });
  await expect(starting).rejects.toThrow(library.OperatorError);
  await expect(starting).rejects.toThrow(message);
  expect(existsSync(`${folder}/never`)).toBe(false);
});

test('a test network is refused a SOCKS port that is taken', async () => {
  const server = createServer();
  await once(server.listen(0, '127.0.0.1'), 'listening');
  await expect(library.startTestnet({ socksPort: server.address().port })).rejects.toThrow(/^socksPort: .* in use/);
  server.close();
});

test.each([
  [{ 'notes.txt': 'mine' }, 'is not empty, and holds no test network'],
  [{ 'resolv.conf': 'nameserver 127.0.0.53\n', authority: '' }, 'is not empty, and holds no test network'],
  [{ 'ramson-testnet.json': '{"relays":' }, 'ramson-testnet.json is damaged'],
  [{ 'ramson-testnet.json': '{"relays":6,"exits":3}' }, 'ramson-testnet.json is damaged'],
])('a folder with %j is refused, and left as it is', async (files, message) => {
  const directory = mkdtempSync(`${folder}/other-`);
  for (const [name, text] of Object.entries(files)) writeFileSync(`${directory}/${name}`, text);
  await expect(library.startTestnet({ directory })).rejects.toThrow(message);
  expect(readdirSync(directory).sort()).toEqual(Object.keys(files).sort());
});

test("a later start takes the earlier one's ports where it can, and does not remember the user's", async () => {
  let next = 100;
  const blocks = { take: async () => next++, retake: async (port) => port !== 102 };
  const size = { relays: 4, exits: 1 };
  const first = await makePlan(size, { socksPort: 9 }, { blocks });
  expect(first.client.ports).toEqual({ socks: 9 });
  const second = await makePlan(size, {}, { blocks, earlier: first.layout });
  expect(second.layout.ports).toEqual({ ...first.layout.ports, 'relay1.or': 106, 'client.socks': 107 });
});

test('a port is not retaken from a network that has claimed it, though nothing listens there yet', async () => {
  const [holder, other] = [new PortBlocks(), new PortBlocks()];
  const port = await holder.take();
  expect(await other.retake(port)).toBe(false);
  expect(await holder.retake(port)).toBe(false);
  holder.close();
});

test("a stream's time-out counts from its last activity", async () => {
  const clock = new VirtualClock();
  const onTimeout = vi.fn();
  const stream = asSocket(new PassThrough(), clock).setTimeout(1000, onTimeout);
  await clock.advance(900);
  stream.write('x');
  await clock.advance(900);
  expect(onTimeout).not.toHaveBeenCalled();
  await clock.advance(100);
  expect(onTimeout).toHaveBeenCalledOnce();
  await once(stream.destroy(), 'close');
});
