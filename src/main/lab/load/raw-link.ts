import { read32 } from '../../../shared/bytes/unchecked.ts';
import { CELL_BYTES } from '../../../shared/cells/constants.ts';
import { type CellReceiver, Framer } from '../../../shared/link/framer.ts';
import { type HandshakeRole, LinkHandshake } from '../../../shared/link/handshake.ts';
import type { Transport } from '../../link/transport.ts';
import { Account } from '../../runtime/memory.ts';
import { MAX_WRITE_BYTES, type WriteBuffers } from '../../runtime/write-buffers.ts';
import { LOOPBACK } from '../ports.ts';

const BODY_AT = 5;

/** The body lies at `bodyAt`, for the length of the call. */
type CellHandler = (id: number, command: number, bytes: Buffer, bodyAt: number) => void;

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
  readonly #waiting: Buffer[] = [];
  #waitingBytes = 0;
  #isWriting = false;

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
    this.#waitingBytes += cells.length;
    if (this.#waiting.push(cells) === 1) setImmediate(() => this.flush());
    if (this.#waitingBytes >= MAX_WRITE_BYTES) this.flush();
  }

  /** One write at a time: Node would join those that wait, in a large buffer that it maps and unmaps. */
  flush(): void {
    if (this.#isWriting || this.#waitingBytes === 0) return;
    const buffer = this.#buffers.take(Math.min(this.#waitingBytes, MAX_WRITE_BYTES));
    let length = 0;
    let whole = 0;
    for (const cells of this.#waiting) {
      const copied = cells.copy(buffer, length);
      length += copied;
      if (copied < cells.length) {
        this.#waiting[whole] = cells.subarray(copied);
        break;
      }
      whole++;
    }
    this.#waiting.splice(0, whole);
    this.#waitingBytes -= length;
    this.#isWriting = true;
    this.transport.write(buffer.subarray(0, length), () => {
      this.#buffers.giveBack(buffer);
      this.#isWriting = false;
      this.flush();
    });
  }

  close(): void {
    this.transport.destroy();
  }

  cell(bytes: Buffer, at: number, length: number): boolean {
    const handshake = this.#handshake;
    if (!handshake) {
      this.onCell(read32(bytes, at), bytes[at + 4] as number, bytes, at + BODY_AT);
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
