import { chmodSync, cpSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { examine } from '../../src/main/operator/doctor/examine.ts';
import { examineFiles } from '../../src/main/operator/doctor/examine-files.ts';
import { examineHost } from '../../src/main/operator/doctor/examine-host.ts';
import { examineUnusedIdentities } from '../../src/main/operator/doctor/examine-identities.ts';
import { examineKeys } from '../../src/main/operator/doctor/examine-keys.ts';
import {
  examineAddress,
  examineListeners,
  examineMetrics,
  examineResolver,
} from '../../src/main/operator/doctor/examine-ports.ts';
import { examineText } from '../../src/main/operator/doctor/examine-text.ts';
import { examineExit, examineRates } from '../../src/main/operator/doctor/examine-traffic.ts';
import { openStoredKeys } from '../../src/main/relay/keys/stored-keys.ts';
import { parseOptions } from '../../src/shared/options/parse.ts';
import { DAY_MS } from '../../src/shared/util/time.ts';
import { recordingLog } from '../support/recording-log.ts';
import { ramson, scratch, textSource } from './helpers.ts';
import { AUTHORITY } from './torrc-cases.ts';

const relay = (torrc) => parseOptions(`ORPort 9001\n${torrc}`);
const said = (findings) => findings.map(({ level, message }) => `${level}: ${message}`).join('\n');
const GOOD_HOST = {
  descriptorLimit: 65_536,
  memoryBytes: 2 ** 32,
  cores: 4,
  hasLinkCalls: true,
  linkBytes: 56 * 1024,
  addresses: ['192.0.2.1'],
  isRoot: false,
};

test.each([
  ['', /^ok: This relay is not an exit\.$/],
  ['ExitPolicy accept *:443, reject *:*', /^note: This relay is an EXIT \(ports: accept 443\)[^\n]*$/],
  ['ExitPolicy accept *:80, accept *:443', /warning: ExitPolicy does not end with "reject \*:\*"/],
  ['IPv6Exit 1\nExitPolicy accept *:443, reject *4:*', /warning: ExitPolicy does not end/],
  ['ExitPolicy accept *:443, reject *4:*', /^note: [^\n]*$/],
  ['ExitPolicy reject *:80', /^note: [^\n]*$/],
  ['ExitPolicy accept *:22\nReducedExitPolicy 1', /^note: [^\n]*$/],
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
  ['ORPort 192.0.2.1:443\nMaxMemInQueues 1 GB\nMaxMemInConnections 1 GB', {}, /^(ok: .*\n?)+$/],
  [
    'MaxMemInQueues 256 MB',
    { memoryBytes: 2 ** 30, linkBytes: 20 * 1024 },
    /ok: With .* 410 MB.*ok: It can hold 12,918 links and 64,592 circuits/s,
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

test.each([
  ['DirPort 9001', /^problem: ORPort and DirPort both listen on port 9001\.$/],
  ['ControlPort 9050', /^problem: SocksPort and ControlPort both/],
  ['MetricsPort [::1]:9001\nMetricsPortPolicy accept [::1]', /^problem: ORPort and MetricsPort both[^\n]*$/],
  ['SocksPort unix:/a\nControlSocket /a', /listen on \/a\.$/],
  ['ServerTransportListenAddr obfs4 0.0.0.0:9001', /^problem: ORPort and ServerTransportListenAddr/],
  ['DNSPort 9050\nControlPort 127.0.0.2:9050\nORPort 192.0.2.1:9050 NoListen\nDirPort auto\nExtORPort auto', /^$/],
  ['Address 192.168.1.2\nAddress [fd00::1]', /^warning: Address 192.* is private.*\nwarning: Address \[fd00/],
  ['Address localhost', /is private/],
  ['Address 192.0.2.1\nAddress relay.example', /^$/],
  [`Address 127.0.0.1\n${AUTHORITY}`, /^$/],
  ['MetricsPort 9035', /^warning: MetricsPort refuses everyone/],
  ['MetricsPort 0.0.0.0:9035\nMetricsPortPolicy accept *', /^warning: MetricsPort is open to anyone/],
  ['MetricsPort 0.0.0.0:9035\nMetricsPortPolicy accept 192.0.2.5', /^$/],
])('the ports and address of %j', (torrc, expected) => {
  expect(said([examineListeners, examineAddress, examineMetrics].flatMap((one) => one(relay(torrc))))).toMatch(
    expected,
  );
});

test.each([
  ['nameserver 127.0.0.1\nnameserver 192.0.2.1', /^ok: /],
  ['nameserver ::1\nnameserver 192.0.2.53', /^warning: .* not local \(192\.0\.2\.53:53\)/],
  ['nameserver 127.0.0.53', /^warning: .* systemd-resolved/],
])("an exit's resolver in %j", (conf, expected) => {
  const torrc = `ServerDNSResolvConfFile ${scratch({ conf })('conf')}\nExitRelay `;
  expect(said(examineResolver(relay(`${torrc}1`), GOOD_HOST.addresses))).toMatch(expected);
  expect(examineResolver(relay(`${torrc}0`), GOOD_HOST.addresses)).toEqual([]);
});

test('every error is told in one run, and nothing that only follows from one', async () => {
  const torrc = `Nicknmae a
    ORPort 90o1
    BridgeRelay 1
    ContactInfo "unclosed
    BandwidthRate fast
    ExitPolicy accept *:80
    ExitPolicy allow *:443
    Log loud
    %include /no/such/file
    HTTPProxy 127.0.0.1
    HiddenServicePort 80
    Nickname elm\u200b
    AccountingStart never
    KeepalivePeriod 0
    ControlPort 9050`;
  const findings = await examine({ torrc: textSource(`${torrc}\nDataDirectory ${scratch()()}`) }, GOOD_HOST, false);
  const problems = findings.filter(({ level }) => level === 'problem').map(({ message }) => message);
  const lines = problems.map((message) => Number(/^torrc line (\d+)/.exec(message)?.[1] ?? 0));
  expect(lines.sort((a, b) => a - b)).toEqual([0, 1, 2, 4, 5, 7, 8, 9, 10, 11, 12, 13, 14]);
  expect(said(findings)).toMatch(/warning: torrc line 12: Nickname: .*U\+200B.*problem: SocksPort and ControlPort/s);
});

test.each([
  ['a\u00a0b\u202e', /U\+00A0, U\+202E/],
  ['a\ufeff', /U\+FEFF/],
  ['Zoë\t李 ❤️ 👩🏽‍💻', /^$/],
])('invisible characters in %j', (value, expected) => {
  expect(said(examineText([{ name: 'ContactInfo', value, where: 'torrc' }]))).toMatch(expected);
});

test("the folder that an instance's unit makes need not be there", () => {
  const folder = `/run/tor-instances/none${process.pid}`;
  const findings = examineFiles(
    relay(`DataDirectory ${scratch()()}\nPidFile ${folder}/pid\nControlSocket ${folder}/control`),
  );
  expect(said(findings)).toContain(`note: ${folder} is not there yet`);
  expect(said(findings)).not.toContain('problem');
});

test("an identity in tor's usual folder that would be left behind", async () => {
  const path = scratch();
  onTestFinished(() => vi.unstubAllEnvs());
  vi.stubEnv('HOME', path());
  const makeKeys = (name) =>
    openStoredKeys({ dataDirectory: path(), keyDirectory: path(`${name}/keys`) }, relay(''), recordingLog(), 0);
  const saidOf = (options) => said(examineUnusedIdentities(options, [path('usual')]));
  expect(saidOf(relay(''))).toBe('');
  await makeKeys('usual');
  expect(saidOf(relay(''))).toMatch(
    /^warning: \S+usual holds the identity [0-9A-F]{40}, .*\.tor\/keys\. It makes a NEW/,
  );
  expect(saidOf(relay(`DataDirectory ${path('other')}`))).toMatch(/^warning: /);
  cpSync(path('usual'), path('copy'), { recursive: true });
  for (const name of ['usual', 'copy']) expect(saidOf(relay(`DataDirectory ${path(name)}`))).toBe('');
  expect([saidOf(parseOptions('')), saidOf(relay(`DataDirectory ${path('other')}\n${AUTHORITY}`))]).toEqual(['', '']);
  await makeKeys('.tor');
  expect(saidOf(relay(''))).toMatch(/^warning: .* It runs as [0-9A-F]{40}/);
  expect(saidOf(relay('DataDirectory ~/.tor'))).toMatch(/^note: /);

  const args = ['--defaults-torrc', '/dev/null', '-f', '-'];
  const input = 'ORPort 9001\nDisableNetwork 1\nDataDirectory /no/such/folder';
  expect(ramson([...args, 'doctor'], { input }).stdout).toMatch(/^warning +\S+\.tor holds the identity/m);
  expect(ramson(args, { input }).stdout).toMatch(/\[warn\] \S+\.tor holds the identity/);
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
