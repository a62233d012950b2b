import { createHmac } from 'node:crypto';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ExtOrHandshake } from '../../src/main/relay/bridge/ext-or-handshake.ts';
import { Writer } from '../../src/shared/bytes/writer.ts';
import { PeerError } from '../../src/shared/errors.ts';
import { parseIp } from '../../src/shared/policy/address.ts';
import { propertyRuns } from '../support/seeded.ts';

const COOKIE = Buffer.alloc(32, 9);

function feed(handshake, bytes) {
  try {
    for (let at = 0; handshake.wanted > 0 && at + handshake.wanted <= bytes.length; ) {
      const start = at;
      at += handshake.wanted;
      handshake.receive(bytes.subarray(start, at));
    }
  } catch (error) {
    expect(error).toBeInstanceOf(PeerError);
  }
}

function authenticated() {
  const handshake = new ExtOrHandshake(COOKIE);
  const nonce = Buffer.alloc(32);
  handshake.receive(Buffer.of(1));
  const serverNonce = handshake.receive(nonce).subarray(32);
  const proof = createHmac('sha256', COOKIE).update('ExtORPort authentication client-to-server hash');
  expect(handshake.receive(proof.update(nonce).update(serverNonce).digest())).toEqual(Buffer.of(1));
  return handshake;
}

test('without the cookie, no bytes get through the Extended ORPort', () => {
  const property = fc.property(fc.uint8Array({ minLength: 64, maxLength: 200 }), (bytes) => {
    const handshake = new ExtOrHandshake(COOKIE);
    feed(handshake, Buffer.concat([Buffer.of(1), bytes, Buffer.alloc(4)]));
    expect([handshake.succeeded, handshake.client]).toEqual([false, {}]);
  });
  fc.assert(property, propertyRuns());
});

test('with it, any commands leave a well-formed address and transport name', () => {
  const endpoints = fc
    .oneof(
      fc.ipV4Extended(),
      fc.ipV6().map((ip) => `[${ip}]`),
    )
    .map((host) => `${host}:443`);
  const commands = fc.array(fc.tuple(fc.nat(3), fc.oneof(endpoints, fc.string({ unit: 'binary' }), fc.string())));
  const property = fc.property(commands, (list) => {
    const handshake = authenticated();
    const writer = new Writer();
    for (const [code, text] of list) writer.u16(code).sized16(Buffer.from(text));
    feed(handshake, writer.finish());
    const { address = '::1', transport = 'none' } = handshake.client;
    expect(parseIp(address)).toBe(address);
    expect(transport).toMatch(/^\w+$/);
  });
  fc.assert(property, propertyRuns());
});

test.each([
  ['192.0.2.1:443', '192.0.2.1'],
  ['192.0.2.1', '192.0.2.1'],
  ['[2001:db8::1]', '2001:db8::1'],
  ['192.0.2.1:', undefined],
  ['example.com:443', undefined],
])('USERADDR %s gives %s', (text, address) => {
  const handshake = authenticated();
  feed(handshake, new Writer().u16(1).sized16(Buffer.from(text)).finish());
  expect(handshake.client.address).toBe(address);
});
