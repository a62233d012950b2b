import { createHash } from 'node:crypto';
import { CELL_BODY_BYTES, CELL_BYTES, CellCommand, RelayCommand } from '../../../shared/cells/constants.ts';
import { FORMAT_V0 } from '../../../shared/cells/relay-format.ts';
import type { HopCipher } from '../../../shared/native/kernel.ts';
import { type CellPool, offsetOf } from '../../../shared/pool/cell-pool.ts';
import { SLOT_BODY_AT } from '../../../shared/pool/layout.ts';
import { encodeCell, type RawLink } from './raw-link.ts';

/** The generator's cells repeat with this period, so a lost or doubled one shows. */
export const RUN_CELLS = 31;

const BODIES = Array.from({ length: RUN_CELLS }, (_, index) =>
  createHash('shake128', { outputLength: CELL_BODY_BYTES }).update(`cell ${index}`).digest(),
);

/** The one slot in which the generator deciphers and checks cells. */
export class Checker {
  readonly slot: number;
  readonly bytes: Buffer;
  readonly bodyAt: number;
  readonly #pool: CellPool;
  readonly #body: Buffer;

  constructor(pool: CellPool) {
    this.#pool = pool;
    this.slot = pool.allocate();
    this.bytes = pool.bytesOf(this.slot);
    this.bodyAt = offsetOf(this.slot) + SLOT_BODY_AT;
    this.#body = this.bytes.subarray(this.bodyAt, this.bodyAt + CELL_BODY_BYTES);
  }

  load(bytes: Buffer, bodyAt: number): number {
    this.#pool.kernel.copyIn(this.slot, SLOT_BODY_AT, bytes, bodyAt, CELL_BODY_BYTES);
    return this.slot;
  }

  expectCell(index: number): void {
    if (!this.#body.equals(BODIES[index % RUN_CELLS] as Buffer))
      throw new Error(`cell ${index} of a circuit came through the relay with wrong bytes`);
  }
}

/** One direction of a circuit: known cells go in at one end, and are counted and checked at the other. */
export class Flow {
  sent = 0;
  arrived = 0;
  onArrival: (() => void) | undefined;
  readonly link: RawLink;
  readonly id: number;
  #run: Buffer | undefined;

  constructor(link: RawLink, id: number) {
    this.link = link;
    this.id = id;
  }

  /** It is written at once. */
  sendCell(): void {
    this.sendCells(1);
    this.link.flush();
  }

  sendCells(count: number): void {
    for (let left = count; left > 0; left--)
      this.link.send(encodeCell(this.id, CellCommand.RELAY, BODIES[this.sent++ % RUN_CELLS] as Buffer));
  }

  /** Not to be mixed with the other two. */
  sendRun(): void {
    this.#run ??= Buffer.concat(
      BODIES.map((body) => encodeCell(this.id, CellCommand.RELAY, body)),
      RUN_CELLS * CELL_BYTES,
    );
    this.link.send(this.#run);
    this.sent += RUN_CELLS;
  }
}

/**
 * A circuit from the generator, through the relay, to the generator. Cells go in unencrypted, which the relay cannot
 * tell, and its layer is undone where they come out: one pass of the cipher checks them.
 */
export class RawCircuit {
  readonly up: Flow;
  readonly down: Flow;
  readonly #cipher: HopCipher;
  readonly #checker: Checker;

  constructor(up: Flow, down: Flow, cipher: HopCipher, checker: Checker) {
    this.up = up;
    this.down = down;
    this.#cipher = cipher;
    this.#checker = checker;
  }

  arrivedUp(bytes: Buffer, bodyAt: number): void {
    this.#cipher.wrap(this.#checker.load(bytes, bodyAt), CellCommand.RELAY);
    this.#count(this.up);
  }

  arrivedDown(bytes: Buffer, bodyAt: number): void {
    this.#cipher.open(this.#checker.load(bytes, bodyAt), CellCommand.RELAY);
    this.#count(this.down);
  }

  #count(flow: Flow): void {
    this.#checker.expectCell(flow.arrived++);
    flow.onArrival?.();
  }
}

/** A whole cell that carries a message to the first hop. */
export function sealMessage(checker: Checker, cipher: HopCipher, id: number, command: number, body: Buffer): Buffer {
  const cellCommand = command === RelayCommand.EXTEND2 ? CellCommand.RELAY_EARLY : CellCommand.RELAY;
  const { bytes, bodyAt, slot } = checker;
  bytes.fill(0, bodyAt, bodyAt + CELL_BODY_BYTES);
  FORMAT_V0.writeHeader(bytes, bodyAt, command, 0, body.length);
  bytes.set(body, bodyAt + FORMAT_V0.headerBytes(command));
  cipher.seal(slot, cellCommand);
  return encodeCell(id, cellCommand, bytes.subarray(bodyAt, bodyAt + CELL_BODY_BYTES));
}
