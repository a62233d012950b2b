import { execFile, spawnSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { describeUnlessMissing, describeWithTools } from '../support/tools.ts';

const IN_NAMESPACE = ['--map-root-user', '--net'];
const SCENARIO = fileURLToPath(new URL('transparent-scenario.js', import.meta.url));

describeWithTools(['tor', 'tor-gencert', 'curl', 'nft', 'ip', 'unshare'], 'TransPort', () => {
  const isPermitted = spawnSync('unshare', [...IN_NAMESPACE, 'nft', 'add table ip probe']).status === 0;
  describeUnlessMissing(!isPermitted && 'a network namespace with nftables', 'behind an nftables redirect', () => {
    test('curl reaches a site through a C tor exit, by its address and by a made-up one', async () => {
      const { stdout } = await promisify(execFile)('unshare', [...IN_NAMESPACE, process.execPath, SCENARIO]);
      const seen = JSON.parse(stdout);
      // The application is 192.0.2.2, and the exit connects from 127.0.0.1.
      expect([seen.byAddress, seen.byVirtualAddress]).toEqual(['hello, 127.0.0.1', 'hello, 127.0.0.1']);
      expect(seen.streamsAtExit).toBeGreaterThanOrEqual(2);
      expect(seen.unredirected).toMatch(/^curl status (52|56)$/);
      expect(seen.warning).toMatch(/did not redirect/);
    });
  });
});
