import { randomBytes } from 'node:crypto';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { DEFAULT_SETTINGS } from '../../src/main/onion/service/settings.ts';
import { RelayCommand } from '../../src/shared/cells/constants.ts';
import { x25519KeyPair } from '../../src/shared/crypto/x25519.ts';
import { verifyOuterLayer } from '../../src/shared/onion/descriptor/outer.ts';
import { parseOptions } from '../../src/shared/options/parse.ts';
import { HOUR_MS, MINUTE_MS } from '../../src/shared/util/time.ts';
import { introducer, onionWorld, VOTE_MS } from './onion-world.ts';

const ports = [{ virtualPort: 80, target: () => {} }];
const uploads = (w) => w.requests.filter(({ body }) => body).map(({ body }) => body);
const onDailyPeriods = (w) => w.options.set({ ...w.options.current, TestingTorNetwork: false });

describe('an onion service', () => {
  test('it publishes two periods to eight directories each, and is reachable as periods pass', async () => {
    const w = onionWorld();
    const { address } = await w.host();
    const keys = () =>
      new Set([...new Set(uploads(w))].map((text) => verifyOuterLayer(Buffer.from(text)).blindedKey.join()));
    expect([uploads(w).length, keys().size]).toEqual([16, 2]);
    for (let step = 0; step < 6; step++) {
      await w.clock.advanceAsync(8 * VOTE_MS);
      expect([await w.visit(address), w.open('service-intro').length]).toEqual(['joined', 6]);
    }
    expect(keys().size).toBe(4);
  });

  test('it publishes again before the directories forget, and tries again where an upload failed', async () => {
    const w = onionWorld();
    onDailyPeriods(w);
    const untilMs = w.clock.monotonicMs() + MINUTE_MS;
    w.faults.build = (purpose) => purpose === 'service-hsdir' && w.clock.monotonicMs() < untilMs;
    const service = await w.host();
    const first = service.descriptor;
    w.clock.advance(2 * HOUR_MS);
    await w.clock.advanceAsync(2000);
    expect(service.descriptor).not.toBe(first);
    expect(uploads(w).filter((text) => text === service.descriptor)).toHaveLength(8);
  });

  test('it returns to a lost introduction point with the same keys, and replaces one that keeps failing', async () => {
    const w = onionWorld();
    const service = await w.host();
    const { relay } = (await introducer(w, service)).introPoints[0];
    const cut = async () => {
      for (const circuit of w.open('service-intro')) if (circuit.lastHop.rsaId.equals(relay.rsaId)) circuit.close();
      await w.clock.advanceAsync(2000);
    };
    await cut();
    expect([w.open('service-intro').length, uploads(w).length]).toEqual([6, 16]);
    for (let times = 0; times < 3; times++) await cut();
    w.descriptors.forgetAll();
    const { introPoints } = await introducer(w, service);
    expect(introPoints.filter((point) => !point.relay.rsaId.equals(relay.rsaId))).toHaveLength(3);
  });

  test('failures cannot draw introduction circuits out of it without limit', async () => {
    const w = onionWorld();
    w.faults.build = () => true;
    const { address } = w.services.add({ ports });
    await w.clock.advanceAsync(5 * MINUTE_MS);
    expect(w.circuits().length).toBeLessThanOrEqual(2 * 28);
    w.faults.build = () => false;
    await w.settle(w.services.get(address).whenReachable());
  });

  test('a worn introduction point is replaced, and still serves clients with the old descriptor', async () => {
    const w = onionWorld();
    w.params.update(new Map(['min', 'max'].map((end) => [`hs_intro_${end}_introduce2`, 2])));
    const service = await w.host({ introPointCount: 1 });
    const first = service.descriptor;
    for (let visits = 0; visits < 3; visits++) expect(await w.visit(service.address)).toBe('joined');
    expect(service.descriptor).not.toBe(first);
    expect(w.requests.filter(({ body }) => !body)).toHaveLength(1);
  });

  test('it answers neither a replay, nor a repeated cookie, nor a forgery, nor a private rendezvous point', async () => {
    const w = onionWorld();
    const { make, send, introPoints } = await introducer(w, await w.host());
    const cookie = randomBytes(20);
    const body = make({ cookie });
    for (const copy of [body, body, make().fill(0, 300)]) send(copy);
    send(make({ cookie }, introPoints[1]), introPoints[1]);
    send(make({ rendezvousPoint: { ...introPoints[0].relay, orPorts: [{ host: '192.168.0.1', port: 1 }] } }));
    await w.clock.advanceAsync(6 * MINUTE_MS);
    send(body);
    await w.clock.advanceAsync(1000);
    expect([w.circuits('service-rend').length, w.log.bugCount]).toEqual([1, 0]);
  });

  test('a flood of introductions fills a bounded queue, which drops what has waited too long', async () => {
    const w = onionWorld();
    const service = await w.host();
    const { make, send } = await introducer(w, service);
    const noise = make().fill(1, 300);
    w.workers.started.length = 0;
    w.workers.gate = new Promise((resolve) => w.clock.after(20_000, resolve));
    for (let count = 0; count < 2000; count++) send(noise);
    await w.clock.advanceAsync(1000);
    expect(w.memory.accounts.handshakes.bytes).toBe(512 * 1024);
    await w.clock.advanceAsync(20_000);
    expect([w.workers.started.length, w.memory.accounts.handshakes.bytes]).toEqual([2, 0]);
    expect(await w.visit(service.address)).toBe('joined');
  });

  test('revoking a client ends its circuits and makes the descriptor that it holds useless', async () => {
    const w = onionWorld();
    const [kept, revoked] = [x25519KeyPair(), x25519KeyPair()];
    const service = await w.host({ clients: [kept.publicKey, revoked.publicKey] });
    w.credentials.add({ address: service.address, secret: revoked.secret, isPermanent: false });
    expect(await w.visit(service.address)).toBe('joined');
    service.configure({ ...DEFAULT_SETTINGS, ports, clients: [kept.publicKey] });
    await w.settle(service.whenReachable());
    expect([w.open('service-rend'), await w.visit(service.address)]).toEqual([[], 'onion-wrong-auth']);
  });

  test('a client that is revoked while its rendezvous circuit is being built is not met', async () => {
    const w = onionWorld();
    const [kept, revoked] = [x25519KeyPair(), x25519KeyPair()];
    const service = await w.host({ clients: [kept.publicKey, revoked.publicKey] });
    w.credentials.add({ address: service.address, secret: revoked.secret, isPermanent: false });
    w.faults.build = (purpose) => {
      if (purpose === 'service-rend') service.configure({ ...DEFAULT_SETTINGS, ports, clients: [kept.publicKey] });
    };
    expect(await w.visit(service.address)).not.toBe('joined');
    expect([w.circuits('service-rend').length, w.open('service-rend')]).toEqual([1, []]);
  });

  test('a descriptor that is too large is not sent, and the operator is told why', async () => {
    const w = onionWorld();
    w.params.update(new Map([['HSV3MaxDescriptorSize', 10_000]]));
    w.services.add({ ports });
    await w.clock.advanceAsync(5000);
    expect([uploads(w), w.log.lines]).toEqual([[], [expect.stringMatching(/^\[warn\].*\[scrubbed\].*too large/)]]);
  });

  test('a reload keeps a service’s circuits, drops a removed one, and changes nothing if a folder is bad', async () => {
    const folder = mkdtempSync(join(tmpdir(), 'ramson-onion-'));
    onTestFinished(() => rmSync(folder, { recursive: true }));
    const w = onionWorld();
    const reload = async (...names) => {
      const torrc = names.map((name) => `HiddenServiceDir ${join(folder, name)}\nHiddenServicePort 80\n`).join('');
      w.options.set({ ...w.options.current, HiddenServiceOptions: parseOptions(torrc).HiddenServiceOptions });
      await w.clock.advanceAsync(3000);
      return [w.circuits('service-intro').length, w.open('service-intro').length];
    };
    expect(await reload('a')).toEqual([6, 6]);
    expect(await reload('a', 'b')).toEqual([12, 12]);
    expect(await reload('b', 'missing/c')).toEqual([12, 12]);
    expect(w.log.lines.at(-1)).toMatch(/^\[warn\].*old settings.*missing\/c/);
    expect(await reload('b')).toEqual([12, 6]);
  });

  test('when memory is short, the visitor who holds most pays', async () => {
    const w = onionWorld();
    const { address } = await w.host();
    const { accounts, capacity } = w.memory;
    capacity.limits.memory = 1000;
    const visitors = [];
    for (const bytes of [100, 850, 100]) {
      await w.visit(address);
      const { origin } = w.open('service-rend').at(-1);
      origin.share.charge(accounts.streams, bytes);
      origin.closed.on(() => origin.share.release(accounts.streams, bytes));
      visitors.push(origin);
    }
    capacity.enforce();
    expect(visitors.map(({ ending }) => ending !== undefined)).toEqual([false, true, false]);
  });

  test('it takes only BEGIN, and can close a circuit that asks for too many streams', async () => {
    const w = onionWorld();
    await w.visit((await w.host({ maxStreams: 2, closesCircuitAtMaxStreams: true })).address);
    const { streams } = w.open('service-rend')[0].origin;
    expect(() => streams.acceptor({ command: RelayCommand.BEGIN_DIR }, Buffer.alloc(0))).toThrow('only BEGIN');
    streams.size = 3;
    streams.acceptor({ command: RelayCommand.BEGIN, abort() {} }, Buffer.from(':80\0'));
    expect(w.open('service-rend')).toEqual([]);
  });

  test.each([
    [{ ports: [] }, 'at least one port'],
    [{ ports: [{ virtualPort: 0, target: () => {} }] }, 'port must be from 1 to 65535'],
    [{ ports, secretKey: Buffer.alloc(32) }, '64 bytes'],
    [{ ports, clients: [Buffer.alloc(32)] }, 'X25519'],
    [{ ports, introPointCount: 21 }, 'from 1 to 20'],
  ])('a bad request is refused with its cause (%#)', (request, cause) => {
    expect(() => onionWorld().services.add(request)).toThrow(cause);
  });

  test('an address is served once, and removal leaves nothing behind', async () => {
    const w = onionWorld();
    const timers = w.clock.pendingTimers;
    const service = w.services.add({ ports });
    expect(() => w.services.add({ ports, secretKey: service.exportSecretKey() })).toThrow('collision');
    const reachable = service.whenReachable();
    w.clock.advance(0);
    expect([w.services.remove(service.address), w.services.remove(service.address)]).toEqual([true, false]);
    await expect(reachable).rejects.toThrow('removed');
    await w.clock.advanceAsync(1000);
    expect([w.open(), uploads(w), w.clock.pendingTimers]).toEqual([[], [], timers]);
  });
});
