import { createCipheriv, randomBytes } from 'node:crypto';
import { sha1 } from '@noble/hashes/legacy.js';
import { sha3_256 } from '@noble/hashes/sha3.js';
import { expect, test } from 'vitest';
import { KEY_STREAM_BYTES } from '../../src/shared/native/sizes.ts';
import {
  MAX_SLABS,
  SLAB_BYTES,
  SLAB_SLOTS,
  SLOT_BYTES,
  SLOT_CELL_AT,
  SLOT_GUARD_AT,
} from '../../src/shared/pool/layout.ts';
import { bench, describeEachKernel } from './kernels.ts';

const KINDS = Object.keys(KEY_STREAM_BYTES);
const NOT_WHOLE = [-1, 0.5, Number.NaN, Number.POSITIVE_INFINITY, 2 ** 32, undefined, '0', null];

const message = () => randomBytes(509).fill(0, 0, 16);

function bothEnds(kernel, kind) {
  const keys = randomBytes(KEY_STREAM_BYTES[kind]);
  return { client: kernel.createCipher(kind, 'client', keys), relay: kernel.createCipher(kind, 'relay', keys) };
}

describeEachKernel('ciphers', (createKernel) => {
  test('one circuit mixes all three, in both directions, and the two ends agree on each tag', () => {
    const { kernel, apply } = bench(createKernel());
    const hops = ['cgo', 'tor1', 'cgo', 'tor1-onion'].map((kind) => ({ kind, ...bothEnds(kernel, kind) }));
    const carry = (target, from, to) => {
      const sent = message();
      let cell = apply(hops[target][from], 'seal', sent);
      for (let hop = target - 1; hop >= 0; hop--) cell = apply(hops[hop][from], 'wrap', cell.body);
      for (let hop = 0; hop <= target; hop++) {
        cell = apply(hops[hop][to], 'open', cell.body);
        expect(cell.isRecognised).toBe(hop === target);
      }
      expect(cell.body.subarray(16)).toEqual(sent.subarray(16));
      expect(hops[target][to].openedTag()).toEqual(hops[target][from].sealedTag());
      expect(hops[target][to].openedTag()).toHaveLength(hops[target].kind === 'cgo' ? 16 : 20);
    };
    for (const target of [3, 0, 2, 2, 1, 3, 0]) {
      carry(target, 'client', 'relay');
      carry(target, 'relay', 'client');
    }
  });

  test.each([
    ['tor1', sha1, 20, 16],
    ['tor1-onion', sha3_256, 32, 32],
  ])('%s is AES-CTR over a running digest, past a carry in its counter', (kind, digest, seedBytes, keyBytes) => {
    const { kernel, apply } = bench(createKernel());
    const keys = randomBytes(KEY_STREAM_BYTES[kind]);
    const relay = kernel.createCipher(kind, 'relay', keys);
    const stream = createCipheriv(`aes-${8 * keyBytes}-ctr`, keys.subarray(-keyBytes), Buffer.alloc(16));
    const running = digest.create().update(keys.subarray(seedBytes, 2 * seedBytes));
    for (let count = 0; count < 20; count++) {
      const body = message();
      const sealed = apply(relay, 'seal', body).body;
      const sum = running.update(body).clone().digest();
      body.set(sum.subarray(0, 4), 5);
      expect(sealed).toEqual(stream.update(body));
      expect(relay.sealedTag()).toEqual(Buffer.from(sum.subarray(0, 20)));
    }
  });

  test.each(KINDS)('%s does not recognise an altered cell', (kind) => {
    const { kernel, apply } = bench(createKernel());
    for (const at of [0, 5, 15, 16, 508]) {
      const { client, relay } = bothEnds(kernel, kind);
      const { body } = apply(client, 'seal', message());
      body[at] ^= 1;
      expect(apply(relay, 'open', body).isRecognised).toBe(false);
    }
  });

  test('CGO does not recognise a cell whose link command has changed', () => {
    const { kernel, apply } = bench(createKernel());
    const { client, relay } = bothEnds(kernel, 'cgo');
    expect(apply(relay, 'open', apply(client, 'seal', message(), 3).body, 9).isRecognised).toBe(false);
  });

  test.each(KINDS)('%s touches nothing outside the body, and takes its own copy of the keys', (kind) => {
    const { kernel, slab, apply } = bench(createKernel());
    const keys = randomBytes(KEY_STREAM_BYTES[kind]);
    const [client, relay] = ['client', 'relay'].map((end) => kernel.createCipher(kind, end, Buffer.from(keys)));
    const wiped = kernel.createCipher(kind, 'relay', keys);
    keys.fill(0);
    const { body } = apply(client, 'seal', message());
    expect([relay, wiped].map((end) => apply(end, 'open', body).isRecognised)).toEqual([true, true]);
    apply({ clear: () => {} }, 'clear', Buffer.alloc(509));
    expect(slab.equals(Buffer.alloc(SLAB_BYTES))).toBe(true);
  });

  test.each(KINDS)('a destroyed %s cipher cannot reach the one made after it', (kind) => {
    const { kernel, apply } = bench(createKernel());
    const old = bothEnds(kernel, kind).client;
    old.destroy();
    const { client, relay } = bothEnds(kernel, kind);
    for (const call of ['open', 'wrap', 'seal', 'openedTag', 'sealedTag', 'destroy'])
      expect(() => old[call](0, 3)).toThrow(RangeError);
    expect(apply(relay, 'open', apply(client, 'seal', message()).body).isRecognised).toBe(true);
  });

  test('hundreds of ciphers, made and destroyed in turn, keep their own keys', () => {
    const { kernel, apply } = bench(createKernel());
    const make = (count) => Array.from({ length: count }, (_, index) => bothEnds(kernel, KINDS[index % 3]));
    const first = make(150);
    for (const { client, relay } of first.splice(20, 70)) for (const end of [client, relay]) end.destroy();
    for (const { client, relay } of [...first, ...make(150)]) {
      expect(apply(relay, 'open', apply(client, 'seal', message()).body).isRecognised).toBe(true);
    }
  });
});

describeEachKernel('slots', (createKernel) => {
  test('cells go in from the inbox or any buffer, and come out in either link format', () => {
    const kernel = createKernel();
    for (const index of [0, MAX_SLABS - 1]) kernel.attachSlab(index, new SharedArrayBuffer(SLAB_BYTES));
    const slots = Int32Array.of(MAX_SLABS * SLAB_SLOTS - 1, 0);
    const cells = [randomBytes(514), randomBytes(514)];
    kernel.inbox.set(cells[0], kernel.inbox.length - 514);
    kernel.copyIn(slots[0], SLOT_CELL_AT, kernel.inbox, kernel.inbox.length - 514, 514);
    kernel.copyIn(slots[1], SLOT_CELL_AT, cells[1], 0, 514);
    for (const size of [514, 512]) {
      const gathered = Buffer.alloc(2 * size);
      kernel.gather(slots, 2, size, gathered);
      expect(gathered).toEqual(Buffer.concat(cells.map((cell) => cell.subarray(-size))));
    }
    const parts = Buffer.alloc(9);
    kernel.copyOut(Int32Array.of(slots[0], SLOT_CELL_AT + 10, 4, slots[1], SLOT_CELL_AT, 3), 2, parts, 2);
    expect(parts).toEqual(Buffer.concat([Buffer.alloc(2), cells[0].subarray(10, 14), cells[1].subarray(0, 3)]));
  });

  test('the inbox is not shared memory, into which newer Nodes refuse to read', () => {
    expect(createKernel().inbox.buffer).not.toBeInstanceOf(SharedArrayBuffer);
  });

  test('two kernels share nothing', () => {
    const [first, second] = [bench(createKernel()), createKernel()];
    first.kernel.inbox.fill(1);
    expect(second.inbox.includes(1)).toBe(false);
    expect(() => second.copyIn(0, 0, second.inbox, 0, 1)).toThrow('slab not attached');
  });

  test('a detached slab is out of reach, and its index can be used again', () => {
    const { kernel } = bench(createKernel());
    const { client } = bothEnds(kernel, 'tor1');
    kernel.detachSlab(0);
    expect(() => client.wrap(0, 3)).toThrow('slab not attached');
    expect(() => kernel.detachSlab(0)).toThrow('slab not attached');
    const fresh = Buffer.from(new SharedArrayBuffer(SLAB_BYTES));
    kernel.attachSlab(0, fresh.buffer);
    kernel.copyIn(1, 0, Buffer.of(7), 0, 1);
    expect(fresh[SLOT_BYTES]).toBe(7);
  });

  test('every argument is checked, and a refused call changes nothing', () => {
    const { kernel, slab, apply } = bench(createKernel());
    const { client, relay } = bothEnds(kernel, 'cgo');
    const bytes = Buffer.alloc(1028, 1);
    const memory = new SharedArrayBuffer(SLAB_BYTES);
    const slots = [...NOT_WHOLE, SLAB_SLOTS, MAX_SLABS * SLAB_SLOTS];
    const places = [
      slots,
      [...NOT_WHOLE, SLOT_GUARD_AT - 9],
      [],
      [...NOT_WHOLE, 1019],
      [...NOT_WHOLE, SLOT_GUARD_AT + 1],
    ];
    // Each row is a good call, then the bad values for each of its arguments.
    const calls = [
      [
        kernel,
        'attachSlab',
        [1, memory],
        [
          [...NOT_WHOLE, 0, MAX_SLABS],
          [new SharedArrayBuffer(16), new ArrayBuffer(SLAB_BYTES)],
        ],
      ],
      [kernel, 'detachSlab', [0], [[...NOT_WHOLE, 1, MAX_SLABS]]],
      [kernel, 'copyIn', [0, 0, bytes, 0, 10], places],
      [kernel, 'copyIn', [0, 0, kernel.inbox, 0, 10], places.with(3, [...NOT_WHOLE, kernel.inbox.length - 9])],
      [
        kernel,
        'copyOut',
        [Int32Array.of(0, 0, 10, 0, 0), 1, bytes, 0],
        [
          [
            [-1, 0, 10],
            [SLAB_SLOTS, 0, 10],
            [0, -1, 10],
            [0, SLOT_GUARD_AT - 9, 10],
            [0, 0, -1],
          ].map((part) => Int32Array.from(part)),
          [...NOT_WHOLE, 2],
          [bytes.subarray(0, 9)],
          [...NOT_WHOLE, 1019],
        ],
      ],
      [
        kernel,
        'gather',
        [new Int32Array(2), 2, 514, bytes],
        [
          [Int32Array.of(-1, 0), Int32Array.of(SLAB_SLOTS, 0)],
          [...NOT_WHOLE, 3],
          [...NOT_WHOLE, 0, 513, 528],
          [bytes.subarray(1)],
        ],
      ],
      [
        kernel,
        'createCipher',
        ['cgo', 'relay', Buffer.alloc(160)],
        [['tor1', 'rot13'], [], [Buffer.alloc(159), Buffer.alloc(180)]],
      ],
      ...['open', 'wrap', 'seal'].map((name) => [client, name, [0, 3], [slots, [...NOT_WHOLE, 256]]]),
    ];
    for (const [target, name, good, bad] of calls) {
      for (const [index, values] of bad.entries()) {
        for (const value of values)
          expect(() => target[name](...good.with(index, value)), `${name}[${index}] = ${value}`).toThrow(RangeError);
      }
    }
    expect(slab.equals(Buffer.alloc(SLAB_BYTES)) && bytes.equals(Buffer.alloc(1028, 1))).toBe(true);
    expect(apply(relay, 'open', apply(client, 'seal', message()).body).isRecognised).toBe(true);
  });
});
