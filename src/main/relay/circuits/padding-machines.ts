import { NO_BYTES } from '../../../shared/bytes/encoding.ts';
import { RelayCommand } from '../../../shared/cells/constants.ts';
import {
  encodeMachineResponse,
  type MachineRequest,
  PaddingMachine,
  parseMachineRequest,
} from '../../../shared/cells/padding-messages.ts';
import { between, type Random } from '../../../shared/util/random.ts';
import type { Clock, Timer } from '../../runtime/clock.ts';
import type { RelayCircuit } from './relay-circuit.ts';

/** Ranges exclude their upper end. */
interface Machine {
  readonly cells: readonly [number, number];
  readonly delayMs: readonly [number, number];
  /** The client keeps the circuit open until it hears that the machine has finished. */
  readonly announcesEnd: boolean;
}

/** The two machines of Padding=2. Each makes the start of an onion-service circuit look like that of a general one. */
const MACHINES = new Map<number, Machine>([
  [PaddingMachine.INTRODUCTION, { cells: [7, 10], delayMs: [1, 10], announcesEnd: true }],
  [PaddingMachine.RENDEZVOUS, { cells: [1, 2], delayMs: [0, 1], announcesEnd: false }],
]);

/** Each start is answered with up to eleven cells, so a circuit gets only a few. */
const MAX_STARTS = 4;
const RUN_BYTES = 256;

interface Run {
  request: MachineRequest | undefined;
  timer: Timer | undefined;
  starts: number;
}

interface PaddingDeps {
  readonly clock: Clock;
  readonly random: Random;
  isEnabled(): boolean;
}

/** Circuit padding at the middle hop. A circuit runs one machine at a time. */
export class PaddingMachines {
  readonly counts = { started: 0, cellsSent: 0 };
  readonly #deps: PaddingDeps;
  readonly #runs = new WeakMap<RelayCircuit, Run>();

  constructor(deps: PaddingDeps) {
    this.#deps = deps;
  }

  negotiate(circuit: RelayCircuit, body: Buffer): void {
    const request = parseMachineRequest(body);
    if (!request) return;
    const run = this.#runs.get(circuit) ?? this.#track(circuit);
    if (!request.start) {
      // A STOP may cross our own word that the machine has finished; it then gets no answer.
      const isCurrent =
        run.request?.machine === request.machine && (request.counter === 0 || request.counter === run.request.counter);
      if (isCurrent) this.#stop(circuit, run, request);
      return;
    }
    const machine = ++run.starts <= MAX_STARTS ? MACHINES.get(request.machine) : undefined;
    circuit.send(RelayCommand.PADDING_NEGOTIATED, encodeMachineResponse(request, machine !== undefined));
    if (!machine) return;
    this.counts.started++;
    run.timer?.cancel();
    run.request = request;
    this.#pad(circuit, run, machine, this.#deps.isEnabled() ? between(this.#deps.random, ...machine.cells) : 0);
  }

  #track(circuit: RelayCircuit): Run {
    const run: Run = { request: undefined, timer: undefined, starts: 0 };
    this.#runs.set(circuit, run);
    circuit.charge(RUN_BYTES);
    circuit.onClosed(() => run.timer?.cancel());
    return run;
  }

  #pad(circuit: RelayCircuit, run: Run, machine: Machine, cellsLeft: number): void {
    if (cellsLeft === 0) {
      if (machine.announcesEnd && run.request) this.#stop(circuit, run, { ...run.request, start: false });
      return;
    }
    run.timer = this.#deps.clock.after(between(this.#deps.random, ...machine.delayMs), () => {
      this.counts.cellsSent++;
      circuit.send(RelayCommand.DROP, NO_BYTES);
      this.#pad(circuit, run, machine, cellsLeft - 1);
    });
  }

  #stop(circuit: RelayCircuit, run: Run, request: MachineRequest): void {
    run.timer?.cancel();
    run.request = undefined;
    circuit.send(RelayCommand.PADDING_NEGOTIATED, encodeMachineResponse(request, true));
  }
}
