import { CellCommand, DestroyReason, HandshakeType } from '../../../shared/cells/constants.ts';
import { encodeCreated2, type OnionSkin, parseCreate2, TAP_REQUEST_BYTES } from '../../../shared/cells/create-cells.ts';
import { answerFast } from '../../../shared/crypto/handshakes/fast.ts';
import type { HandshakeAnswer } from '../../../shared/crypto/handshakes/hop-keys.ts';
import { PeerError } from '../../../shared/errors.ts';
import type { Kernel } from '../../../shared/native/kernel.ts';
import type { Options } from '../../../shared/options/options.ts';
import { peerOf } from '../../../shared/policy/address.ts';
import { type Live, Signal } from '../../../shared/util/signal.ts';
import { keyHop } from '../../circuit/hop-keys.ts';
import type { Channel } from '../../link/channel.ts';
import type { HandshakeOutcome, QueuedHandshakeType } from '../handshake-workers.ts';
import type { OnionQueue } from '../onion-queue.ts';
import type { RelayCircuit } from './relay-circuit.ts';

const NTOR_REQUEST_BYTES = 84;

export interface CreatorDeps {
  readonly kernel: Kernel;
  readonly options: Live<Pick<Options, 'AllowTAP'>>;
  readonly onionQueue: Pick<OnionQueue, 'submit'>;
}

/** Answers a new circuit's create cell: CREATE_FAST at once, and the rest through the workers. */
export class Creator {
  /** A create cell was answered on this channel. */
  readonly answered = new Signal<Channel>();
  fastCount = 0;
  readonly #deps: CreatorDeps;

  constructor(deps: CreatorDeps) {
    this.#deps = deps;
  }

  create(circuit: RelayCircuit, command: number, body: Buffer): void {
    if (command === CellCommand.CREATE_FAST) {
      this.fastCount++;
      this.#answer(circuit, CellCommand.CREATED_FAST, answerFast(body));
      return;
    }
    const isOld = command === CellCommand.CREATE;
    const skin = isOld
      ? { type: HandshakeType.TAP, data: Buffer.from(body.subarray(0, TAP_REQUEST_BYTES)) }
      : parseCreate2(body);
    const done = (outcome: HandshakeOutcome): void =>
      this.#finish(circuit, isOld ? CellCommand.CREATED : CellCommand.CREATED2, outcome);
    const sender = [peerOf(circuit.previous.remote.host), circuit.previous] as const;
    const queued = this.#deps.onionQueue.submit(this.#servedType(skin), skin.data, done, sender);
    if (queued) circuit.awaitHandshake(queued.cancel);
    else circuit.close(DestroyReason.RESOURCELIMIT);
  }

  /** The checks that cost nothing come before a worker's time is spent. */
  #servedType({ type, data }: OnionSkin): QueuedHandshakeType {
    if (type === HandshakeType.NTOR_V3 || (type === HandshakeType.NTOR && data.length === NTOR_REQUEST_BYTES))
      return type;
    if (type === HandshakeType.TAP && data.length === TAP_REQUEST_BYTES && this.#deps.options.current.AllowTAP)
      return type;
    throw new PeerError(`a handshake of type ${type} and length ${data.length} is not served`);
  }

  #finish(circuit: RelayCircuit, command: number, outcome: HandshakeOutcome): void {
    try {
      if (outcome === 'dropped') circuit.close(DestroyReason.RESOURCELIMIT);
      else if (outcome === 'failed') circuit.close(DestroyReason.TORPROTOCOL);
      else this.#answer(circuit, command, outcome);
    } catch (error) {
      circuit.fail(error);
    }
  }

  #answer(circuit: RelayCircuit, command: number, answer: HandshakeAnswer): void {
    const body = command === CellCommand.CREATED2 ? encodeCreated2(answer.reply) : answer.reply;
    circuit.open(keyHop(this.#deps.kernel, 'relay', answer), command, body);
    this.answered.emit(circuit.previous);
  }
}
