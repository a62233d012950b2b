// What c/tls-engine.c and c/events.c export. They exist only on Linux.

/** The most that one read takes from a socket, and that one write may be given. */
export const MOST_TLS_BYTES = 65_536;
/** A read may give this much more than it took, from a record that began in an earlier one. */
export const TLS_RECORD_BYTES = 16_384;

/** The words of `report`. */
export const Report = { STATE: 0, READ: 1, WRITTEN: 2, HELD: 3 } as const;
/** The bits of its state. A socket is full while it holds records that TCP has not taken. */
export const TlsState = { SECURED: 1, FULL: 2, FAILED: 4 } as const;
/** An entry of `ready` is a socket's id, above these bits. */
export const Ready = { READABLE: 1, WRITABLE: 2, BITS: 2 } as const;
export const Watch = { STOPPED: 0, STARTED: 1, CLOSED: 2 } as const;

/** TLS on the sockets of one thread. The caller numbers them, and owns their file descriptors. */
export interface TlsCalls {
  /** Readable when `poll` would find something. */
  readonly fd: number;
  /** After `read`, `write`, `flush` or `setReading`: its state, the bytes it moved on the wire, and those it holds. */
  readonly report: Int32Array;
  readonly ready: Int32Array;
  /** The key and certificate of the servers that are opened from now on. */
  identify(keyPem: Uint8Array, certificateDer: Uint8Array): void;
  /** An empty name makes it the server. */
  open(id: number, fd: number, serverName: string): void;
  release(id: number): void;
  /** Fills `ready` without waiting, and says how far. Sockets that stay ready take turns. A failed one is writable. */
  poll(): number;
  /** Takes up to `limit` bytes from the socket, goes on with the handshake, and returns the length of the plaintext. */
  read(id: number, target: Uint8Array, at: number, limit: number): number;
  write(id: number, source: Uint8Array, at: number, length: number): void;
  flush(id: number): void;
  setReading(id: number, isReading: boolean): void;
  /** An errno, or a sentence. */
  failure(id: number): number | string;
  /** The server's, in DER. */
  certificate(id: number): Buffer | undefined;
  exportKeyingMaterial(id: number, out: Uint8Array, label: string, context: Uint8Array): void;
  close(): void;
}

export interface LinkCalls {
  createTls(ciphers: string, suites: string, groups: string, recordBytes: number): TlsCalls;
  /** Calls `readable` from the event loop for as long as `fd` is. Returns the function that sets its `Watch`. */
  watch(fd: number, readable: () => void): (mode: number) => void;
  /** This and `openBell` return a file descriptor, or a negative errno. */
  duplicate(fd: number): number;
  close(fd: number): void;
  /** A bell is an eventfd: readable from when it is rung until it is silenced. */
  openBell(): number;
  ringBell(fd: number): void;
  silenceBell(fd: number): void;
  /** For `top` and `perf`. */
  nameThread(name: string): void;
}
