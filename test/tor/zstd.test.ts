import { connect } from 'node:net';
import { expect, test } from 'vitest';
import { dirRequest } from '../../src/main/directory/http/client.ts';
import { ENCODINGS } from '../../src/main/directory/http/compression.ts';
import { SystemClock } from '../../src/main/runtime/clock.ts';
import { describeWithTor, useNetwork } from '../support/tor.ts';

/** As C tor numbers its compression methods, and the purposes of its requests. */
const ZSTD_CONSENSUS = /Received response on .*: 200 .*\(purpose: 14, .*compression: 4\)/;
const ZSTD_MICRODESCRIPTORS = /Received response on .*: 200 .*\(purpose: 19, .*compression: 4\)/;

const clock = new SystemClock((error) => {
  throw error;
});

describeWithTor('zstd, with C tor', () => {
  // A missing tool can be installed, but Node 20 is supported as it is: RAMSON_REQUIRE_TOOLS has no say here.
  if (!ENCODINGS.includes('x-zstd')) return void test.skip('needs Node 22.15 or later, which has zstd', () => {});

  const world = useNetwork({
    relays: {
      cache: { program: 'ramson' },
      middle: { program: 'tor', torrc: ['DirCache 0'] },
      exit: { program: 'tor', isExit: true, torrc: ['DirCache 0'] },
    },
  });

  test.each([
    ['status-vote/current/consensus', /^network-status-version 3\n.*-----END SIGNATURE-----\n$/s],
    ['keys/all', /^dir-key-certificate-version 3\n.*-----END SIGNATURE-----\n$/s],
    ['server/all', /^router .*-----END SIGNATURE-----\n+$/s],
  ])("we read tor's %s", async (path, whole) => {
    const { ports, daemon } = world.node('authority');
    // tor compresses a new consensus in the background, and until then sends what it has.
    const body = await daemon.waitUntil('an answer in zstd', async () => {
      const request = { path: `/tor/${path}`, headers: { 'Accept-Encoding': 'x-zstd' } };
      const { headers, body } = await dirRequest(connect(ports.dir, '127.0.0.1'), request, clock);
      return headers.get('content-encoding') === 'x-zstd' && String(body);
    });
    expect(body).toMatch(whole);
  });

  test('a tor client bootstraps from our consensus and microdescriptors', async () => {
    const cache = world.node('cache');
    const { daemon } = await world.network.addClient('client', {
      program: 'tor',
      torrc: [
        `FallbackDir 127.0.0.1:1 orport=${cache.ports.or} id=${cache.fingerprint}`,
        'ExcludeNodes authority',
        'StrictNodes 1',
        'SafeLogging 0',
        'Log [dir]debug [~dir]notice stdout',
      ],
    });
    await daemon.waitForLog(/Successfully loaded consensus/);
    for (const answer of [ZSTD_CONSENSUS, ZSTD_MICRODESCRIPTORS])
      expect(daemon.log.find((line) => answer.test(line))).toContain(`127.0.0.1:${cache.ports.or}`);
  });

  test('nobody has warned', () => world.expectNoWarnings(/asked to exclude certain|DirCache is disabled|Bw Weight/));
});
