import { expect, test } from 'vitest';
import { Backoff } from '../../src/main/directory/fetch/backoff.ts';
import { replacementTimeMs } from '../../src/main/directory/lifetime.ts';
import { dirSettings } from '../../src/main/directory/settings.ts';
import { parseOptions } from '../../src/shared/options/parse.ts';
import { MINUTE_MS } from '../../src/shared/util/time.ts';
import { seededRandom } from '../support/seeded.ts';

const ID = 'AB'.repeat(20);
const OWN = `own orport=2 v3ident=${ID} 127.0.0.1:1 ${ID}`;
const settingsOf = (torrc, publicNetwork = false) => dirSettings(parseOptions(torrc), publicNetwork);
const counts = ({ authorities, fallbacks }) => [authorities.length, fallbacks.length];

test('the built-in servers are known only with --public-network, and only where the torrc names none', () => {
  expect(() => settingsOf('')).toThrow(/DirAuthority.*publicNetwork: true/);
  expect(counts(settingsOf('DisableNetwork 1'))).toEqual([0, 0]);
  expect(counts(settingsOf('', true))).toEqual([10, 200]);
  expect(counts(settingsOf('PublicNetwork 1'))).toEqual([10, 200]);
  expect(counts(settingsOf('UseDefaultFallbackDirs 0', true))).toEqual([10, 0]);
  expect(counts(settingsOf(`DirAuthority ${OWN}`, true))).toEqual([1, 0]);
  expect(counts(settingsOf(`AlternateDirAuthority ${OWN}`, true))).toEqual([2, 0]);
  expect(counts(settingsOf(`AlternateDirAuthority ${OWN}`))).toEqual([1, 0]);
});

test.each([
  ['', ['micro'], 'late'],
  ['UseMicrodescriptors 0\nFetchDirInfoEarly 1', ['server'], 'early'],
  ['FetchUselessDescriptors 1\nDownloadExtraInfo 1', ['micro', 'server', 'extra'], 'late'],
  ['ORPort 9001', ['micro', 'server'], 'early'],
  ['ORPort 9001\nDirCache 0\nExitRelay 0', ['micro'], 'late'],
  ['ORPort 9001\nBridgeRelay 1', ['micro', 'server'], 'late'],
])('%j fetches %j, %s', (torrc, kinds, timing) => {
  expect(settingsOf(`DirAuthority ${OWN}\n${torrc}`)).toMatchObject({ kinds, timing });
});

test.each([
  ['extra-early', 62, 63],
  ['early', 62, 92],
  ['late', 105, 171],
])('an hourly consensus is replaced %s between minutes %i and %i', (timing, first, last) => {
  const times = { validAfterMs: 0, freshUntilMs: 60 * MINUTE_MS, validUntilMs: 180 * MINUTE_MS };
  const minutes = [0, 0.999].map((drawn) => Math.round(replacementTimeMs(times, timing, () => drawn) / MINUTE_MS));
  expect(minutes).toEqual([first, last]);
});

test('each retry waits whole seconds, from the first delay up to three times the last, and an hour at most', () => {
  const random = seededRandom(1);
  const backoff = new Backoff(0, 6000, false);
  const delays = [backoff.dueMs];
  for (let count = 0; count < 200; count++) {
    backoff.count(0, random);
    expect(backoff.dueMs % 1000).toBe(0);
    expect(backoff.dueMs).toBeLessThan(3 * delays.at(-1));
    delays.push(backoff.dueMs);
  }
  expect([Math.min(...delays), Math.max(...delays)]).toEqual([6000, 60 * MINUTE_MS]);
});
