import { describe, expect, test } from 'vitest';
import { RelayCommand } from '../../src/shared/cells/constants.ts';
import { x25519KeyPair } from '../../src/shared/crypto/x25519.ts';
import { onionAddress } from '../../src/shared/onion/address.ts';
import { MINUTE_MS } from '../../src/shared/util/time.ts';
import { onionWorld } from './onion-world.ts';
import { sampleService } from './samples.ts';

const fetches = (w) => w.requests.filter(({ purpose }) => purpose === 'client-hsdir').length;

describe('the onion client', () => {
  test('it shares keys with the service, and fetches the descriptor once until a new identity', async () => {
    const w = onionWorld();
    const { address } = await w.host();
    expect(await Promise.all([w.visit(address), w.visit(address)])).toEqual(['joined', 'joined']);
    const hops = (purpose) => w.open(purpose).map(({ origin }) => origin.onionHop);
    expect(hops('client-rend')).toEqual([0, 1].map(() => [expect.any(Buffer), 31]));
    expect(hops('service-rend')).toEqual(expect.arrayContaining(hops('client-rend')));
    expect([await w.visit(address), fetches(w)]).toEqual(['joined', 1]);
    w.streams.newIdentity.emit();
    expect([await w.visit(address), fetches(w)]).toEqual(['joined', 2]);
  });

  test.each([
    [80, false],
    [22, true],
  ])('for port %i, both ends ask for Stable relays: %s', async (port, isStable) => {
    const w = onionWorld();
    const { address } = await w.host({ ports: [{ virtualPort: port, target: () => {} }] });
    expect(await w.visit(address, undefined, port)).toBe('joined');
    expect([...w.open('client-rend'), ...w.open('service-rend')]).toMatchObject([{ isStable }, { isStable }]);
  });

  test('it follows a service that has restarted with other introduction points, on one rendezvous circuit', async () => {
    const w = onionWorld();
    const service = await w.host();
    const secretKey = service.exportSecretKey();
    await w.visit(service.address);
    w.services.remove(service.address);
    await w.host({ secretKey });
    expect(await w.visit(service.address)).toBe('joined');
    expect([w.circuits('client-intro').length, w.circuits('client-rend').length]).toEqual([5, 2]);
  });

  test('it joins without an acknowledgement if the service answers', async () => {
    const w = onionWorld();
    const { address } = await w.host();
    w.faults.deliver = (command) => command === RelayCommand.INTRODUCE_ACK;
    expect([await w.visit(address), w.circuits('client-intro').length]).toEqual(['joined', 1]);
  });

  test.each([
    ['onion-not-found', { answer: () => ({ status: 404 }) }],
    ['onion-not-found', { build: (purpose) => purpose === 'client-hsdir' }],
    ['onion-bad-descriptor', { answer: () => ({ status: 200, body: sampleService().publish() }) }],
    ['onion-intro-failed', { build: (purpose) => purpose === 'client-intro' }],
    ['onion-intro-timeout', { deliver: (command) => command === RelayCommand.INTRODUCE1 }],
    ['onion-rend-failed', { build: (purpose) => purpose === 'service-rend' }],
    ['onion-rend-failed', { deliver: (command) => command === RelayCommand.RENDEZVOUS_ESTABLISHED }],
  ])('it gives up with %s within SocksTimeout, and leaves no circuit behind (%#)', async (kind, faults) => {
    const w = onionWorld();
    const { address } = await w.host();
    const startMs = w.clock.monotonicMs();
    Object.assign(w.faults, faults);
    expect(await w.visit(address)).toBe(kind);
    expect(w.clock.monotonicMs() - startMs).toBeLessThan(2 * MINUTE_MS);
    expect(w.open('client-rend')).toEqual([]);
    w.close();
    expect([w.open(), w.memory.total, w.log.bugCount]).toEqual([[], 0, 0]);
  });

  test('an address with a bad key never leaves the machine', async () => {
    const w = onionWorld();
    expect([await w.visit(onionAddress(Buffer.alloc(32))), w.requests]).toEqual(['onion-bad-address', []]);
  });

  test('it does not extend to a private address that a service names', async () => {
    const w = onionWorld();
    for (const relay of w.relays) relay.orPorts = [{ host: '10.0.0.1', port: 9001 }];
    const { address } = await w.host();
    expect([await w.visit(address), w.circuits('client-intro')]).toEqual(['onion-intro-failed', []]);
  });

  test('a key takes effect as soon as it is added or removed', async () => {
    const w = onionWorld();
    const { secret, publicKey } = x25519KeyPair();
    const { address } = await w.host({ clients: [publicKey] });
    expect(await w.visit(address)).toBe('onion-needs-auth');
    w.credentials.add({ address, secret: x25519KeyPair().secret, isPermanent: false });
    expect(await w.visit(address)).toBe('onion-wrong-auth');
    w.credentials.add({ address, secret, isPermanent: false });
    expect(await w.visit(address)).toBe('joined');
    w.credentials.remove(address);
    expect(await w.visit(address)).toBe('onion-needs-auth');
  });

  test('a request that is withdrawn closes its circuits', async () => {
    const w = onionWorld();
    const { address } = await w.host();
    const request = new AbortController();
    w.faults.deliver = (command) => command === RelayCommand.INTRODUCE1 && !request.abort();
    await w.visit(address, request.signal);
    expect([w.circuits('client-rend').length, w.open('client-rend'), w.open('client-intro')]).toEqual([1, [], []]);
  });
});
