import { createCipheriv, createHash } from 'node:crypto';
import { expect, test } from 'vitest';
import { createPortableKernel } from '../../src/shared/native/portable.ts';
import { polyval } from '../../src/shared/native/portable-polyval.ts';
import { describeWithOutsideData, readVectors } from '../support/outside-data.ts';
import { bench, describeEachKernel } from './kernels.ts';

// The kernel has no way in but whole cells, so each CGO part is reached by choosing the cell and the state around it.

const hex = (text) => Buffer.from(text, 'hex');
const zeros = (length) => Buffer.alloc(length);
const join = (...parts) => Buffer.concat(parts);
const twin = bench(createPortableKernel());

function cgo({ kernel, apply }, end, key, nonce = zeros(16), previousTag = zeros(16)) {
  const keys = join(key, nonce, key, nonce);
  const cipher = kernel.createCipher('cgo', end, keys);
  // The previous tag is what a client was last given, or what a relay last produced.
  const tagged = join(previousTag, zeros(493));
  const toRelay = () => twin.apply(twin.kernel.createCipher('cgo', 'client', keys), 'wrap', tagged).body;
  const primer = end === 'client' ? tagged : toRelay();
  apply(cipher, 'wrap', primer);
  // Priming the other direction in this way would be mistaken for a recognised cell.
  if (end === 'relay' && !previousTag.equals(nonce)) apply(cipher, 'open', primer);
  return cipher;
}

const inState = (on, end, { key, nonce, prev_tag }) => cgo(on, end, hex(key), hex(nonce), hex(prev_tag));

/** A sealed cell depends on every byte of the state. */
function expectState(on, cipher, end, state) {
  expect(on.apply(cipher, 'seal', zeros(509))).toEqual(on.apply(inState(on, end, state), 'seal', zeros(509)));
}

describeWithOutsideData('published vectors', () => {
  test("the twin's POLYVAL", () => {
    for (const { key, input, output } of readVectors('polyval'))
      expect(polyval(hex(key), hex(input))).toEqual(hex(output));
  });

  describeEachKernel('vectors', (createKernel) => {
    test('tor1: a client sends to its third hop, which alone recognises each cell', () => {
      const { kernel, apply } = bench(createKernel());
      const vector = readVectors('tor1');
      const hopsAt = (end) =>
        vector.hop_key_streams.map((keys) => kernel.createCipher('tor1', end, hex(keys).subarray(0, 72)));
      const [client, relays] = [hopsAt('client'), hopsAt('relay')];
      const data = createHash('shake256', { outputLength: 498 * vector.cell_count })
        .update(hex(vector.data_seed))
        .digest();
      const sent = [];
      for (let index = 0; index < vector.cell_count; index++) {
        const payload = data.subarray(498 * index, 498 * (index + 1));
        let cell = apply(client[2], 'seal', join(hex(vector.header), payload));
        for (const hop of [1, 0]) cell = apply(client[hop], 'wrap', cell.body);
        sent.push(cell.body.toString('hex'));
        for (const hop of [0, 1, 2]) {
          cell = apply(relays[hop], 'open', cell.body);
          expect(cell.isRecognised).toBe(hop === 2);
        }
        expect(cell.body.subarray(11)).toEqual(payload);
      }
      for (const { index, output } of vector.cells) expect(sent[index]).toBe(output);
    });

    test('POLYVAL: a message followed by its own hash hashes to zero, which leaves ET as bare AES', () => {
      const on = bench(createKernel());
      for (const { key, input, output } of readVectors('polyval')) {
        const cipher = cgo(on, 'relay', join(zeros(16), hex(key), zeros(32)));
        const body = join(zeros(16), zeros(15), hex(input), hex(output), zeros(430));
        const bare = createCipheriv('aes-128-ecb', zeros(16), null).update(zeros(16));
        expect(on.apply(cipher, 'wrap', body, 0).body.subarray(0, 16)).toEqual(bare);
      }
    });

    test('CGO: ET', () => {
      const on = bench(createKernel());
      for (const vector of readVectors('cgo-et')) {
        const [key, tweak, input] = [join(hex(vector.key), zeros(32)), hex(vector.tweak), hex(vector.input)];
        let body = join(input, tweak.subarray(17));
        // A client unmasks the right half first, so it is given that half masked.
        if (!vector.encrypt) body = join(input, on.apply(cgo(on, 'client', key), 'wrap', body).body.subarray(16));
        const cipher = cgo(on, vector.encrypt ? 'relay' : 'client', key, zeros(16), tweak.subarray(0, 16));
        expect(on.apply(cipher, 'wrap', body, tweak[16]).body.subarray(0, 16)).toEqual(hex(vector.output));
      }
    });

    const expectUpdate = (on, key, nonce, next) => {
      const cipher = cgo(on, 'client', key, hex(nonce));
      on.apply(cipher, 'seal', zeros(509));
      expectState(on, cipher, 'client', { key: next.slice(0, 128), nonce: next.slice(128), prev_tag: nonce });
    };

    test('CGO: PRF', () => {
      const on = bench(createKernel());
      for (const { key, selector, input, output } of readVectors('cgo-prf')) {
        const fullKey = join(zeros(32), hex(key));
        const masked = on.apply(cgo(on, 'client', fullKey), 'wrap', join(hex(input), zeros(493))).body;
        if (selector === 0) expect(masked.subarray(16)).toEqual(hex(output));
        else expectUpdate(on, fullKey, input, output);
      }
    });

    test('CGO: UIV+ and its key update', () => {
      const on = bench(createKernel());
      const vectors = readVectors('cgo-uiv');
      for (const { encrypt, key, tweak, input, output } of vectors.cipher) {
        const cipher = cgo(on, encrypt ? 'relay' : 'client', hex(key), zeros(16), hex(tweak).subarray(0, 16));
        expect(on.apply(cipher, 'wrap', hex(input), hex(tweak)[16]).body).toEqual(hex(output));
      }
      for (const { key, nonce, new_key, new_nonce } of vectors.update)
        expectUpdate(on, hex(key), nonce, new_key + new_nonce);
    });

    test('CGO: a relay passes cells on and originates them', () => {
      const on = bench(createKernel());
      const vectors = readVectors('cgo-relay');
      for (const { direction, state, ad, input, output, new_state } of vectors.relay) {
        const isPrimed = state.prev_tag !== state.nonce || /^0+$/.test(state.prev_tag);
        const operation = direction === 'forward' && isPrimed ? 'open' : 'wrap';
        const [cipher, expected] = [inState(on, 'relay', state), inState(on, 'relay', new_state)];
        expect(on.apply(cipher, operation, hex(input), hex(ad)[0]).body).toEqual(hex(output));
        expect(on.apply(cipher, operation, zeros(509))).toEqual(on.apply(expected, operation, zeros(509)));
      }
      for (const { state, ad, message, output, new_state } of vectors.originate) {
        const cipher = inState(on, 'relay', state);
        expect(on.apply(cipher, 'seal', join(zeros(16), hex(message)), hex(ad)[0]).body).toEqual(hex(output));
        expect(cipher.sealedTag()).toEqual(hex(output).subarray(0, 16));
        expectState(on, cipher, 'relay', new_state);
      }
    });

    test('CGO: a client sends to each hop', () => {
      const on = bench(createKernel());
      for (const { states, hop, ad, message, output, new_states } of readVectors('cgo-client')) {
        const ciphers = states.map((state) => inState(on, 'client', state));
        let body = join(zeros(16), hex(message));
        for (let at = hop - 1; at >= 0; at--)
          body = on.apply(ciphers[at], at === hop - 1 ? 'seal' : 'wrap', body, hex(ad)[0]).body;
        expect(body).toEqual(hex(output));
        for (const [at, cipher] of ciphers.entries()) expectState(on, cipher, 'client', new_states[at]);
      }
    });
  });
});
