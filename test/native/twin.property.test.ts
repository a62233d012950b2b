import { createHash } from 'node:crypto';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { createPortableKernel } from '../../src/shared/native/portable.ts';
import { KEY_STREAM_BYTES } from '../../src/shared/native/sizes.ts';
import { SLAB_BYTES, SLAB_SLOTS, SLOT_BYTES } from '../../src/shared/pool/layout.ts';
import { propertyRuns } from '../support/seeded.ts';
import { describeWithTools } from '../support/tools.ts';
import { bench, NATIVE_KERNELS } from './kernels.ts';

const noise = (seed, length) => createHash('shake128', { outputLength: length }).update(`${seed}`).digest();

const cell = fc.record({
  seed: fc.nat(),
  command: fc.oneof(fc.constantFrom(3, 9), fc.nat(255)),
  from: fc.constantFrom(0, 1),
  // A wrapped cell whose "recognised" field is zero makes tor1 try its digest, and then undo that.
  how: fc.constantFrom('seal', 'seal', 'wrap', 'wrap as if recognised'),
});

/** Everything that can be seen of a conversation between the two ends of one hop. */
function converse({ kernel, apply }, kind, keySeed, cells) {
  const ends = ['client', 'relay'].map((end) => kernel.createCipher(kind, end, noise(keySeed, KEY_STREAM_BYTES[kind])));
  const seen = cells.map(({ seed, command, from, how }) => {
    const [sender, receiver] = [ends[from], ends[1 - from]];
    const body = noise(seed, 509);
    if (how !== 'wrap') body.fill(0, 1, 3);
    if (how === 'seal') body.fill(0, 5, 9);
    const sent = apply(sender, how === 'seal' ? 'seal' : 'wrap', body, command).body;
    const opened = apply(receiver, 'open', sent, command);
    expect(opened.isRecognised).toBe(how === 'seal');
    return Buffer.concat([sent, opened.body, sender.sealedTag(), receiver.openedTag()]).toString('hex');
  });
  for (const end of ends) end.destroy();
  return seen;
}

const near = (...edges) => fc.constantFrom(...edges).chain((edge) => fc.integer({ min: edge - 2, max: edge + 2 }));
const odd = fc.constantFrom(Number.NaN, 0.5, -1, 2 ** 31, 2 ** 32, Number.POSITIVE_INFINITY, undefined, '1');
const mostly = (usual, ...edges) =>
  fc.oneof({ arbitrary: usual, weight: 8 }, { arbitrary: near(...edges), weight: 3 }, { arbitrary: odd, weight: 1 });
const slot = mostly(fc.nat(3), 0, SLAB_SLOTS);
const copy = fc.record({
  usesInbox: fc.boolean(),
  numbers: fc.tuple(
    slot,
    mostly(fc.nat(16), 0, 525),
    mostly(fc.nat(1000), 0, 2000, 65_536 - 509),
    mostly(fc.nat(509), 0, 514),
  ),
});
const copyOut = fc.record({
  parts: fc.array(fc.tuple(slot, mostly(fc.nat(16), 0, 525), mostly(fc.nat(509), 0, 514)), {
    minLength: 2,
    maxLength: 4,
  }),
  count: mostly(fc.nat(2), 4),
  to: mostly(fc.nat(1000), 0, 2000),
});
const gather = fc.record({
  slots: fc.array(fc.oneof(fc.nat(3), near(0, SLAB_SLOTS)), { maxLength: 5 }),
  count: mostly(fc.nat(3), 4),
  cellBytes: mostly(fc.constantFrom(512, 514), 513),
});

/** The errors and the memory that a run of copies leaves. */
function shuffle({ kernel, slab }, steps) {
  const other = noise('other', 2000);
  const touched = [slab.subarray(0, 5 * SLOT_BYTES), slab.subarray(SLAB_BYTES - 3 * SLOT_BYTES), kernel.inbox];
  for (const [index, memory] of touched.entries()) memory.fill(noise(index, 1021));
  const outcomes = steps.map(({ usesInbox, numbers, slots, count, cellBytes, parts, to }) => {
    try {
      if (slots) kernel.gather(Int32Array.from(slots), count, cellBytes, other);
      else if (parts) kernel.copyOut(Int32Array.from(parts.flat()), count, other, to);
      else kernel.copyIn(numbers[0], numbers[1], usesInbox ? kernel.inbox : other, numbers[2], numbers[3]);
      return 'done';
    } catch (error) {
      return error.name;
    }
  });
  return {
    outcomes,
    memory: createHash('sha1')
      .update(Buffer.concat([...touched, other]))
      .digest('hex'),
  };
}

for (const [name, create] of Object.entries(NATIVE_KERNELS)) {
  describeWithTools(['cc'], `the ${name} equals its twin`, () => {
    test.each(Object.keys(KEY_STREAM_BYTES))('in %s', (kind) => {
      const [native, twin] = [bench(create()), bench(createPortableKernel())];
      const property = fc.property(fc.nat(), fc.array(cell, { maxLength: 40, size: 'max' }), (seed, cells) => {
        expect(converse(native, kind, seed, cells)).toEqual(converse(twin, kind, seed, cells));
      });
      fc.assert(property, propertyRuns(25));
    });

    test('in copies, and in which of them it refuses', () => {
      const [native, twin] = [bench(create()), bench(createPortableKernel())];
      const property = fc.property(fc.array(fc.oneof(copy, copyOut, gather)), (steps) => {
        expect(shuffle(native, steps)).toEqual(shuffle(twin, steps));
      });
      fc.assert(property, propertyRuns(200));
    });
  });
}
