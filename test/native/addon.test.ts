import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, mkdtempSync, openSync, rmSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { Worker } from 'node:worker_threads';
import { describe, expect, onTestFinished, test } from 'vitest';
import { waitUntil } from '../../src/main/lab/wait.ts';
import { loadAddon, NativeKernel } from '../../src/shared/native/addon.ts';
import { SLAB_BYTES } from '../../src/shared/pool/layout.ts';
import { describeWithTools } from '../support/tools.ts';
import { ADDON_PATH } from './kernels.ts';

const CHECK = fileURLToPath(new URL('check-against-twin.js', import.meta.url));
const IS_SANITIZED = process.env.RAMSON_TEST_KERNEL !== undefined;
const system = () => loadAddon(ADDON_PATH).system;

function temporaryPath() {
  const folder = mkdtempSync(join(tmpdir(), 'ramson-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  return join(folder, 'file');
}

/** A connection whose other end never reads. */
async function stalledSocket() {
  const server = createServer({ pauseOnConnect: true }, (peer) => onTestFinished(() => void peer.destroy()));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const socket = connect(server.address().port, '127.0.0.1').on('error', () => {});
  await Promise.all([once(socket, 'connect'), once(server, 'connection')]);
  server.close();
  onTestFinished(() => void socket.destroy());
  return socket;
}

/** Runs `code` in a process of its own, with `system` in scope, after a shell command. */
function inChild(before, code) {
  const script = `const { system } = require(${JSON.stringify(ADDON_PATH)}); console.log(${code})`;
  return execFileSync('sh', ['-c', `${before}; exec "$0" -e "$1"`, process.execPath, script], {
    encoding: 'utf8',
  }).trim();
}

describeWithTools(['cc'], 'the C kernel', () => {
  test('works in several threads at once, and each can end with ciphers still alive', async () => {
    const workers = [1, 2].map(() => new Worker(CHECK, { argv: [ADDON_PATH], stdout: true }));
    const results = await Promise.all(
      workers.map((worker) => Promise.all([json(worker.stdout), once(worker, 'exit')])),
    );
    for (const result of results) expect(result).toMatchObject([{ agrees: true }, [0]]);
  });

  test('holds its slabs for as long as it lives, and no longer', async () => {
    setFlagsFromString('--expose-gc');
    const collect = runInNewContext('gc');
    const holder = { kernel: new NativeKernel(loadAddon(ADDON_PATH)) };
    const slab = new WeakRef(new SharedArrayBuffer(SLAB_BYTES));
    holder.kernel.attachSlab(0, slab.deref());
    holder.cipher = holder.kernel.createCipher('tor1-onion', 'relay', Buffer.alloc(128));
    holder.kernel = undefined;
    await new Promise(setImmediate);
    collect();
    holder.cipher.seal(0, 3);
    expect(Buffer.from(slab.deref()).some((byte) => byte !== 0)).toBe(true);
    holder.cipher = undefined;
    await waitUntil('the slab to be collected', () => collect() ?? slab.deref() === undefined, 10_000);
  });

  test("gives a detached slab's pages back before the garbage collector would", () => {
    const kernel = new NativeKernel(loadAddon(ADDON_PATH));
    const slabs = Array.from({ length: 32 }, () => Buffer.from(new SharedArrayBuffer(SLAB_BYTES)).fill(1));
    for (const [index, slab] of slabs.entries()) kernel.attachSlab(index, slab.buffer);
    const before = process.memoryUsage.rss();
    for (const index of slabs.keys()) kernel.detachSlab(index);
    expect(before - process.memoryUsage.rss()).toBeGreaterThan(0.75 * slabs.length * SLAB_BYTES);
  });

  test('refuses arrays of the wrong type, and handles that it never gave out', () => {
    const calls = loadAddon(ADDON_PATH).createKernel('generic');
    calls.attachSlab(0, new Uint8Array(new SharedArrayBuffer(SLAB_BYTES)));
    for (const wrong of [undefined, 'text', {}, new Float64Array(600), new DataView(new ArrayBuffer(600))]) {
      expect(() => calls.copyIn(0, 0, 0, 1, wrong)).toThrow('wrong type of array');
      expect(() => calls.gather(wrong, 1, 514, Buffer.alloc(514))).toThrow('wrong type of array');
      expect(() => calls.createCipher(wrong, true)).toThrow('wrong type of array');
    }
    expect(() => calls.createCipher(Buffer.alloc(71), true)).toThrow('wrong length of keys');
    const handle = calls.createCipher(Buffer.alloc(72), true);
    for (const unknown of [handle + 1, 64, 2 ** 31 - 1])
      expect(() => calls.wrap(unknown, 0, 3)).toThrow('no such cipher');
  });

  // The sanitizers' shadow memory does not fit in an emulator.
  describe.runIf(process.arch === 'x64' && !IS_SANITIZED)('on an emulated CPU', () => {
    describeWithTools(['qemu-x86_64'], 'that lacks some instructions', () => {
      test.each([
        ['Nehalem', 'generic'],
        ['Westmere', 'aes-ni'],
      ])('%s takes the %s path', (cpu, path) => {
        const output = execFileSync('qemu-x86_64', ['-cpu', cpu, process.execPath, CHECK, ADDON_PATH]);
        expect(JSON.parse(output.toString())).toEqual({ path, agrees: true });
      });
    });
  });
});

describeWithTools(['cc', '/proc/self'], 'system calls', () => {
  test('socketFigures shows the bytes that a stalled socket has not sent', async () => {
    const socket = await stalledSocket();
    const out = new Int32Array(4);
    expect(system().socketFigures(socket._handle.fd, out)).toBe(true);
    expect([out[0] > 0, out[1], out[2] > 500, out[3]]).toEqual([true, 0, true, 0]);
    socket.write(Buffer.alloc(16 << 20));
    await waitUntil('unsent bytes', () => system().socketFigures(socket._handle.fd, out) && out[3] > 0, 10_000);
    expect(system().socketFigures(-1, out)).toBe(false);
    expect(() => system().socketFigures(socket._handle.fd, new Int32Array(3))).toThrow(RangeError);
    expect(() => system().socketFigures(Number.NaN, out)).toThrow(RangeError);
  });

  test('setSocketBuffers limits what the system will hold', async () => {
    const socket = await stalledSocket();
    const out = new Int32Array(4);
    expect(system().setSocketBuffers(socket._handle.fd, 4096)).toBe(true);
    socket.write(Buffer.alloc(16 << 20));
    system().socketFigures(socket._handle.fd, out);
    expect(out[3]).toBeLessThan(128 << 10);
    expect(system().setSocketBuffers(-1, 4096)).toBe(false);
  });

  test('lockFile excludes others until the file is closed', () => {
    const path = temporaryPath();
    const [first, second] = [openSync(path, 'w'), openSync(path, 'w')];
    expect([system().lockFile(first), system().lockFile(second)]).toEqual([true, false]);
    closeSync(first);
    expect(system().lockFile(second)).toBe(true);
    closeSync(second);
    expect(() => system().lockFile(-1)).toThrow('Bad file descriptor');
  });

  test('raiseDescriptorLimit reports the hard limit', () => {
    expect(inChild('ulimit -Sn 200; ulimit -Hn 300', 'system.raiseDescriptorLimit()')).toBe('300');
  });

  test("allowDebuggers decides whether the process's own user may look inside it", () => {
    const ownsProc = (isAllowed) =>
      `system.allowDebuggers(${isAllowed}) && process.getBuiltinModule('fs').statSync('/proc/self/environ').uid === process.getuid()`;
    const asUser = '(process.getuid() === 0 && process.setuid(65534))';
    expect(inChild('true', `(${asUser}, [${ownsProc(true)}, ${ownsProc(false)}].join())`)).toBe('true,false');
  });

  test.skipIf(IS_SANITIZED)('trimHeap gives back memory that was freed beneath memory in use', () => {
    const freed = inChild(
      'export NODE_OPTIONS=--expose-gc',
      `(() => {
        const buffers = Array.from({ length: 1024 }, () => Buffer.alloc(65536, 1));
        const full = process.memoryUsage.rss();
        buffers.forEach((_, index) => index % 64 === 63 || delete buffers[index]);
        gc(); gc();
        system.trimHeap();
        globalThis.kept = buffers;
        return full - process.memoryUsage.rss();
      })()`,
    );
    expect(Number(freed)).toBeGreaterThan(40 << 20);
  });

  test('originalDestination has no answer for a descriptor that is not a redirected socket', () => {
    expect(system().originalDestination(-1)).toBeUndefined();
  });

  describeWithTools(['python3'], 'sendDatagram', () => {
    test.each(['path', 'abstract name'])('reaches a socket by its %s', async (kind) => {
      const path = kind === 'path' ? temporaryPath() : `@ramson-test-${process.pid}`;
      expect(system().sendDatagram(path, Buffer.from('lost'))).toBe(false);
      const receiver = spawn('python3', [
        '-c',
        'import socket, sys; s = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM); s.settimeout(30); ' +
          's.bind(sys.argv[1].replace("@", "\\0")); sys.stdout.write(s.recv(99).decode())',
        path,
      ]);
      const output = once(receiver.stdout, 'data');
      await waitUntil('the receiver', () => system().sendDatagram(path, Buffer.from('READY=1')), 30_000);
      expect(`${await output}`).toBe('READY=1');
    });

    test('refuses a path that is too long, and does not cut it short', () => {
      expect(system().sendDatagram(`/${'x'.repeat(200)}`, Buffer.from('x'))).toBe(false);
    });
  });
});
