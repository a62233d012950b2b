import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { promisify } from 'node:util';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { waitUntil } from '../../src/main/lab/wait.ts';

// These install the last commit, and fetch its dependencies from the npm registry. So they run only when asked for.

const CHECKOUT = fileURLToPath(new URL('../..', import.meta.url));
const GIT_URL = `git+${pathToFileURL(CHECKOUT)}`;
const SLOW_PATH = /The C kernel has not been built.* run "node (\S+set-up\.js)"/;
const TIMEOUT_MS = 300_000;

/** What a user's shell has, without the settings that `npm test` passes down. */
const USER_ENV = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^(npm_|NODE_ENV$|VITEST)/.test(name)),
);

const run = (cwd, [command, ...args], env = {}) =>
  promisify(execFile)(command, args, { cwd, env: { ...USER_ENV, ...env } });

/** Everything that `ramson testnet` prints, up to a clean stop after its first fetch. */
async function runTestnet({ ramson, folder }) {
  const child = spawn(ramson, ['testnet'], { cwd: folder, env: USER_ENV });
  const closed = once(child, 'close');
  let output = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (output += text));
  try {
    await waitUntil('its proxy', () => child.exitCode !== null || output.includes('socks5h://127.0.0.1:'));
  } finally {
    child.kill('SIGINT');
  }
  expect(await closed, output).toEqual([0, null]);
  expect(output).toContain('socks5h://127.0.0.1:');
  return output;
}

describe.runIf(process.env.RAMSON_TEST_INSTALL === '1')(
  'installing (npm run test:install)',
  { timeout: TIMEOUT_MS },
  () => {
    let root: string;
    let tarball: string;

    beforeAll(async () => {
      root = mkdtempSync(join(tmpdir(), 'ramson-install-'));
      await run(root, ['git', 'clone', '--quiet', CHECKOUT, 'clone']);
      const { stdout } = await run(join(root, 'clone'), ['npm', 'pack', '--silent', '--pack-destination', root]);
      tarball = join(root, stdout.trim());
      rmSync(join(root, 'clone'), { recursive: true });
    }, TIMEOUT_MS);
    afterAll(() => root && rmSync(root, { recursive: true, force: true }), TIMEOUT_MS);

    async function install(source, scope, { flags = [], env = {} } = {}) {
      const folder = mkdtempSync(join(root, `${scope}-`));
      if (scope === 'global') mkdirSync(join(folder, 'lib'));
      else writeFileSync(join(folder, 'package.json'), '{}');
      const where = scope === 'global' ? ['--global', '--prefix', folder] : [];
      await run(folder, ['npm', 'install', ...where, ...flags, source], env);
      return { folder, ramson: join(folder, scope === 'global' ? 'bin/ramson' : 'node_modules/.bin/ramson') };
    }

    test.each([
      ['a tarball', 'local'],
      ['a tarball', 'global'],
      ['git', 'local'],
      ['git', 'global'],
    ])('from %s, %s: the test network runs on the fast path', async (source, scope) => {
      const installed = await install(source === 'git' ? GIT_URL : tarball, scope);
      expect(await runTestnet(installed)).not.toMatch(/The C kernel (has|did) not/);
    });

    test.each([
      ['no compiler', { env: { CC: 'no-such-compiler' } }],
      ['install scripts off', { flags: ['--ignore-scripts'] }],
    ])('with %s it still runs, and its advice brings the fast path', async (_, options) => {
      const installed = await install(tarball, 'local', options);
      const output = await runTestnet(installed);
      expect(output).toMatch(SLOW_PATH);
      await run(installed.folder, [process.execPath, SLOW_PATH.exec(output)[1]]);
      expect(await runTestnet(installed)).not.toMatch(/The C kernel (has|did) not/);
    });

    test('from git with install scripts off nothing can be built, and it says what to do', async () => {
      const { folder, ramson } = await install(GIT_URL, 'local', { flags: ['--ignore-scripts'] });
      await expect(run(folder, [ramson, 'testnet'])).rejects.toThrow(/has not been built.*npm pack/);
    });
  },
);
