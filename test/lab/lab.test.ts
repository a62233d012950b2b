import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { Duplex, PassThrough, Transform } from 'node:stream';
import { Worker } from 'node:worker_threads';
import { describe, expect, onTestFinished, test } from 'vitest';
import { mergeTorrc } from '../../src/main/lab/daemon.ts';
import { Lab } from '../../src/main/lab/lab.ts';
import { Metrics } from '../../src/main/lab/metrics.ts';
import { connectLocally } from '../../src/main/lab/sockets.ts';
import { cpuSeconds, residentBytes, startCpuClock } from '../../src/main/lab/usage.ts';
import { unexpectedWarnings } from '../../src/main/lab/warnings.ts';
import { describeWithTools } from '../support/tools.ts';
import { describeWithTor, download, MIB, startEcho, upload, useLab, waitUntil } from '../support/tor.ts';

function newLab() {
  const lab = new Lab();
  onTestFinished(() => lab.close());
  return lab;
}

/** Passes bytes through `edit(chunk)`, once it has seen 300 KiB. */
function spoiler(edit) {
  let seen = 0;
  return new Transform({
    transform(chunk, _, done) {
      const isDue = seen <= 300 << 10 && seen + chunk.length > 300 << 10;
      seen += chunk.length;
      done(null, isDue ? edit(Buffer.from(chunk)) : chunk);
    },
  });
}

describe('checked traffic', () => {
  const world = useLab();
  const dial = () => connectLocally(world.server.port);

  async function dialThrough({ up = new PassThrough(), down = new PassThrough() }) {
    const socket = await dial();
    up.pipe(socket).pipe(down);
    const stream = Duplex.from({ writable: up, readable: down });
    return stream.on('error', () => {}).on('close', () => socket.destroy());
  }

  test('passes when intact', async () => {
    let progress = 0;
    await download(await dial(), MIB + 1, (bytes) => (progress += bytes));
    expect(progress).toBe(MIB + 1);
    await upload(await dial(), MIB + 1);
    const stream = await dial();
    const echo = startEcho(stream);
    for (const length of [1, MIB]) await echo(length);
    stream.destroy();
    await waitUntil('the server to let go', () => world.server.openConnections === 0);
  });

  test.each([
    ['one bit is flipped', (chunk) => chunk.fill(chunk.at(-1) ^ 1, chunk.length - 1)],
    ['a piece is lost', () => undefined],
    ['a piece is repeated', (chunk) => Buffer.concat([chunk, chunk])],
  ])('fails when %s', async (_, edit) => {
    await expect(download(await dialThrough({ down: spoiler(edit) }), MIB)).rejects.toThrow('wrong bytes');
    await expect(upload(await dialThrough({ up: spoiler(edit) }), MIB)).rejects.toThrow('wrong bytes');
  });

  test('fails when cut short', async () => {
    const stream = await dial();
    await expect(download(stream, 64 * MIB, () => stream.destroy())).rejects.toThrow();
  });

  test('a held upload backs up, and finishes once released', async () => {
    const release = world.server.holdUploads();
    const stream = await dial();
    const uploading = upload(stream, 32 * MIB);
    await waitUntil('the upload to back up', () => stream.writableLength > 0);
    expect(stream.bytesWritten).toBeLessThan(32 * MIB);
    release();
    await uploading;
  });
});

test('labs that are open at once never hand out the same port', async () => {
  const labs = [newLab(), newLab(), newLab()];
  const ports = await Promise.all(labs.flatMap((lab) => Array.from({ length: 40 }, () => lab.freePort())));
  expect(new Set(ports).size).toBe(120);
});

test('extra torrc lines replace, add to and remove options', () => {
  const merged = mergeTorrc(
    ['ORPort 1', 'Log a', 'Log b', 'Address x', 'SocksPort 0'],
    ['log c', '+ORPort 2', '/Address'],
  );
  expect(merged).toEqual(['ORPort 1', 'SocksPort 0', 'log c', 'ORPort 2']);
});

test('a daemon that could reach the public network is refused', () => {
  expect(() => newLab().addDaemon({ name: 'stray', program: 'tor', torrc: ['SocksPort auto'] })).toThrow(
    'public network',
  );
});

test('metrics are summed by name and label, and an unknown one is an error', () => {
  const metrics = new Metrics('# HELP cells x\ncells{way="in",kind="a"} 2\ncells{subway="in"} 3\ncells_lost 7\n');
  expect([metrics.sum('cells'), metrics.sum('cells', { way: 'in' }), metrics.sum('cells_lost')]).toEqual([5, 2, 7]);
  expect(() => metrics.sum('cell')).toThrow('no metric cell');
});

test('a follow-up warning is excused only along with its cause', () => {
  const sequel = '[warn] connection_edge_process_relay_cell (away from origin) failed.';
  const log = [
    '[notice] fine',
    '[warn] Client asked me to extend back to the previous hop.',
    sequel,
    '[warn] odd',
    sequel,
  ];
  const daemon = { name: 'a', program: 'tor', log };
  expect(unexpectedWarnings(daemon)).toEqual(['a (tor): [warn] odd', `a (tor): ${sequel}`]);
  expect(unexpectedWarnings(daemon, [/odd/])).toEqual([]);
});

describeWithTools(['/proc/self'], "a process's usage", () => {
  test('agrees with what the process says of itself', () => {
    const ownSeconds = () => Object.values(process.cpuUsage()).reduce((sum, micros) => sum + micros / 1e6, 0);
    const [before, measured, after] = [ownSeconds(), cpuSeconds(process.pid), ownSeconds()];
    expect(measured).toBeGreaterThan(before - 0.03);
    expect(measured).toBeLessThanOrEqual(after);
    const { now, peak } = residentBytes(process.pid);
    expect(Math.abs(now - process.memoryUsage.rss())).toBeLessThan(8 * MIB);
    expect(peak).toBeGreaterThanOrEqual(now);
  });

  test('counts a thread that has ended, and not as the main one', async () => {
    const cpuUsed = startCpuClock(process.pid);
    const spin = 'const start = process.cpuUsage(); while (process.cpuUsage(start).user < 120_000);';
    await once(new Worker(spin, { eval: true }), 'exit');
    const { all, main, links } = cpuUsed();
    expect([all > 0.09, main > 0 && main < all / 2, links]).toEqual([true, true, undefined]);
  });
});

describeWithTor('a daemon', () => {
  const offline = (lab, ...torrc) =>
    lab.addDaemon({ name: 'tor', program: 'tor', torrc: ['DisableNetwork 1', 'SocksPort 0', ...torrc] });

  test('that fails to start shows its log at once', async () => {
    const daemon = offline(newLab(), 'NoSuchOption 1');
    daemon.start();
    await expect(daemon.waitForLog(/never/)).rejects.toThrow(/ended \(1\).*Unknown option 'NoSuchOption'/s);
  });

  test('is gone, with its files, when its lab closes', async () => {
    const lab = newLab();
    const daemon = offline(lab);
    daemon.start();
    await daemon.waitForLog(/Bootstrapped 0%/);
    const { pid } = daemon;
    await lab.close();
    expect(() => process.kill(pid, 0)).toThrow('ESRCH');
    expect(existsSync(lab.folder)).toBe(false);
  });
});
