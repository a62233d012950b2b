export type CipherKind = 'tor1' | 'tor1-onion' | 'cgo';

/**
 * One end of one hop's relay cipher. It works in place on the body of a pool slot.
 * `command` is the link cell's command, which CGO authenticates.
 */
export interface HopCipher {
  /** Takes this layer off a cell that is travelling toward this end. True if the cell is for this hop. */
  open(slot: number, command: number): boolean;
  /** Puts this layer on a cell that is travelling away from this end and belongs to another hop. */
  wrap(slot: number, command: number): void;
  /** Authenticates a cell that starts here, then puts this layer on. The caller zeroes tor1's digest field. */
  seal(slot: number, command: number): void;
  /** A copy of the SENDME tag of the last cell that `open` recognised: 20 bytes, or 16 for CGO. */
  openedTag(): Buffer;
  /** A copy of the SENDME tag of the last cell sealed. */
  sealedTag(): Buffer;
  /** Wipes the keys. Any later call throws. */
  destroy(): void;
}

/** The work on pool slots that the C kernel and its portable twin both do. Every argument is bounds-checked. */
export interface Kernel {
  readonly isNative: boolean;
  /** Links read into this buffer. Copies out of it are the cheapest. */
  readonly inbox: Buffer;
  attachSlab(index: number, memory: SharedArrayBuffer): void;
  /** Forgets the slab, and gives its pages back to the system at once where it can. */
  detachSlab(index: number): void;
  /** Copies `length` bytes into a slot, `at` bytes from the slot's start. */
  copyIn(slot: number, at: number, source: Buffer, from: number, length: number): void;
  /** Copies the first `count` parts end to end, from `to` on. A part is three numbers: a slot, `at` and a length. */
  copyOut(parts: Int32Array, count: number, target: Buffer, to: number): void;
  /** Copies the last `cellBytes` (514, or 512 on link 3) of the first `count` slots' cells, end to end. */
  gather(slots: Int32Array, count: number, cellBytes: number, target: Buffer): void;
  /**
   * `keys` is the handshake's key stream without KH: 72 bytes for tor1, 128 for tor1-onion and 160 for CGO.
   * An onion service takes the `relay` end of its rendezvous hop.
   */
  createCipher(kind: CipherKind, end: 'client' | 'relay', keys: Uint8Array): HopCipher;
}
