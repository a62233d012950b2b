import { CELL_BYTES } from '../../../shared/cells/constants.ts';
import { type CellReceiver, Framer } from '../../link/framer.ts';
import { type HandshakeRole, LinkHandshake } from '../../link/handshake.ts';
import type { Transport } from '../../link/transport.ts';
import { Account } from '../../runtime/memory.ts';
import { MAX_WRITE_BYTES, type WriteBuffers } from '../../runtime/write-buffers.ts';
import { LOOPBACK } from '../ports.ts';

const BODY_AT = 5;

/** The body lies at `bodyAt`, for the length of the call. */
export type CellHandler = (id: number, command: number, bytes: Buffer, bodyAt: number) => void;

export function encodeCell(id: number, command: number, body: Buffer): Buffer {
  const cell = Buffer.allocUnsafe(CELL_BYTES).fill(0, BODY_AT + body.length);
  cell.writeInt32BE(id);
  cell.writeUInt8(command, 4);
  cell.set(body, BODY_AT);
  return cell;
}

/** A link with no scheduler, queues or circuits of its own, so that making load costs less than relaying it. */
export class RawLink implements CellReceiver {
  readonly transport: Transport;
  readonly opened: Promise<void>;
  idBytes = 2;
  onCell: CellHandler = () => {};
  /** Called once, if the peer ends the link or a handler throws. */
  onFailure: (error: Error) => void = () => {};
  readonly #buffers: WriteBuffers;
  #handshake: LinkHandshake | undefined;
  #open: () => void = () => {};
  #waiting: Buffer[] = [];
  #waitingBytes = 0;

  constructor(transport: Transport, role: HandshakeRole, buffers: WriteBuffers) {
    this.transport = transport;
    this.#buffers = buffers;
    this.opened = new Promise((resolve, reject) => {
      const framer = new Framer(this, new Account(() => {}));
      const failed = (error: unknown): void => {
        transport.destroy();
        reject(error);
        this.onFailure(error instanceof Error ? error : new Error(String(error)));
      };
      const received = (length: number, bytes: Buffer): void => {
        try {
          framer.feed(bytes, length);
        } catch (error) {
          failed(error);
        }
      };
      this.#open = resolve;
      transport.start({ connected() {}, secured: () => this.#greet(role), received, failed });
    });
  }

  /** Whole cells, which must stay unchanged. All that is sent in one turn of the event loop goes out together. */
  send(cells: Buffer): void {
    if (this.#waitingBytes + cells.length > MAX_WRITE_BYTES) this.flush();
    if (this.#waiting.push(cells) === 1) setImmediate(() => this.flush());
    this.#waitingBytes += cells.length;
  }

  flush(): void {
    if (this.#waitingBytes === 0) return;
    const buffer = this.#buffers.take(this.#waitingBytes);
    let length = 0;
    for (const cells of this.#waiting) length += cells.copy(buffer, length);
    this.#waiting = [];
    this.#waitingBytes = 0;
    this.transport.write(buffer.subarray(0, length), () => this.#buffers.giveBack(buffer));
  }

  close(): void {
    this.transport.destroy();
  }

  cell(bytes: Buffer, at: number, length: number): boolean {
    const handshake = this.#handshake;
    if (!handshake) {
      this.onCell(bytes.readInt32BE(at), bytes.readUInt8(at + 4), bytes, at + BODY_AT);
      return true;
    }
    handshake.receive(bytes.subarray(at, at + length), Date.now());
    this.idBytes = handshake.idBytes;
    this.#sendHandshake(handshake);
    if (handshake.result) {
      this.#handshake = undefined;
      this.#open();
    }
    return true;
  }

  #greet(role: HandshakeRole): void {
    this.#handshake = new LinkHandshake({
      role,
      tls: this.transport,
      peerAddress: LOOPBACK,
      ownAddresses: [LOOPBACK],
      versions: [4, 5],
    });
    this.#sendHandshake(this.#handshake);
  }

  #sendHandshake(handshake: LinkHandshake): void {
    const bytes = handshake.takeOutgoing();
    if (bytes.length > 0) this.transport.write(bytes, () => {});
  }
}
