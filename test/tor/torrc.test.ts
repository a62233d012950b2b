import { spawnSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { requireTorProgram } from '../../src/main/lab/programs.ts';
import { isPasswordOf } from '../../src/main/operator/torrc/hashed-password.ts';
import { OperatorError } from '../../src/shared/errors.ts';
import { configure, ramson, scratch, withoutOurOwn } from '../config/helpers.ts';
import { AUTHORITY, TORRC_CASES } from '../config/torrc-cases.ts';
import { describeWithTor } from '../support/tor.ts';

function tor(args, input = '') {
  const all = ['--defaults-torrc', '/dev/null', '-f', '-', ...args];
  const { status, stdout } = spawnSync(requireTorProgram('tor'), all, { input, cwd: scratch()(), encoding: 'utf8' });
  return status === 0 ? stdout : 'rejected';
}

function dump(text, extent) {
  try {
    return configure(text).text(extent);
  } catch (error) {
    if (error instanceof OperatorError) return 'rejected';
    throw error;
  }
}

describeWithTor('the torrc, beside tor', () => {
  test('the same options exist', () => {
    expect(withoutOurOwn(ramson(['--list-torrc-options']).stdout)).toBe(tor(['--list-torrc-options']));
  });

  test('every default is the same', () => {
    expect(withoutOurOwn(dump('DisableNetwork 1', 'full'))).toBe(tor(['--dump-config', 'full'], 'DisableNetwork 1'));
  });

  test('tor takes every default of a test network for its own', () => {
    const text = `${AUTHORITY}\nDisableNetwork 1\nTestingTorNetwork 1\n`;
    const withValues = withoutOurOwn(dump(text, 'full')).replace(/^\w+\n/gm, '');
    expect(tor(['--dump-config', 'short'], withValues)).toBe(text);
  });

  test.each(TORRC_CASES)('%j', (lines) => {
    const text = `DisableNetwork 1\n${lines}\n`;
    expect(dump(text, 'short')).toBe(tor(['--dump-config', 'short'], text));
  });

  test("tor's password hashes are ours", () => {
    const hash = tor(['--quiet', '--hash-password', 'sésame']).trim();
    expect(['sésame', 'sesame'].map((word) => isPasswordOf(hash, Buffer.from(word)))).toEqual([true, false]);
  });
});
