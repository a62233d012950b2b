import fc from 'fast-check';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { BASE_POINT, portablePrimitives } from '../../src/shared/crypto/handshakes/primitives.ts';
import { loadAddon } from '../../src/shared/native/addon.ts';
import { nativePrimitives } from '../../src/shared/native/handshake-calls.ts';
import { loadPrimitives } from '../../src/shared/native/primitives.ts';
import { propertyRuns } from '../support/seeded.ts';
import { describeWithTools } from '../support/tools.ts';
import { ADDON_PATH } from './kernels.ts';

const P = 2n ** 255n - 19n;
const LIMB = 2n ** 51n;
const twin = portablePrimitives();
const createCalls = (useLanes) => loadAddon(ADDON_PATH).createHandshakeCalls(useLanes);
const encode = (value) => Buffer.from(value.toString(16).padStart(64, '0'), 'hex').reverse();
const bytes = (minLength, maxLength = minLength) =>
  fc.uint8Array({ minLength, maxLength, size: 'max' }).map(Buffer.from);

const LOW_ORDER = [
  ...[0n, 1n, P - 1n, P, P + 1n],
  325606250916557431795983626356110631294008115727848805560023387167927233504n,
  39382357235489614581723060781553021112529911719440698176882885853963445705823n,
].flatMap((u) => [encode(u), encode(u + 2n ** 255n)]);

const extremeLimbs = fc
  .array(fc.constantFrom(0n, 1n, LIMB - 19n, LIMB - 2n, LIMB - 1n), { minLength: 5, maxLength: 5 })
  .map((limbs) => encode(limbs.reduce((sum, limb) => sum * LIMB + limb)));
const nonCanonical = fc.bigInt({ min: P - 20n, max: P + 40n }).map(encode);
const value = fc.oneof(bytes(32), extremeLimbs, nonCanonical, fc.constantFrom(BASE_POINT, encode(2n ** 256n - 1n)));

describeWithTools(['cc'], "the kernel's handshake primitives", () => {
  describe.each([
    ['vector lanes, where the CPU has them', true],
    ['OpenSSL', false],
  ])('with %s', (_name, useLanes) => {
    const open = () => nativePrimitives(createCalls(useLanes));

    test("X25519 equals node:crypto's in every lane", () => {
      const { x25519 } = open();
      const property = fc.property(
        fc.array(fc.tuple(value, value), { minLength: 1, maxLength: 18, size: 'max' }),
        (pairs) => {
          expect(x25519(pairs)).toEqual(twin.x25519(pairs));
        },
      );
      fc.assert(property, propertyRuns(40));
    });

    test('a point of low order gives zero in its own lane alone', () => {
      const { x25519 } = open();
      const pairs = LOW_ORDER.flatMap((point) => [point, BASE_POINT, point]).map((point) => [encode(P / 3n), point]);
      const expected = Buffer.concat([Buffer.alloc(32), twin.x25519([pairs[1]]), Buffer.alloc(32)]);
      expect(x25519(pairs)).toEqual(Buffer.concat(LOW_ORDER.map(() => expected)));
    });

    test('1,000 iterations give the result in RFC 7748', () => {
      const { x25519 } = open();
      let [k, u] = [BASE_POINT, BASE_POINT];
      for (let round = 0; round < 1000; round++) [k, u] = [x25519([[k, u]]), k];
      expect(k.toString('hex')).toBe('684cf59ba83309552800ef566f2f4d3c1c3887c49360e3875f2eb94d99532c51');
    });
  });

  test("digests and the cipher equal node:crypto's", () => {
    const kernel = nativePrimitives(createCalls(true));
    const property = fc.property(bytes(0, 100), bytes(32), bytes(0, 600), fc.nat(300), (macKey, key, data, length) => {
      const results = (of) => [
        of.hmacSha256(macKey, data),
        of.sha3_256(data),
        of.shake256(length + 1, data),
        of.aes256Ctr(key, data),
      ];
      expect(results(kernel)).toEqual(results(twin));
      if (length % 2) kernel.forget();
    });
    fc.assert(property, propertyRuns());
  });

  test('buffers of the wrong size are refused', () => {
    const calls = createCalls(true);
    const misuses = { x25519: [32, 64, 64], hmacSha256: [1, 1, 31], sha3_256: [1, 31], aes256Ctr: [32, 2, 1] };
    for (const [name, sizes] of [...Object.entries(misuses), ['x25519', [64, 32, 64]], ['x25519', [33, 33, 33]]]) {
      expect(() => calls[name](...sizes.map((size) => Buffer.alloc(size)))).toThrow(RangeError);
    }
  });

  describe('loading', () => {
    afterEach(() => vi.unstubAllEnvs());

    /** The value of `useLanes` for the calls that were chosen. */
    const chosen = (change = (calls) => calls) =>
      loadPrimitives((useLanes) => ({ ...change(createCalls(useLanes), useLanes), forget: () => useLanes })).forget?.();

    test('RAMSON_X25519=openssl keeps the lanes out of use', () => {
      vi.stubEnv('RAMSON_X25519', '');
      expect(chosen()).toBe(true);
      vi.stubEnv('RAMSON_X25519', 'openssl');
      expect([chosen(), createCalls(false).usesLanes]).toEqual([false, false]);
    });

    test('code that gets the known answers wrong is passed over', () => {
      const broken = (calls) => ({ ...calls, x25519: (secrets, _points, out) => calls.x25519(secrets, secrets, out) });
      expect(chosen((calls, useLanes) => (useLanes ? broken(calls) : calls))).toBe(false);
      expect(chosen(broken)).toBeUndefined();
    });
  });
});
