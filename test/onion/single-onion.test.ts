import { existsSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { openServiceDirectory } from '../../src/main/onion/service/service-directory.ts';
import { configure, scratch } from '../config/helpers.ts';
import { recordingLog } from '../support/recording-log.ts';
import { introducer, onionWorld } from './onion-world.ts';

const SINGLE = 'SocksPort 0\nHiddenServiceSingleHopMode 1\nHiddenServiceNonAnonymousMode 1\n';
const MARK = 'onion_service_non_anonymous';
const directness = (circuits) => circuits.map(({ isDirect }) => isDirect);

describe('circuits', () => {
  test.each([
    ['a single onion service goes straight to its points', SINGLE, true],
    ['an anonymous service never does', '', false],
  ])('%s', async (_, torrc, isDirect) => {
    const w = onionWorld(torrc);
    const { address } = await w.host();
    expect(await w.visit(address)).toBe('joined');
    expect(directness([...w.circuits('service-intro'), ...w.circuits('service-rend')])).toEqual(
      Array(7).fill(isDirect),
    );
    expect(directness([...w.circuits('client-intro'), ...w.circuits('client-rend')])).toEqual([false, false]);
  });

  test.each([true, 'silence'])('where a direct circuit fails (%s), a full path is tried next', async (fault) => {
    const w = onionWorld(SINGLE);
    w.faults.build = (_, isDirect) => isDirect && fault;
    const { address, counts } = await w.host();
    expect(await w.visit(address)).toBe('joined');
    expect(directness(w.open('service-intro'))).toEqual(Array(6).fill(false));
    expect(directness(w.circuits('service-rend'))).toEqual([true, false]);
    expect([counts.rendezvousLaunched, counts.rendezvousFailures.rp_conn_failure]).toEqual([1, 1]);
  });

  test('a client cannot make it dial an address that the consensus does not give', async () => {
    const w = onionWorld(SINGLE);
    const { make, send } = await introducer(w, await w.host());
    const [listed, unlisted] = w.relays;
    const { byRsaId } = w.directory.relays;
    w.directory.relays.byRsaId = (rsaId) => (rsaId.equals(unlisted.rsaId) ? undefined : byRsaId(rsaId));
    const orPorts = [{ host: '198.51.100.9', port: 25 }];
    for (const relay of [listed, unlisted]) send(make({ rendezvousPoint: { ...relay, orPorts } }));
    await w.clock.advanceAsync(100);
    expect(w.circuits('service-rend').map(({ isDirect, target }) => [isDirect, target.orPorts])).toEqual([
      [true, listed.orPorts],
      [false, orPorts],
    ]);
  });

  test('behind a firewall it takes the introduction points that it can reach, and full paths to the rest', async () => {
    const w = onionWorld(SINGLE);
    w.faults.firewall = ({ rsaId }) => !w.relays.slice(0, 2).some((open) => open.rsaId.equals(rsaId));
    await w.host();
    expect(directness(w.circuits('service-intro'))).toEqual([true, true, false, true, true, false]);
  });
});

describe('keys', () => {
  const service = (path) => `HiddenServiceDir ${path}\nHiddenServicePort 80\n`;

  test.each(['hs_ed25519_public_key', 'hostname'])('a folder with only %s is refused, and left unmarked', (kept) => {
    const path = scratch({})('service');
    openServiceDirectory(path, false, recordingLog());
    for (const name of readdirSync(path)) if (name !== kept) rmSync(`${path}/${name}`, { recursive: true });
    expect(() => openServiceDirectory(path, false, recordingLog(), true)).toThrow("may be an anonymous service's");
    expect(readdirSync(path)).toEqual([kept]);
  });
  const open = (path, isSingleHop) => openServiceDirectory(path, false, recordingLog(), isSingleHop).key.publicKey;

  test("an anonymous service's are refused, and left as they were, until the operator marks them", () => {
    const path = scratch();
    const key = open(path(), false);
    const files = readdirSync(path());
    expect(() => open(path(), true)).toThrow(`create the empty file ${path(MARK)}`);
    expect(() => configure(SINGLE + service(path()))).toThrow(/line 4: HiddenServiceDir: The key in .* anonymous/);
    expect(() =>
      onionWorld(SINGLE).services.add({ ports: [{ virtualPort: 80, target() {} }], directory: path() }),
    ).toThrow('anonymous');
    expect(readdirSync(path())).toEqual(files);
    writeFileSync(path(MARK), '');
    expect(open(path(), true)).toEqual(key);
  });

  test("a single onion service's serve it again, and never an anonymous one", () => {
    const path = scratch();
    expect(open(path('site'), true)).toEqual(open(path('site'), true));
    expect(existsSync(path(`site/${MARK}`))).toBe(true);
    expect(() => open(path('site'), false)).toThrow('cannot be anonymous');
    expect(() => configure(service(path('site')))).toThrow('cannot be anonymous');
  });

  test('a controller that names such a folder is refused, and nothing changes', async () => {
    const path = scratch();
    open(path(), false);
    const configuration = configure(SINGLE);
    const lines = Object.entries({ HiddenServiceDir: path(), HiddenServicePort: '80' });
    const change = configuration.set(
      lines.map(([name, value]) => ({ name, value })),
      'clear',
    );
    await expect(change).rejects.toThrow('anonymous');
    expect(configuration.options.current.HiddenServiceOptions).toEqual([]);
  });
});

test('the mode warns, turns guards off, rules out bridges, and cannot change while running', async () => {
  const log = recordingLog();
  const configuration = configure(SINGLE, log);
  expect(log.lines).toEqual([expect.stringMatching(/^\[warn\] .*NON-ANONYMOUS/)]);
  expect(configuration.options.current.UseEntryGuards).toBe(false);
  await expect(configuration.load('SocksPort 0')).rejects.toThrow('Mode is not allowed');
  await expect(configuration.load(`${SINGLE}UseBridges 1\nBridge 192.0.2.1:443`)).rejects.toThrow('UseBridges');
});
