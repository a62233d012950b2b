import { ed25519 } from '@noble/curves/ed25519.js';
import { sha3_256 } from '@noble/hashes/sha3.js';
import { describe, expect, test } from 'vitest';
import { verifyEd25519 } from '../../src/shared/crypto/ed25519.ts';
import { ExpandedKey } from '../../src/shared/crypto/expanded-key.ts';
import { onionAddress, parseOnionAddress } from '../../src/shared/onion/address.ts';
import { blindingParameter, blindPublicKey, blindSecretKey, periodIdentity } from '../../src/shared/onion/blinding.ts';
import { epochsOf } from '../../src/shared/onion/epochs.ts';
import { buildRing, placeOnRing } from '../../src/shared/onion/hash-ring.ts';
import { revisionCounter } from '../../src/shared/onion/revision.ts';
import { HOUR_MS } from '../../src/shared/util/time.ts';
import { describeWithOutsideData, readVectors } from '../support/outside-data.ts';
import { EPOCH } from './samples.ts';

const hex = (text) => Buffer.from(text, 'hex');
const ADDRESS = 'pg6mmjiyjmcrsslvykfwnntlaru7p5svn6y2ymmju6nubxndf4pscryd';

describe('onion addresses', () => {
  test('an address from the specification survives a round trip, in either case', () => {
    expect(onionAddress(parseOnionAddress(ADDRESS))).toBe(ADDRESS);
    expect(onionAddress(parseOnionAddress(ADDRESS.toUpperCase()))).toBe(ADDRESS);
  });

  test.each([
    ['a wrong checksum', `q${ADDRESS.slice(1)}`],
    ['another version', `${ADDRESS.slice(0, -1)}e`],
    ['a character too many', `${ADDRESS}a`],
    ['a version 2 address', 'expyuzz4wqqyqhjn'],
    ['a letter that only folds to ASCII', ADDRESS.replace('k', '\u212a')],
  ])('%s is refused', (_, address) => expect(parseOnionAddress(address)).toBeUndefined());
});

describe('key blinding', () => {
  test('a service signs with the key that its clients derive, and that key changes every period', () => {
    const key = ExpandedKey.generate();
    const blinded = blindSecretKey(key.exportSecret(), blindingParameter(key.publicKey, EPOCH.period));
    const { blindedKey } = periodIdentity(key.publicKey, EPOCH.period);
    expect(verifyEd25519(blindedKey, hex('01'), blinded.sign(hex('01')))).toBe(true);
    expect(periodIdentity(key.publicKey, { number: 1, minutes: 1440 }).blindedKey).not.toEqual(blindedKey);
  });

  test('a key with a torsion component, the neutral element and a non-point are refused', () => {
    const orderTwo = ed25519.Point.fromBytes(hex(`ec${'ff'.repeat(30)}7f`));
    const keys = [ed25519.Point.BASE.add(orderTwo).toBytes(), ed25519.Point.ZERO.toBytes(), hex('02'.padEnd(64, '0'))];
    for (const key of keys) expect(() => periodIdentity(key, EPOCH.period)).toThrow('invalid key');
  });

  test('revision counters rise with every second, and stay defined outside the range of the cipher', () => {
    const key = ExpandedKey.generate();
    const counters = [0, 1000, 2000, HOUR_MS, 72 * HOUR_MS].map((ageMs) => revisionCounter(key, ageMs));
    for (const [index, counter] of counters.entries()) expect(counter).toBeGreaterThan(counters[index - 1] ?? 0n);
    expect(revisionCounter(key, -HOUR_MS)).toBe(counters[0]);
    expect(revisionCounter(key, 100 * HOUR_MS)).toBe(revisionCounter(key, 1000 * HOUR_MS));
  });
});

describeWithOutsideData('the blinding vectors', () => {
  test('keys', () => {
    const { keys } = readVectors('ed25519-blinding');
    expect(keys).toHaveLength(10);
    for (const vector of keys) {
      const parameter = hex(vector.blinding_param);
      expect(blindPublicKey(hex(vector.public), parameter)).toEqual(hex(vector.blinded_public));
      expect(blindSecretKey(hex(vector.expanded_secret), parameter).exportSecret()).toEqual(hex(vector.blinded_secret));
    }
  });

  test('an onion service', () => {
    const [vector] = readVectors('ed25519-blinding').onion_service;
    const period = { number: vector.time_period, minutes: vector.period_minutes };
    expect(blindingParameter(hex(vector.public), period)).toEqual(hex(vector.blinding_param));
    expect(periodIdentity(hex(vector.public), period)).toEqual({
      blindedKey: hex(vector.blinded_public),
      subcredential: hex(vector.subcredential),
    });
  });
});

describe('time periods', () => {
  const values = { sharedRandomPrevious: hex('aa'), sharedRandomCurrent: hex('bb') };
  const at = (validAfterMs, voteMs = HOUR_MS) => ({ ...values, validAfterMs, freshUntilMs: validAfterMs + voteMs });
  const brief = ({ period, sharedRandom }) => `${period.number} ${sharedRandom.toString('hex')}`;

  test.each([
    [0, '16903 aa'],
    [11, '16903 aa'],
    [12, '16904 bb'],
    [23, '16904 bb'],
  ])('at %i:00 on the day of the specification’s example, clients use %s', (hour, expected) => {
    const { fetch, store } = epochsOf(at(Date.UTC(2016, 3, 13, hour)), 1440);
    expect(brief(fetch)).toBe(expected);
    expect(store.map(brief)).toEqual(['16903 aa', '16904 bb']);
    expect(store.map(({ startedMs }) => startedMs)).toEqual([Date.UTC(2016, 3, 12), Date.UTC(2016, 3, 13)]);
  });

  test.each([
    [HOUR_MS, 1440, 1440],
    [20_000, undefined, 8],
  ])('with votes every %i ms, a service covers clients up to 12 votes ahead or behind', (voteMs, given, minutes) => {
    const epochsAt = (vote) => epochsOf(at(Date.UTC(2026, 0, 1) + vote * voteMs, voteMs), given);
    const name = ({ period, startedMs }) => `${period.number} ${startedMs}`;
    expect(epochsAt(0).fetch.period.minutes).toBe(minutes);
    for (let vote = 0; vote < 48; vote++) {
      for (const skew of [-12, 0, 12])
        expect(epochsAt(vote).store.map(name)).toContain(name(epochsAt(vote + skew).fetch));
    }
  });

  test('without shared random values, each period gets the disaster value', () => {
    const { store } = epochsOf({ validAfterMs: Date.UTC(2016, 3, 13), freshUntilMs: Date.UTC(2016, 3, 13, 1) }, 1440);
    const input = Buffer.concat([Buffer.from('shared-random-disaster'), hex('00000000000005a00000000000004207')]);
    expect(store[0].sharedRandom).toEqual(Buffer.from(sha3_256(input)));
    expect(store[1].sharedRandom).not.toEqual(store[0].sharedRandom);
  });
});

describe('the hash ring', () => {
  const ringOf = (size) => buildRing(Buffer.concat(Array.from({ length: size }, (_, n) => Buffer.alloc(32, n))), EPOCH);
  const place = (ring, spread, byte = 7) =>
    placeOnRing(ring, { blindedKey: Buffer.alloc(32, byte), period: EPOCH.period, replicas: 2, spread }).map(
      ({ position }) => position,
    );

  test('clients ask only directories that the service uploads to', () => {
    const ring = ringOf(20);
    for (let byte = 0; byte < 100; byte++) {
      const stored = place(ring, 4, byte);
      expect(new Set(stored).size).toBe(8);
      expect(stored).toEqual(expect.arrayContaining(place(ring, 3, byte)));
    }
  });

  test('a small ring gives each directory once, and an empty one none', () => {
    expect(place(ringOf(3), 4).sort()).toEqual([0, 1, 2]);
    expect(place(ringOf(0), 4)).toEqual([]);
  });
});
