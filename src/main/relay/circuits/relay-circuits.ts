import { DestroyReason, nameOf, RelayCommand } from '../../../shared/cells/constants.ts';
import type { Options } from '../../../shared/options/options.ts';
import type { Random } from '../../../shared/util/random.ts';
import type { Live } from '../../../shared/util/signal.ts';
import type { CircuitContext } from '../../circuit/context.ts';
import type { Stream } from '../../circuit/stream.ts';
import { isConfluxEnabled } from '../../circuit/tuning.ts';
import type { Channel } from '../../link/channel.ts';
import type { NetworkParams } from '../../runtime/params.ts';
import { ConfluxSets } from './conflux-sets.ts';
import { Creator, type CreatorDeps } from './creator.ts';
import { Extender, type ExtenderDeps } from './extender.ts';
import { PaddingMachines } from './padding-machines.ts';
import { CIRCUIT_BYTES, type CircuitHome, RelayCircuit } from './relay-circuit.ts';

/** Handles one relay command. A PeerError closes the circuit. */
type MessageHandler = (circuit: RelayCircuit, body: Buffer) => void;

interface RelayCircuitsDeps
  extends Pick<CreatorDeps, 'onionQueue'>,
    Pick<ExtenderDeps, 'channels' | 'knownRelay' | 'hasIpv6'> {
  readonly context: CircuitContext;
  readonly params: NetworkParams;
  readonly random: Random;
  readonly options: Live<
    Pick<Options, 'AllowTAP' | 'ExtendAllowPrivateAddresses' | 'ConfluxEnabled' | 'CircuitPadding' | 'BridgeRelay'>
  >;
  readonly defences: { admitCreate(ip: string): boolean; noteQueueOverflow(ip: string): void };
  /** `legs` is the stream's one circuit, or all of its conflux set. */
  readonly exit: { serve(legs: readonly RelayCircuit[], stream: Stream, request: Buffer): void };
  /** True while hibernating or shutting down. */
  isClosing(): boolean;
}

/** The circuits through this relay: which are admitted, and who handles each relay command. */
export class RelayCircuits implements CircuitHome {
  readonly context: CircuitContext;
  readonly all = new Set<RelayCircuit>();
  readonly counts = {
    joinedCells: 0,
    protocolViolations: 0,
    dropsReceived: 0,
    overflowsInbound: 0,
    overflowsOutbound: 0,
    refusedForMemory: 0,
  };
  readonly creator: Creator;
  readonly conflux: ConfluxSets;
  readonly padding: PaddingMachines;
  readonly #deps: RelayCircuitsDeps;
  readonly #extender: Extender;
  readonly #handlers = new Map<number, MessageHandler>();
  /** Call it once the links, and so the circuits, have closed. */
  readonly close: () => void;

  constructor(deps: RelayCircuitsDeps) {
    const { context, options, params, random, exit } = deps;
    const { clock, log, pool, memory } = context;
    this.#deps = deps;
    this.context = context;
    this.creator = new Creator({ ...deps, kernel: pool.kernel });
    this.#extender = new Extender({ ...deps, clock, log });
    this.conflux = new ConfluxSets({
      context,
      isEnabled: () => isConfluxEnabled(options.current, params),
      stream: (legs, stream, request) => exit.serve(legs, stream, request),
    });
    this.padding = new PaddingMachines({
      clock,
      random,
      isEnabled: () => options.current.CircuitPadding && !params.flag('circpad_padding_disabled', false),
    });
    this.handle(RelayCommand.EXTEND2, (circuit, body) => this.#extender.extend(circuit, RelayCommand.EXTEND2, body));
    this.handle(RelayCommand.EXTEND, (circuit, body) => this.#extender.extend(circuit, RelayCommand.EXTEND, body));
    this.handle(RelayCommand.TRUNCATE, (circuit) => this.#extender.truncate(circuit));
    this.handle(RelayCommand.CONFLUX_LINK, (circuit, body) => this.conflux.link(circuit, body));
    this.handle(RelayCommand.CONFLUX_LINKED_ACK, (circuit) => this.conflux.acknowledged(circuit));
    this.handle(RelayCommand.PADDING_NEGOTIATE, (circuit, body) => this.padding.negotiate(circuit, body));
    this.handle(RelayCommand.DROP, () => this.counts.dropsReceived++);
    this.close = memory.addHolders(() => this.all);
  }

  handle(command: number, handler: MessageHandler): void {
    this.#handlers.set(command, handler);
  }

  /** For `Channels.serveAs`. */
  readonly createCell = (channel: Channel, id: number, command: number, body: Buffer): void => {
    const refusal = this.#refusal(channel);
    if (refusal !== undefined) {
      channel.outbox.sendDestroy(id, refusal);
      return;
    }
    const circuit = new RelayCircuit(this, channel, id);
    this.all.add(circuit);
    try {
      this.creator.create(circuit, command, body);
    } catch (error) {
      circuit.fail(error);
    }
  };

  message(circuit: RelayCircuit, command: number, body: Buffer): void {
    const handler = this.#handlers.get(command);
    if (handler) handler(circuit, body);
    else this.context.log.peerFault(`Dropping ${nameOf(RelayCommand, command)}, which a relay does not take.`);
  }

  stream(circuit: RelayCircuit, stream: Stream, request: Buffer): void {
    this.#deps.exit.serve([circuit], stream, request);
  }

  created(circuit: RelayCircuit, command: number, body: Buffer): void {
    this.#extender.created(circuit, command, body);
  }

  overflowed({ previous }: RelayCircuit, isOutbound: boolean): void {
    this.counts[isOutbound ? 'overflowsOutbound' : 'overflowsInbound']++;
    this.context.log.peerFault('Closing a circuit whose queue is full.');
    if (isOutbound && previous.isClient) this.#deps.defences.noteQueueOverflow(previous.remote.host);
  }

  forget(circuit: RelayCircuit): void {
    this.all.delete(circuit);
  }

  closeAll(reason: number): void {
    for (const circuit of this.all) circuit.close(reason);
  }

  #refusal(channel: Channel): number | undefined {
    const { isClosing, options, defences } = this.#deps;
    if (isClosing()) return DestroyReason.HIBERNATING;
    // Answering on a link that it dialled would show a bridge to be more than a client.
    if (options.current.BridgeRelay && channel.isInitiator) return DestroyReason.TORPROTOCOL;
    if (channel.isClient && !defences.admitCreate(channel.remote.host)) return DestroyReason.RESOURCELIMIT;
    // A relay's link carries many clients, and the one who is asking may be the one who has nothing yet.
    if (!channel.isClient || !this.context.memory.capacity.refuses(channel.share.held, 'memory', CIRCUIT_BYTES))
      return undefined;
    this.counts.refusedForMemory++;
    return DestroyReason.RESOURCELIMIT;
  }
}
