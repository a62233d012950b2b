import { writeSync } from 'node:fs';
import { Socket } from 'node:net';
import { codeOf } from '../../shared/errors.ts';

// Every use of a private field of Node's sockets is in this file. A test checks each on the Node that runs it.

interface Internals {
  _handle?: { fd?: number; bytesRead: number; useUserBuffer?(buffer: Buffer): void } | null;
  [key: symbol]: unknown;
}

/** `bytes` is valid only during the call. False stops the socket, more cheaply than `pause`, until `resume`. */
export type ReadHandler = (length: number, bytes: Buffer) => unknown;

/** The socket's file descriptor, or -1 where Node does not show it. */
export function descriptorOf(socket: Socket): number {
  return (socket as unknown as Internals)._handle?.fd ?? -1;
}

const WRITTEN_DIRECTLY = Symbol('written directly');
const countedByNode = Object.getOwnPropertyDescriptor(Socket.prototype, 'bytesWritten')?.get;
const BYTES_WRITTEN = {
  get(this: Internals): number {
    return (countedByNode?.call(this) ?? 0) + (this[WRITTEN_DIRECTLY] as number);
  },
};

/**
 * Gives a function that writes as much as the socket takes at once, and says how much that was. It spares the request
 * object and the callback that Node makes for each write. The rest is for `socket.write`. An error destroys the socket.
 * `socket.bytesWritten` counts both kinds of write. Undefined where the socket has no descriptor.
 */
export function directWriterOf(socket: Socket): ((bytes: Buffer, length: number) => number) | undefined {
  const fd = descriptorOf(socket);
  if (fd < 0 || !countedByNode) return undefined;
  const internals = socket as unknown as Internals;
  internals[WRITTEN_DIRECTLY] = 0;
  Object.defineProperty(socket, 'bytesWritten', BYTES_WRITTEN);
  return (bytes, length) => {
    // After `destroy` the descriptor may be another socket's.
    if (!socket.writable || socket.writableLength > 0) return 0;
    try {
      const written = writeSync(fd, bytes, 0, length);
      internals[WRITTEN_DIRECTLY] = (internals[WRITTEN_DIRECTLY] as number) + written;
      return written;
    } catch (error) {
      if (codeOf(error) !== 'EAGAIN') socket.destroy(error as Error);
      return 0;
    }
  };
}

/** What counts the socket's bytes. Asking the socket itself would fetch three more objects from cold memory. */
export function readCounterOf(socket: Socket): { readonly bytesRead: number } {
  const handle = (socket as unknown as Internals)._handle;
  return typeof handle?.bytesRead === 'number' ? handle : socket;
}

/**
 * Node 20 reports a broken TLS record on a socket that no tls.Server made only by this private event. Unheard, it leaves
 * the socket open and buffering all that follows. Later versions also emit 'error'.
 */
export function onTlsError(socket: Socket, listener: (error: Error) => void): void {
  socket.on('_tlsError', listener);
}

/**
 * Has the socket read into `buffer`, which many sockets may share, and starts it. This is Node's `onread` option,
 * which it offers for sockets that we dial but not for those that we accept. Returns false if it had to fall back on
 * 'data' events, which allocate for each read. `nextBuffer` is asked after each read for the buffer of the next.
 */
export function readInto(socket: Socket, buffer: Buffer, onRead: ReadHandler, nextBuffer?: () => Buffer): boolean {
  const internals = socket as unknown as Internals;
  const symbols = Object.getOwnPropertySymbols(socket);
  const bufferKey = symbols.find(({ description }) => description === 'kBuffer');
  const handlerKey = symbols.find(({ description }) => description === 'kBufferCb');
  const nextKey = symbols.find(({ description }) => description === 'kBufferGen');
  const handle = internals._handle;
  const isDirect = bufferKey && handlerKey && nextKey && handle?.useUserBuffer && socket.readableLength === 0;
  if (isDirect) {
    internals[bufferKey] = buffer;
    internals[handlerKey] = onRead;
    if (nextBuffer) internals[nextKey] = nextBuffer;
    handle.useUserBuffer?.(buffer);
  } else {
    socket.on('data', (chunk: Buffer) => {
      for (let rest = chunk; rest.length > 0; ) {
        const piece = rest.subarray(0, nextBuffer?.().length);
        rest = rest.subarray(piece.length);
        if (onRead(piece.length, piece) !== false) continue;
        socket.pause();
        if (rest.length > 0) socket.unshift(rest);
        return;
      }
    });
  }
  socket.resume();
  return Boolean(isDirect);
}
