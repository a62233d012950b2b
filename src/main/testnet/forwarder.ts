import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Server, type Socket } from 'node:net';
import { SECOND_MS } from '../../shared/util/time.ts';
import { LOOPBACK } from './torrc.ts';

/** What a line does to the bytes that cross it, in each direction. */
export interface LineShape {
  /** One way, so it adds twice this to a round trip. */
  readonly delayMs: number;
  /** All connections share it, first come first served. No limit by default. */
  readonly bytesPerSecond?: number | undefined;
}

/** Past these, the nodes' own time-outs would end circuits and directory requests. */
export const MOST_DELAY_MS = 1000;
export const LEAST_BYTES_PER_SECOND = 16 * 1024;

/** For each direction of each connection. Past it, the sender's own buffers fill. */
const MOST_HELD_BYTES = 4 << 20;
/** A slow line delivers a long read bit by bit, as packets would arrive. */
const PIECE_BYTES = 4096;

type DiallerAt = (port: number) => Line | undefined;

/** Passes loopback connections from one port to another, as if over a long or slow line. It needs no privileges. */
export class Forwarder {
  readonly #line: Line;
  readonly #server: Server;
  readonly #sockets = new Set<Socket>();

  static start(port: number, toPort: number, shape: LineShape): Promise<Forwarder> {
    return Forwarder.startOn(new Line(shape), port, toPort, () => undefined);
  }

  /** A connection also crosses the line of whoever dialled, if `diallerAt` knows it by the time of its first bytes. */
  static async startOn(line: Line, port: number, toPort: number, diallerAt: DiallerAt): Promise<Forwarder> {
    const forwarder = new Forwarder(line, toPort, diallerAt);
    await once(forwarder.#server.listen(port, LOOPBACK), 'listening');
    // A failed accept shows at the end that dialled.
    forwarder.#server.on('error', () => {});
    return forwarder;
  }

  private constructor(line: Line, toPort: number, diallerAt: DiallerAt) {
    this.#line = line;
    const options = { allowHalfOpen: true, noDelay: true };
    this.#server = createServer(options, (outer) => {
      // A relay tells its peers apart by their addresses, so each keeps its own.
      const from = outer.remoteAddress === LOOPBACK ? undefined : outer.remoteAddress;
      const inner = connect({ ...options, host: LOOPBACK, port: toPort, ...(from && { localAddress: from }) });
      for (const socket of [outer, inner]) {
        this.#sockets.add(socket.on('error', () => {}).on('close', () => this.#sockets.delete(socket)));
      }
      const [inward, outward] = [[line.inward], [line.outward]];
      outer.once('data', () => {
        const dialler = diallerAt(outer.remotePort ?? 0);
        if (!dialler) return;
        inward.push(dialler.outward);
        outward.push(dialler.inward);
      });
      carry(outer, inner, inward);
      carry(inner, outer, outward);
    });
  }

  /** For one that was started on port 0. */
  get port(): number {
    return (this.#server.address() as AddressInfo).port;
  }

  get shape(): LineShape {
    return this.#line.shape;
  }

  /** It applies to the bytes that arrive from then on. */
  set shape(shape: LineShape) {
    this.#line.shape = shape;
  }

  close(): void {
    this.#server.close();
    for (const socket of this.#sockets) socket.destroy();
  }
}

/** The torrc lines of a relay that advertises a forwarder's port, and listens behind it. */
export function forwardedOrPortLines(port: number, toPort: number): string[] {
  return [`ORPort ${LOOPBACK}:${port} NoListen`, `ORPort ${LOOPBACK}:${toPort} NoAdvertise`];
}

/** What lies between one node and all the others. */
export class Line {
  shape: LineShape;
  readonly inward: Direction = new Direction(this);
  readonly outward: Direction = new Direction(this);

  constructor(shape: LineShape) {
    this.shape = shape;
  }
}

class Direction {
  readonly #owner: { readonly shape: LineShape };
  #busyUntilMs = 0;

  constructor(owner: { readonly shape: LineShape }) {
    this.#owner = owner;
  }

  get pieceBytes(): number {
    return this.#owner.shape.bytesPerSecond === undefined ? Number.POSITIVE_INFINITY : PIECE_BYTES;
  }

  /** When that many bytes, sent now, will have arrived. */
  send(length: number): number {
    const { delayMs, bytesPerSecond = Number.POSITIVE_INFINITY } = this.#owner.shape;
    this.#busyUntilMs = Math.max(this.#busyUntilMs, performance.now()) + (length * SECOND_MS) / bytesPerSecond;
    return this.#busyUntilMs + delayMs;
  }
}

/** Bytes cross all of `lines` at once, so the slowest decides, and the delay counts once. */
function carry(from: Socket, to: Socket, lines: readonly Direction[]): void {
  const underWay: { dueMs: number; arrive: () => void }[] = [];
  let heldBytes = 0;
  let timer: NodeJS.Timeout | undefined;

  const deliver = (): void => {
    clearTimeout(timer);
    to.cork();
    while (underWay[0] && underWay[0].dueMs <= performance.now()) underWay.shift()?.arrive();
    to.uncork();
    timer = underWay[0] && setTimeout(deliver, Math.max(0, underWay[0].dueMs - performance.now()));
  };
  const send = (length: number, arrive: () => void): void => {
    if (to.destroyed) return;
    const dueMs = Math.max(...lines.map((line) => line.send(length)));
    if (underWay.push({ dueMs, arrive }) === 1) deliver();
  };
  const release = (length: number): void => {
    heldBytes -= length;
    if (heldBytes < MOST_HELD_BYTES) from.resume();
  };

  from.on('data', (bytes: Buffer) => {
    heldBytes += bytes.length;
    if (heldBytes >= MOST_HELD_BYTES) from.pause();
    const pieceBytes = Math.min(...lines.map((line) => line.pieceBytes));
    for (let at = 0; at < bytes.length; at += pieceBytes) {
      const piece = bytes.subarray(at, at + pieceBytes);
      send(piece.length, () => to.write(piece, () => release(piece.length)));
    }
  });
  from.on('end', () => send(0, () => to.end()));
  from.on('close', () => send(0, () => to.destroySoon()));
  to.on('close', () => clearTimeout(timer));
}
