import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { PassThrough } from 'node:stream';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { afterAll, expect, test, vi } from 'vitest';
import * as library from '../../src/index.ts';
import { asSocket } from '../../src/main/testnet/as-socket.ts';
import { VirtualClock } from '../support/virtual-clock.ts';

const root = fileURLToPath(new URL('../..', import.meta.url));
const folder = mkdtempSync(`${tmpdir()}/ramson-library-`);
afterAll(() => rmSync(folder, { recursive: true }));

test('the examples in docs/library.md run, and the program then ends by itself', { timeout: 180_000 }, async () => {
  const page = readFileSync(`${root}docs/library.md`, 'utf8');
  const program = Array.from(page.matchAll(/^```js\n(.*?)^```/gms), ([, example]) => example).join('');
  const args = ['--input-type=module', '--eval', program];
  const { stdout, stderr } = await promisify(execFile)(process.execPath, args, { cwd: root, timeout: 170_000 });
  expect(stdout).toMatch(/^socks5h:\/\/127\.0\.0\.1:\d+\nline \d+: the "directory-signature" .* does not match/);
  expect(stderr).toBe('');
});

test('exports only what it promises', () => {
  expect(Object.keys(library).sort()).toEqual(['OperatorError', 'inspectDocuments', 'startNode', 'startTestnet']);
});

test.each([
  ['SocksPort 0\nDisableNetwork 1', 'needs a DataDirectory'],
  [`DataDirectory ${folder}\nDisableNetwork 1\nControlPort auto`, 'ControlPort works only with the ramson command'],
  [`DataDirectory ${folder}\nDisableNetwork 1\nSoksPort 0`, 'line 3'],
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
});

test.each([
  [{ relays: 3 }, 'number of relays must be a whole number from 4 to 100'],
  [{ relays: 4, exits: 5 }, 'number of exits'],
  [{ exitPolicy: 'reject *:25' }, 'accepts nothing'],
  [{ directory: root }, 'is not empty'],
])('a test network is refused for %j', (options, message) =>
  expect(library.startTestnet(options)).rejects.toThrow(message),
);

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
