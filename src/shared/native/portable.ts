import {
  MAX_SLABS,
  SLAB_BITS,
  SLAB_BYTES,
  SLAB_SLOTS,
  SLOT_BODY_AT,
  SLOT_BYTES,
  SLOT_GUARD_AT,
} from '../pool/layout.ts';
import type { CipherKind, HopCipher, Kernel } from './kernel.ts';
import { CgoLayer } from './portable-cgo.ts';
import type { Layer } from './portable-layer.ts';
import { Tor1Layer } from './portable-tor1.ts';
import { BODY_BYTES, INBOX_BYTES, KEY_STREAM_BYTES } from './sizes.ts';

/** The kernel in TypeScript. It serves where the C kernel is missing, and is that kernel's reference in tests. */
export function createPortableKernel(): Kernel {
  return new PortableKernel();
}

class PortableKernel implements Kernel {
  readonly isNative = false;
  readonly inbox = Buffer.alloc(INBOX_BYTES);
  readonly #slabs = new Map<number, Buffer>();

  attachSlab(index: number, memory: SharedArrayBuffer): void {
    checkWhole(index, MAX_SLABS - 1);
    if (!(memory instanceof SharedArrayBuffer) || memory.byteLength !== SLAB_BYTES) throw new RangeError('not a slab');
    if (this.#slabs.has(index)) throw new RangeError('slab already attached');
    this.#slabs.set(index, Buffer.from(memory));
  }

  detachSlab(index: number): void {
    if (!this.#slabs.delete(index)) throw new RangeError('slab not attached');
  }

  copyIn(slot: number, at: number, source: Buffer, from: number, length: number): void {
    this.#within(slot, at, length).set(partOf(source, from, length));
  }

  copyOut(parts: Int32Array, count: number, target: Buffer, to: number): void {
    checkWhole(count, Math.floor(parts.length / 3));
    checkWhole(to, target.length);
    for (let index = 0; index < count; index++) {
      const [slot = 0, at = 0, length = 0] = parts.subarray(3 * index);
      partOf(target, to, length).set(this.#within(slot, at, length));
      to += length;
    }
  }

  gather(slots: Int32Array, count: number, cellBytes: number, target: Buffer): void {
    checkWhole(count, slots.length);
    if (cellBytes !== 512 && cellBytes !== 514) throw new RangeError('not a cell size');
    checkWhole(count * cellBytes, target.length);
    slots.subarray(0, count).forEach((slot, index) => {
      target.set(this.#within(slot, SLOT_GUARD_AT - cellBytes, cellBytes), index * cellBytes);
    });
  }

  createCipher(kind: CipherKind, end: 'client' | 'relay', keys: Uint8Array): HopCipher {
    if (keys.length !== KEY_STREAM_BYTES[kind]) throw new RangeError('wrong length of keys');
    const [forward, backward] = kind === 'cgo' ? cgoLayers(keys, end) : tor1Layers(keys, kind === 'tor1' ? 20 : 32);
    const layers =
      end === 'relay' ? { arriving: forward, leaving: backward } : { arriving: backward, leaving: forward };
    return new PortableCipher(layers, (slot) => this.#within(slot, SLOT_BODY_AT, BODY_BYTES));
  }

  #within(slot: number, at: number, length: number): Buffer {
    checkWhole(slot, MAX_SLABS * SLAB_SLOTS - 1);
    const slab = this.#slabs.get(slot >> SLAB_BITS);
    if (!slab) throw new RangeError('slab not attached');
    checkWhole(at, SLOT_GUARD_AT);
    checkWhole(length, SLOT_GUARD_AT - at);
    const start = (slot % SLAB_SLOTS) * SLOT_BYTES + at;
    return slab.subarray(start, start + length);
  }
}

interface Layers {
  arriving: Layer;
  leaving: Layer;
}

class PortableCipher implements HopCipher {
  readonly #bodyOf: (slot: number) => Buffer;
  #layers: Layers | undefined;

  constructor(layers: Layers, bodyOf: (slot: number) => Buffer) {
    this.#layers = layers;
    this.#bodyOf = bodyOf;
  }

  open(slot: number, command: number): boolean {
    return this.#live().arriving.open(this.#bodyOf(slot), checkWhole(command, 255));
  }

  wrap(slot: number, command: number): void {
    this.#live().leaving.wrap(this.#bodyOf(slot), checkWhole(command, 255));
  }

  seal(slot: number, command: number): void {
    this.#live().leaving.seal(this.#bodyOf(slot), checkWhole(command, 255));
  }

  openedTag(): Buffer {
    return Buffer.from(this.#live().arriving.tag);
  }

  sealedTag(): Buffer {
    return Buffer.from(this.#live().leaving.tag);
  }

  destroy(): void {
    const { arriving, leaving } = this.#live();
    this.#layers = undefined;
    arriving.wipe();
    leaving.wipe();
  }

  #live(): Layers {
    if (!this.#layers) throw new RangeError('no such cipher');
    return this.#layers;
  }
}

function cgoLayers(keys: Uint8Array, end: 'client' | 'relay'): [Layer, Layer] {
  const half = keys.length / 2;
  return [new CgoLayer(keys.subarray(0, half), end), new CgoLayer(keys.subarray(half), end)];
}

function tor1Layers(keys: Uint8Array, seedBytes: number): [Layer, Layer] {
  const keyBytes = keys.length / 2 - seedBytes;
  const layer = (direction: number): Layer =>
    new Tor1Layer(
      partOf(keys, direction * seedBytes, seedBytes),
      partOf(keys, 2 * seedBytes + direction * keyBytes, keyBytes),
    );
  return [layer(0), layer(1)];
}

function partOf(bytes: Uint8Array, at: number, length: number): Uint8Array {
  checkWhole(at, bytes.length);
  return bytes.subarray(at, at + checkWhole(length, bytes.length - at));
}

function checkWhole(value: number, most: number): number {
  if (!(Number.isInteger(value) && value >= 0 && value <= most)) throw new RangeError('argument out of range');
  return value;
}
