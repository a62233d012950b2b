import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { ramson, scratch } from '../config/helpers.ts';
import { describeWithTor } from '../support/tor.ts';

describeWithTor('ramson bench with given programs', () => {
  test('measures a tor behind a script, under any name, and goes on without a program that exits', () => {
    const path = scratch({ 'my tor': 'PATH=$PATH:/usr/sbin\ntor "$@"\nexit\n', 'bench.json': 'earlier' });
    const programs = [`<script>=sh "${path('my tor')}" --ContactInfo 'a b'`, 'gone=false'];
    const flags = ['--repeats=1', '--effort=0.01', '--start-timeout=90', '--out', path()];
    const { status, stdout, stderr } = ramson([
      'bench',
      'idle',
      ...programs.flatMap((one) => ['--program', one]),
      ...flags,
    ]);
    const { results, failures, programs: entrants } = JSON.parse(readFileSync(path('bench.json'), 'utf8'));
    expect([status, failures], stderr).toEqual([1, [expect.stringMatching(/^gone failed: it ended \(1\)/)]]);
    expect(entrants).toMatchObject([{ name: '<script>', version: expect.stringMatching(/^Tor 0\.4\./) }]);
    // A shell takes 1 or 2 MiB.
    expect(results.find(({ measure }) => measure === 'memory').contenders['<script>'].median).toBeGreaterThan(6);
    expect(stdout).toMatch(/\| Workload +\| Measure +\| <script> +\|\n/);
    expect(readFileSync(path('bench.html'), 'utf8')).toContain('<th>&#60;script&#62;</th>');
    expect([readFileSync(path('bench.1.json'), 'utf8'), stderr.includes('bench.1.json')]).toEqual(['earlier', true]);
  });
});
