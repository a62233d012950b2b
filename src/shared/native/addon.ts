import { createRequire } from 'node:module';
import type { HandshakeCalls } from './handshake-calls.ts';
import type { CipherKind, HopCipher, Kernel } from './kernel.ts';
import { CGO_TAG_BYTES, KEY_STREAM_BYTES, TOR1_TAG_BYTES } from './sizes.ts';
import type { System } from './system.ts';
import type { LinkCalls } from './tls-calls.ts';

type CpuPath = 'generic' | 'aes-ni' | 'vaes' | 'avx-512' | 'armv8';

/** What c/addon.c exports. */
export interface Addon {
  readonly system: System;
  /** Only on Linux. */
  readonly links: LinkCalls | undefined;
  /** The implementations of AES and POLYVAL that this CPU can run, slowest first. */
  readonly paths: readonly CpuPath[];
  createKernel(path: CpuPath): Calls;
  createHandshakeCalls(): HandshakeCalls;
}

/** One kernel's functions. Node-API reads a number faster than a buffer, so the hot ones take numbers. */
interface Calls {
  readonly inbox: Buffer;
  attachSlab(index: number, memory: Uint8Array): void;
  detachSlab(index: number): void;
  copyIn(slot: number, at: number, from: number, length: number, source: Uint8Array): void;
  copyFromInbox(slot: number, at: number, from: number, length: number): void;
  copyOut(parts: Int32Array, count: number, target: Uint8Array, to: number): void;
  gather(slots: Int32Array, count: number, cellBytes: number, target: Uint8Array): void;
  /** The length of the keys says which cipher it is. */
  createCipher(keys: Uint8Array, isRelay: boolean): number;
  destroyCipher(handle: number): void;
  open(handle: number, slot: number, command: number): true | undefined;
  wrap(handle: number, slot: number, command: number): void;
  seal(handle: number, slot: number, command: number): void;
  /** These two write to `tag`. Handing C a new small Buffer would move it off V8's heap, which is slow. */
  openedTag(handle: number): void;
  sealedTag(handle: number): void;
  readonly tag: Uint8Array;
}

export function loadAddon(path: string): Addon {
  return createRequire(import.meta.url)(path);
}

export class NativeKernel implements Kernel {
  readonly isNative = true;
  readonly inbox: Buffer;
  readonly #calls: Calls;

  constructor(addon: Addon, path = addon.paths.at(-1) ?? 'generic') {
    this.#calls = addon.createKernel(path);
    this.inbox = this.#calls.inbox;
  }

  attachSlab(index: number, memory: SharedArrayBuffer): void {
    if (!(memory instanceof SharedArrayBuffer)) throw new RangeError('not a slab');
    this.#calls.attachSlab(index, new Uint8Array(memory));
  }

  detachSlab(index: number): void {
    this.#calls.detachSlab(index);
  }

  copyIn(slot: number, at: number, source: Buffer, from: number, length: number): void {
    if (source === this.inbox) this.#calls.copyFromInbox(slot, at, from, length);
    else this.#calls.copyIn(slot, at, from, length, source);
  }

  copyOut(parts: Int32Array, count: number, target: Buffer, to: number): void {
    this.#calls.copyOut(parts, count, target, to);
  }

  gather(slots: Int32Array, count: number, cellBytes: number, target: Buffer): void {
    this.#calls.gather(slots, count, cellBytes, target);
  }

  createCipher(kind: CipherKind, end: 'client' | 'relay', keys: Uint8Array): HopCipher {
    if (keys.length !== KEY_STREAM_BYTES[kind]) throw new RangeError('wrong length of keys');
    const handle = this.#calls.createCipher(keys, end === 'relay');
    return new NativeCipher(this.#calls, handle, kind === 'cgo' ? CGO_TAG_BYTES : TOR1_TAG_BYTES);
  }
}

const DESTROYED = -1;

class NativeCipher implements HopCipher {
  readonly #calls: Calls;
  readonly #tagBytes: number;
  #handle: number;

  constructor(calls: Calls, handle: number, tagBytes: number) {
    this.#calls = calls;
    this.#handle = handle;
    this.#tagBytes = tagBytes;
  }

  open(slot: number, command: number): boolean {
    return this.#calls.open(this.#handle, slot, command) === true;
  }

  wrap(slot: number, command: number): void {
    this.#calls.wrap(this.#handle, slot, command);
  }

  seal(slot: number, command: number): void {
    this.#calls.seal(this.#handle, slot, command);
  }

  openedTag(): Buffer {
    return this.#tag(this.#calls.openedTag);
  }

  sealedTag(): Buffer {
    return this.#tag(this.#calls.sealedTag);
  }

  destroy(): void {
    this.#calls.destroyCipher(this.#handle);
    // The kernel will give this handle to another circuit.
    this.#handle = DESTROYED;
  }

  #tag(read: Calls['openedTag']): Buffer {
    read(this.#handle);
    const { tag } = this.#calls;
    const copy = Buffer.alloc(this.#tagBytes);
    // Cheaper than making a view to copy from.
    for (let at = 0; at < copy.length; at++) copy[at] = tag[at] as number;
    return copy;
  }
}
