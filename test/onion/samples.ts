import { randomBytes } from 'node:crypto';
import { ExpandedKey } from '../../src/shared/crypto/expanded-key.ts';
import { x25519KeyPair } from '../../src/shared/crypto/x25519.ts';
import { periodIdentity } from '../../src/shared/onion/blinding.ts';
import { buildOnionDescriptor } from '../../src/shared/onion/descriptor/descriptor.ts';

export const NOW_MS = Date.UTC(2026, 0, 1);
export const EPOCH = { period: { number: 20453, minutes: 1440 }, sharedRandom: Buffer.alloc(32, 1), startedMs: NOW_MS };

export function sampleRelay(number = 1) {
  return {
    rsaId: Buffer.alloc(20, number),
    ed25519Id: Buffer.alloc(32, number),
    ntorKey: Buffer.alloc(32, number + 1),
    orPorts: [
      { host: `192.0.2.${number}`, port: 9001 },
      { host: '2001:db8::1', port: 443 },
    ],
  };
}

export function sampleIntroPoint(number = 1) {
  return { relay: sampleRelay(number), authKey: randomBytes(32), encKey: x25519KeyPair().publicKey };
}

/** A service, with the values that its clients would work out. */
export function sampleService() {
  const key = ExpandedKey.generate();
  const order = {
    identity: key.publicKey,
    identitySecret: key.exportSecret(),
    signingSeed: randomBytes(32),
    epoch: EPOCH,
    clients: [],
    lastRevision: 0n,
    nowMs: NOW_MS,
    introPoints: [sampleIntroPoint()],
    sendmeIncrement: 31,
  };
  return {
    ...periodIdentity(key.publicKey, EPOCH.period),
    order,
    publish: (changes = {}) => Buffer.from(buildOnionDescriptor({ ...order, ...changes }).text),
  };
}
