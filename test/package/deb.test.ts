import { expect, test } from 'vitest';
import { scratch } from '../config/helpers.ts';
import { debPath, describePackage, run } from './support.ts';

describePackage('the packages', () => {
  test.each(['amd64', 'arm64'])('lintian has no error or warning for %s', async (architecture) => {
    const output = await run('lintian', ['--fail-on', 'error,warning', debPath('current', architecture)]);
    expect(output).not.toMatch(/^[EW]: /m);
  });

  test('the one for arm64 carries a private network with its own Node and kernel', async () => {
    const path = scratch();
    await run('dpkg-deb', ['--extract', debPath('current', 'arm64'), path()]);
    const program = ['-L', '/usr/aarch64-linux-gnu', path('usr/lib/ramson/node'), path('usr/bin/ramson')];
    expect(await run('qemu-aarch64', [...program, '--version'])).toMatch(/Node 26\..* with its C kernel/);
    const output = await run('qemu-aarch64', [...program, 'testnet', '--once', '--no-onion', '--relays', '4']);
    expect(output).toMatch(/^Fetched +8 MiB/m);
  });
});
