import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { describeWithTools } from '../support/tools.ts';
import { projectPath, scratch } from './helpers.ts';

const UNITS = [
  ['ramson.service', 'ramson.service'],
  ['ramson@.service', 'ramson@one.service'],
];

describeWithTools(['systemd-analyze'], 'the systemd units', () => {
  test.each(UNITS)('%s is valid and hardened', (file, unit) => {
    // systemd looks for the program, which need not be installed here.
    const text = readFileSync(projectPath(`packaging/${file}`), 'utf8');
    const path = scratch({ [unit]: text.replace('=ramson ', `=${projectPath('bin/ramson.js')} `) });
    const analyze = (...args) => spawnSync('systemd-analyze', [...args, path(unit)], { encoding: 'utf8' });
    const verdict = analyze('verify');
    const complaints = verdict.stderr.split('\n').filter((line) => line.includes('ramson'));
    expect([verdict.status, complaints]).toEqual([0, []]);
    // On systemd's scale of exposure, 100 is a service with no confinement.
    expect(analyze('security', '--offline=true', '--threshold=25').status).toBe(0);
  });
});
