import { describe, expect, test } from 'vitest';
import { ephemeralSigner } from '../../src/shared/crypto/ed25519.ts';
import { x25519KeyPair } from '../../src/shared/crypto/x25519.ts';
import { parseOnionAddress } from '../../src/shared/onion/address.ts';
import { subcredentialOf } from '../../src/shared/onion/blinding.ts';
import { decryptLayer } from '../../src/shared/onion/descriptor/cipher.ts';
import { openOnionDescriptor } from '../../src/shared/onion/descriptor/descriptor.ts';
import { formatInnerLayer, parseInnerLayer } from '../../src/shared/onion/descriptor/inner.ts';
import { verifyOuterLayer } from '../../src/shared/onion/descriptor/outer.ts';
import { HOUR_MS } from '../../src/shared/util/time.ts';
import { describeWithOutsideData, readOutside } from '../support/outside-data.ts';
import { NOW_MS, sampleIntroPoint, sampleService } from './samples.ts';

describe('onion service descriptors', () => {
  const service = sampleService();
  const open = (text, changes = {}) => openOnionDescriptor({ ...service, text, nowMs: NOW_MS, ...changes });
  const [alice, bob, mallory] = [x25519KeyPair(), x25519KeyPair(), x25519KeyPair()];

  test('a client reads what the service wrote, with or without a key that is not needed', () => {
    const content = { introPoints: service.order.introPoints, sendmeIncrement: 31 };
    expect(open(service.publish())).toMatchObject({ content, expiresMs: NOW_MS + 3 * HOUR_MS });
    expect(open(service.publish(), { clientSecret: alice.secret }).content).toEqual(content);
  });

  test('only authorised clients read the inner layer', () => {
    const text = service.publish({ clients: [alice.publicKey, bob.publicKey] });
    const reads = (client) => open(text, { clientSecret: client?.secret }).content !== undefined;
    expect([alice, bob, mallory, undefined].map(reads)).toEqual([true, true, false, false]);
  });

  test('padding hides the numbers of clients and of introduction points', () => {
    const middleOf = (changes) => {
      const { superencrypted, revision } = verifyOuterLayer(service.publish(changes), NOW_MS);
      const text = decryptLayer({ ...service, layer: 'superencrypted', revision }, superencrypted).toString();
      return [superencrypted.length, text.match(/^auth-client /gm).length];
    };
    expect(middleOf({})).toEqual([10_048, 16]);
    expect(middleOf({ clients: [bob.publicKey], introPoints: [1, 2, 3].map(sampleIntroPoint) })).toEqual([10_048, 16]);
    expect(middleOf({ clients: Array(17).fill(bob.publicKey) })).toEqual([10_048, 32]);
  });

  test('the revision counter rises even if the clock goes back', () => {
    const lastRevision = open(service.publish({ nowMs: NOW_MS + HOUR_MS })).revision;
    expect(open(service.publish({ lastRevision })).revision).toBe(lastRevision + 1n);
    expect(open(service.publish({ lastRevision: 2n ** 64n - 2n })).revision).toBe(2n ** 64n - 1n);
  });

  test.each([
    [/lifetime 180/, 'lifetime 181', 'does not verify'],
    [/lifetime 180/, 'lifetime 721', 'from 0 to 720'],
    [/descriptor 3/, 'descriptor 4', 'hs-descriptor'],
    [/counter \d+/, 'counter 18446744073709551616', '64-bit'],
    [/$/, 'extra\n', 'must come last'],
  ])('changing %s to %j is refused', (pattern, replacement, reason) => {
    expect(() => open(Buffer.from(service.publish().toString().replace(pattern, replacement)))).toThrow(reason);
  });

  test('an expired descriptor, and another service’s, are refused', () => {
    expect(() => open(service.publish(), { nowMs: NOW_MS + 55 * HOUR_MS })).toThrow('expired');
    expect(() => open(sampleService().publish())).toThrow('another service');
  });

  test('a damaged introduction point is skipped, unknown lines are ignored, and 21 points are too many', () => {
    const signer = ephemeralSigner();
    const format = (introPoints) => formatInnerLayer({ introPoints }, signer, NOW_MS).toString();
    const parse = (text) => parseInnerLayer(Buffer.from(text), signer.publicKey, NOW_MS).introPoints;
    const points = [1, 2].map(sampleIntroPoint);
    const text = format(points).replace('enc-key ntor', 'enc-key other').replace('\n', '\npow-params v1 a 0 b\n');
    expect(parse(text)).toEqual([points[1]]);
    expect(() => parse(format(Array(21).fill(points[0])))).toThrow('more than 20');
  });
});

describeWithOutsideData('real onion service descriptors', () => {
  const open = (name, subcredentialFor) => {
    const text = Buffer.from(
      readOutside(`netdocs/${name}.txt`)
        .toString()
        .replace(/^@.*\n/, ''),
    );
    const { blindedKey, certExpiresMs } = verifyOuterLayer(text, undefined);
    const subcredential = subcredentialFor(blindedKey);
    return openOnionDescriptor({ text, blindedKey, subcredential, nowMs: certExpiresMs - 24 * HOUR_MS });
  };

  test('one decrypts with its subcredential', () => {
    const subcredential = Buffer.from('78210A0D2C72BB7A0CAF606BCD938B9A3696894FDDDBC3B87D424753A7E3DF37', 'hex');
    const { revision, content } = open('onion-v3-a', () => subcredential);
    expect(revision).toBe(19655750n);
    expect(content.introPoints).toHaveLength(3);
  });

  test('one decrypts with its address', () => {
    const identity = parseOnionAddress('sltib6sxkuxh2scmtuvd5w2g7pahnzkovefxpo4e4ptnkzl5kkq5h2ad');
    expect(open('onion-v3-b', (blindedKey) => subcredentialOf(identity, blindedKey)).content.introPoints).toHaveLength(
      4,
    );
  });
});
