import { spawn } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { expect, onTestFinished, test, vi } from 'vitest';
import { requireTorProgram } from '../../../src/main/lab/programs.ts';
import { ramson, scratch } from '../../config/helpers.ts';
import { describeWithTor } from '../../support/tor.ts';

// The proofs of `ramson bench` and `ramson stress`, on real processes. test/lab/ has them on made-up samples.

const MIB = 2 ** 20;
vi.setConfig({ testTimeout: 900_000 });

function measure(command, args) {
  const path = scratch();
  const { status, stdout, stderr } = ramson([command, ...args, '--out', path()]);
  const file = path(`${command}.json`);
  const json = JSON.parse(readFileSync(file, 'utf8'));
  console.log(stdout);
  expect(json.failures, stderr).toEqual([]);
  const figure = (name) => (json.figures ?? json.results).find(({ measure }) => measure === name);
  return { status, stdout, file, json, figure };
}

const tors = (...names) => names.flatMap((name) => ['--program', `${name}=${requireTorProgram('tor')}`]);
const limited = (name, rate) =>
  ['Rate', 'Burst'].flatMap((part) => ['--torrc', `${name}=RelayBandwidth${part} ${rate}`]);

describeWithTor('the instruments', () => {
  // A true interval misses 1 as often as its confidence says, so this takes a high one.
  test('tor against itself shows no difference', () => {
    const { figure, stdout } = measure('bench', [
      'saturated',
      ...tors('a', 'b'),
      '--repeats=6',
      '--effort=0.1',
      '--confidence=99.9',
    ]);
    for (const { low, high } of ['rate', 'cpu'].map((name) => figure(name).ratios.b)) {
      expect([low < 1, high > 1], stdout).toEqual([true, true]);
    }
    expect(stdout).not.toMatch(/target/i);
  });

  test('a tor that is held to 80% of the rate is found, by that amount', () => {
    const lines = [...limited('full', '10 MB'), ...limited('slowed', '8 MB')];
    const { figure, stdout } = measure('bench', [
      'saturated',
      ...tors('full', 'slowed'),
      ...lines,
      '--repeats=5',
      '--effort=0.5',
    ]);
    const { low, high } = figure('rate').ratios.slowed;
    expect([high < 1, low < 0.82 && high > 0.78], stdout).toEqual([true, true]);
  });

  test('--compare finds such a loss since an earlier run, unless the host is busy', () => {
    const args = (rate) => ['saturated', ...tors('mine'), ...limited('mine', rate), '--effort=0.25'];
    const before = measure('bench', args('10 MB'));
    const { status, json, stdout } = measure('bench', [...args('5 MB'), '--compare', before.file]);
    const wasBusy = [...before.json.notices, ...json.notices].some((notice) => notice.includes('busy'));
    expect(status, stdout).toBe(wasBusy ? 3 : 2);
  });

  test('a busy host is noticed, and no target is judged', () => {
    const spin = () => spawn('timeout', ['150', 'sh', '-c', 'while :; do :; done'], { stdio: 'ignore' });
    const spinners = Array.from({ length: availableParallelism() }, spin);
    onTestFinished(() => spinners.forEach((child) => void child.kill()));
    const { stdout } = measure('bench', ['ntor', '--only=ramson,tor', '--effort=0.1', '--repeats=2']);
    expect(stdout).toMatch(/ntor: the host was busy/);
    expect(stdout).not.toMatch(/MISSED|\bmet\b|better|worse/);
  });

  test('downloads take the time that the lines need', () => {
    const flags = ['--only=tor', '--latency=25', '--bandwidth=4MB', '--effort=0.1', '--repeats=1'];
    const { figure } = measure('bench', ['downloads', ...flags]);
    const [first, small, middle, large] = ['firstByte', 'to50KiB', 'to1MiB', 'to5MiB'].map(
      (name) => figure(name).contenders.tor.median,
    );
    // Two round trips over three links: BEGIN, and the request.
    expect(first).toBeGreaterThanOrEqual(2 * 3 * 2 * 25);
    expect([small >= first, middle > small, large - first > (1000 * 4.9 * MIB) / (4 * MIB)]).toEqual([
      true,
      true,
      true,
    ]);
  });

  test('stress gives ratios on shaped links, passes over what is not supported, and has no targets for tor', () => {
    const flags = ['--torrc', 'noExit=ExitPolicy reject *:*', '--settle=0', '--repeats=2', '--latency=10'];
    const { status, stdout, json, figure } = measure('stress', ['costly-certs', ...tors('a', 'b', 'noExit'), ...flags]);
    expect([status, json.gaps]).toMatchObject([0, [{ program: 'noExit', is: 'not supported' }]]);
    expect(figure('peak').ratios.b.high).toBeGreaterThan(0);
    expect(figure('medianWait').contenders.a.min).toBeGreaterThanOrEqual(20);
    expect(stdout).not.toMatch(/target|MISSED/i);
  });
});
