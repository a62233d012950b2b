import { execFile, spawnSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { startDnsServer } from '../support/dns-server.ts';
import { describeUnlessMissing, describeWithTools } from '../support/tools.ts';

const SCENARIO = [process.execPath, fileURLToPath(new URL('shortage-scenario.js', import.meta.url))];
const IN_NAMESPACES = ['--map-root-user', '--net', '--mount'];
const SLOW = { timeout: 150_000, concurrent: true };

/** A download that began before the shortage is checked too. */
async function expectToPass([program, ...args], during) {
  const seen = JSON.parse((await promisify(execFile)(program, args)).stdout);
  expect(seen).toMatchObject({ during, logged: expect.stringContaining('[warn]'), hasPassed: true, bugs: [] });
  expect(seen.downloaded).toBeGreaterThan(0);
}

describeWithTools(['prlimit', 'unshare', 'ip', 'mount'], 'a real relay degrades, logs and recovers', () => {
  test('without descriptors', SLOW, () => expectToPass([...SCENARIO, 'descriptors'], 'connected'));

  test('when its workers are killed', SLOW, () => expectToPass([...SCENARIO, 'worker'], 'circuit refused'));

  test('with a dead resolver', SLOW, async () => {
    const server = await startDnsServer({ '*': { silent: true }, 'answered.test': { A: '127.0.0.1' } });
    await expectToPass([...SCENARIO, 'resolver', server.resolvConf], 'RESOLVEFAILED').finally(server.close);
  });

  const isPermitted = spawnSync('unshare', [...IN_NAMESPACES, 'mount', '-t', 'tmpfs', 'tmpfs', '/mnt']).status === 0;
  describeUnlessMissing(!isPermitted && 'network and mount namespaces', 'in namespaces', () => {
    const confined = ['unshare', ...IN_NAMESPACES, ...SCENARIO];
    test('without source ports', SLOW, () => expectToPass([...confined, 'ports'], 'RESOURCELIMIT'));
    test('on a full disk', SLOW, () => expectToPass([...confined, 'disk'], 'connected'));
  });
});
