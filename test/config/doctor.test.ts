import { chmodSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { examineFiles } from '../../src/main/operator/doctor/examine-files.ts';
import { examineHost } from '../../src/main/operator/doctor/examine-host.ts';
import { examineKeys } from '../../src/main/operator/doctor/examine-keys.ts';
import { examineExit, examineRates } from '../../src/main/operator/doctor/examine-traffic.ts';
import { openStoredKeys } from '../../src/main/relay/keys/stored-keys.ts';
import { parseOptions } from '../../src/shared/options/parse.ts';
import { DAY_MS } from '../../src/shared/util/time.ts';
import { recordingLog } from '../support/recording-log.ts';
import { ramson, scratch } from './helpers.ts';

const relay = (torrc) => parseOptions(`ORPort 9001\n${torrc}`);
const said = (findings) => findings.map(({ level, message }) => `${level}: ${message}`).join('\n');
const GOOD_HOST = {
  descriptorLimit: 65_536,
  memoryBytes: 2 ** 32,
  linkBytes: 56 * 1024,
  addresses: ['192.0.2.1'],
  isRoot: false,
};

test.each([
  ['', /^ok: This relay is not an exit\.$/],
  ['ExitPolicy accept *:443, reject *:*', /^note: This relay is an EXIT \(ports: accept 443\)[^\n]*$/],
  ['ExitPolicy accept *:*', /warning: It allows port 25/],
  ['ExitRelay 1\nExitPolicyRejectPrivate 0', /warning: It allows private addresses/],
  ['ExitRelay 0\nExitPolicy accept *:80', /^warning: This relay is not an exit/],
])('the exit policy of %j', (torrc, expected) => {
  expect(said(examineExit(relay(torrc)))).toMatch(expected);
});

test.each([
  ['', /^note: There is no bandwidth limit/],
  ['RelayBandwidthRate 10 MBits', /1\.25 MB\/s \(10\.49 Mbit\/s\).* 3\.09 TB a month.*\nwarning: Under 16 Mbit/],
  ['AccountingMax 2 TB\nAccountingRule sum', /allows 1 TB a month in each direction.* 414\.3 KB\/s/],
  ['BandwidthRate 2 MB\nAccountingMax 1 TB\nAccountingStart day 0:00', /ok: AccountingMax .* stays within/],
])('the rates of %j', (torrc, expected) => {
  expect(said(examineRates(relay(torrc)))).toMatch(expected);
});

test.each([
  ['ORPort 192.0.2.1:443\nMaxMemInQueues 1 GB\nMaxMemInConnections 1 GB', {}, /^(ok: .*\n?){4}$/],
  [
    'MaxMemInQueues 256 MB',
    { memoryBytes: 2 ** 30, linkBytes: 20 * 1024 },
    /ok: With .* 430 MB.*ok: It can hold 13,548 links and 67,744 circuits/s,
  ],
  ['MaxMemInConnections 128 MB', {}, /warning: It can hold 1,913 links .* Raise MaxMemInConnections/],
  ['', { descriptorLimit: 4096 }, /warning: It can hold 3,9\d\d links .* Raise the limit on open files/],
  ['', { descriptorLimit: 256 }, /problem: .* 256 files/],
  ['', { descriptorLimit: 1024 }, /warning: .* 1024 files/],
  ['MaxMemInQueues 3 GB', {}, /warning: .* more than the 4 GB/],
  ['ORPort 192.0.2.2:443', {}, /problem: ORPort names 192\.0\.2\.2/],
  ['', { whyPortable: 'No kernel.', isRoot: true }, /warning: No kernel.*warning: .* as root/s],
])('%j on a host with %j', (torrc, host, expected) => {
  expect(said(examineHost(relay(torrc), { ...GOOD_HOST, ...host }))).toMatch(expected);
});

test('keys: new, healthy, expiring, expired, exposed and damaged', async () => {
  const path = scratch();
  const torrc = `DataDirectory ${path()}\n`;
  const nowMs = Date.UTC(2026, 0, 1);
  const keysAfter = (days, more = '') => said(examineKeys(relay(torrc + more), nowMs + days * DAY_MS));
  expect(keysAfter(0)).toMatch(/^note: .* a new relay\.$/);
  await openStoredKeys({ dataDirectory: path(), keyDirectory: path('keys') }, relay(torrc), recordingLog(), nowMs);
  expect(keysAfter(99)).toMatch(/^ok: .* [0-9A-F]{40}\.\nok: .* renews itself\.$/);
  expect(keysAfter(0, 'OfflineMasterKey 1')).toMatch(/warning: OfflineMasterKey is set, but .*\nok: .* in 30 days/);
  rmSync(path('keys/ed25519_master_id_secret_key'));
  expect(keysAfter(25)).toMatch(/warning: The signing key expires in 5 days, at 2026-01-31/);
  expect(keysAfter(31)).toMatch(/problem: The signing key expired/);
  expect(keysAfter(0, `FamilyId ${'A'.repeat(43)}`)).toMatch(/problem: No key was found/);
  chmodSync(path('keys'), 0o755);
  chmodSync(path('keys/secret_id_key'), 0o644);
  expect(said(examineFiles(relay(`${torrc}Log notice file ${path('no/log')}`)))).toMatch(
    /warning: \S+keys has mode 755.*warning: \S+secret_id_key is a secret.*problem: The relay cannot make \S+log/s,
  );
  writeFileSync(path('keys/secret_onion_key_ntor'), 'junk');
  expect(keysAfter(0)).toMatch(/problem: The key file \S+ntor is damaged/);
});

test('the command changes nothing, and fails only on a problem', () => {
  const path = scratch({
    torrc: (at) => `ORPort 9001\nHardwareAccel 1\nReducedExitPolicy 1\nDataDirectory ${at('data')}`,
  });
  const sound = ramson(['doctor', '-f', path('torrc')]);
  expect(sound.stdout).toMatch(
    /^warning +ExitRelay: not set.* EXIT.*^note .*HardwareAccel: ignored.*--public-network.*^0 problems/ms,
  );
  expect([sound.status, readdirSync(path())]).toEqual([0, ['torrc']]);
  const wrong = ramson(['doctor', '--json', '-f', path('torrc'), 'Nickname', '?']);
  expect([wrong.status, JSON.parse(wrong.stdout).findings[0].message]).toEqual([
    1,
    expect.stringContaining('Nickname'),
  ]);
});
