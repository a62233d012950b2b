import { spawnSync } from 'node:child_process';
import { chmodSync, cpSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { projectPath, scratch } from './helpers.ts';

const TSC = 'mkdir -p dist && touch dist/a.js dist/a.d.ts';
const NPM = 'mkdir -p node_modules/.bin && cp tools/tsc node_modules/.bin/';
const CC = 'while [ "$1" != -o ]; do shift; done; touch "$2"';

/** A fresh checkout of one source file, whose tools are these shell scripts. Returns what runs its set-up. */
function checkout({ npm = NPM, tsc = TSC, cc = CC, files = {} } = {}) {
  const tools = Object.entries({ npm, tsc, cc }).map(([name, script]) => [`tools/${name}`, `#!/bin/sh\n${script}\n`]);
  const path = scratch({
    'package.json': readFileSync(projectPath('package.json')),
    'tsconfig.json': '{}',
    'src/a.ts': '',
    'src/shared/native/c/a.c': '',
    ...Object.fromEntries(tools),
    ...files,
  });
  for (const [name] of tools) chmodSync(path(name), 0o755);
  cpSync(projectPath('scripts'), path('scripts'), { recursive: true });
  return (PATH = `${path('tools')}:${process.env.PATH}`) => {
    const env = { PATH, CC: path('tools/cc') };
    const { status, stdout, stderr } = spawnSync(process.execPath, [path('scripts/set-up.js')], { env });
    expect(String(stdout)).toBe('');
    return { status, lines: String(stderr).split('\n').slice(0, -1) };
  };
}

test('the first set-up prints a line for each step, and the second has nothing to do', () => {
  const setUp = checkout();
  expect(setUp()).toEqual({
    status: 0,
    lines: ['Installing the dependencies...', 'Compiling the TypeScript...', 'Compiling the C kernel...'],
  });
  expect(setUp()).toEqual({ status: 0, lines: [] });
});

test.each([
  ['no registry', { npm: 'exit 7' }, undefined, /npm ended with status 7\. It needs the npm registry/],
  ['no npm', {}, '/nowhere', /npm could not be run \(not found\)/],
  ['a killed compiler', { tsc: 'kill -9 $$' }, undefined, /tsc ended with SIGKILL/],
  ['a folder that cannot be written', { files: { build: '' } }, undefined, /ENOTDIR.*build/],
  [
    'too old a Node',
    { files: { 'package.json': '{ "type": "module", "engines": { "node": ">=120.1" } }' } },
    undefined,
    /it needs Node 120\.1 or later, and this is Node \d/,
  ],
])('with %s, set-up ends in a sentence', (_, changes, PATH, cause) => {
  const { status, lines } = checkout(changes)(PATH);
  expect(status).toBe(1);
  expect(lines.at(-1)).toMatch(/^Ramson could not be set up: .*\.$/);
  expect(lines.at(-1)).toMatch(cause);
  expect(lines.filter((line) => /^\s+at /.test(line))).toEqual([]);
});
