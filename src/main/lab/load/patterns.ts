import { setTimeout as delay } from 'node:timers/promises';
import { CELL_BODY_BYTES, CELL_BYTES, CellCommand, DestroyReason, nameOf } from '../../../shared/cells/constants.ts';
import { encodeCreate2, parseCreated2 } from '../../../shared/cells/create-cells.ts';
import { loadPrimitives } from '../../../shared/native/primitives.ts';
import { startHandshake } from '../../circuit/origin-handshake.ts';
import type { FullTarget } from './identities.ts';
import { type Flow, type RawCircuit, RUN_CELLS } from './raw-circuit.ts';
import { encodeCell, type RawLink } from './raw-link.ts';
import { seededRandom } from './seeded-random.ts';

/** A load that is running. */
export interface Load {
  /** Cells that have come through, or handshakes that have been answered. */
  done(): number;
  /** Until that many are done, it is slowed by work of its own. */
  readonly leadIn?: number;
  stop(): void;
}

/** About a congestion window, and well under a relay's queue limit. */
const WINDOW_CELLS = 16 * RUN_CELLS;
const DISTINCT_HANDSHAKES = 512;
const SENDME_INCREMENT = 31;
const MIXED_SEED = 1;
const MIXED_WINDOW_CELLS = 1000;

/** Runs `make` that many times, with a few under way at once. */
export async function many<T>(count: number, atOnce: number, make: (index: number) => Promise<T>): Promise<T[]> {
  const made: T[] = [];
  let next = 0;
  const work = async (): Promise<void> => {
    while (next < count) made.push(await make(next++));
  };
  await Promise.all(Array.from({ length: atOnce }, work));
  return made;
}

/**
 * Calls `step` that often, in one small burst each millisecond. It does not make up for more than a short hold-up.
 * A step that returns a number counts as that many.
 */
export function paced(perSecond: number, step: () => unknown): () => void {
  let lastMs = performance.now();
  let owed = 0;
  const timer = setInterval(() => {
    const nowMs = performance.now();
    owed += (Math.min(nowMs - lastMs, 20) * perSecond) / 1000;
    lastMs = nowMs;
    while (owed >= 1) {
      const count = step();
      owed -= typeof count === 'number' ? count : 1;
    }
  }, 1);
  return () => clearInterval(timer);
}

/** Downloads on every circuit: as fast as the relay goes, or at a set rate. */
export function bulk(circuits: readonly RawCircuit[], bytesPerSecond?: number): Load {
  const flows = circuits.map(({ down }) => down);
  if (bytesPerSecond === undefined) return saturate(flows);
  let turn = 0;
  const stop = paced(bytesPerSecond / (RUN_CELLS * CELL_BYTES), () => {
    const flow = flows[turn++ % flows.length];
    if (flow && flow.sent - flow.arrived < WINDOW_CELLS) flow.sendRun();
  });
  return { done: () => arrivedOn(flows), stop };
}

/** Keeps a full window of cells on its way in each flow. */
export function saturate(flows: readonly Flow[]): Load {
  for (const flow of flows) {
    flow.onArrival = () => flow.arrived % RUN_CELLS === 0 && flow.sendRun();
    while (flow.sent - flow.arrived < WINDOW_CELLS) flow.sendRun();
  }
  return {
    done: () => arrivedOn(flows),
    stop() {
      for (const flow of flows) flow.onArrival = undefined;
    },
  };
}

function arrivedOn(flows: readonly Flow[]): number {
  return flows.reduce((sum, { arrived }) => sum + arrived, 0);
}

/** Single cells from clients, each on a circuit chosen at random. */
export function sparse(circuits: readonly RawCircuit[], cellsPerSecond: number): Load {
  return {
    done: () => circuits.reduce((sum, { up }) => sum + up.arrived, 0),
    stop: paced(cellsPerSecond, () => circuits[Math.floor(Math.random() * circuits.length)]?.up.sendCell()),
  };
}

/** The size of a burst: 1 cell (55%), 2 to 8 (30%), 31 (13%) or 100 (2%). */
function burstCells(random: () => number): number {
  const kind = random();
  if (kind < 0.55) return 1;
  if (kind < 0.85) return 2 + Math.floor(7 * random());
  return kind < 0.98 ? 31 : 100;
}

/** Returns a function that sends the next burst and gives its size. A few circuits are busy, and most are quiet. */
export function bursts(circuits: readonly RawCircuit[], seed: number): () => number {
  const random = seededRandom(seed);
  return () => {
    const { up, down } = circuits[Math.floor(circuits.length * random() ** 3)] as RawCircuit;
    const count = burstCells(random);
    const flow = random() < 0.5 ? up : down;
    // As a real circuit's window would, for a relay that has fallen behind. The rate that it carried then shows it.
    if (flow.sent - flow.arrived < MIXED_WINDOW_CELLS) flow.sendCells(count);
    return count;
  };
}

/** What a real relay sees: bursts in both directions, the same ones in every run. */
export function mixed(circuits: readonly RawCircuit[], cellsPerSecond: number): Load {
  return {
    done: () => circuits.reduce((sum, { up, down }) => sum + up.arrived + down.arrived, 0),
    stop: paced(cellsPerSecond, bursts(circuits, MIXED_SEED)),
  };
}

/** Round trips in ms, from the client to the far end and back, with a pause after each. */
export async function roundTrips({ up, down }: RawCircuit, seconds: number): Promise<number[]> {
  const times: number[] = [];
  up.onArrival = () => down.sendCell();
  for (
    const endMs = performance.now() + seconds * 1000;
    performance.now() < endMs;
    await delay(3 + Math.random() * 4)
  ) {
    const startMs = performance.now();
    const endsMs = new Promise<number>((resolve) => {
      down.onArrival = () => resolve(performance.now());
    });
    up.sendCell();
    times.push((await endsMs) - startMs);
  }
  return times;
}

/**
 * Creates and destroys circuits: with so many in flight, or at a set rate. Some hundreds of requests are used over and
 * over, which a relay cannot tell; the first answer to each is checked in full.
 */
export function handshakes(
  link: RawLink,
  relay: FullTarget,
  type: 'NTOR' | 'NTOR_V3',
  pace: { inFlight: number } | { perSecond: number },
): Load {
  const primitives = loadPrimitives();
  const target = type === 'NTOR' ? { ...relay, protocols: undefined } : relay;
  const started = Array.from({ length: DISTINCT_HANDSHAKES }, () =>
    startHandshake(primitives, target, { congestionControl: true }, SENDME_INCREMENT),
  );
  const requests = started.map((handshake) => encodeCreate2({ type: handshake.type, data: handshake.request }));
  const reason = Buffer.of(DestroyReason.NONE);
  let sent = 0;
  let answered = 0;
  let refills = 'inFlight' in pace;
  const create = (): void =>
    link.send(encodeCell(~sent, CellCommand.CREATE2, requests[sent++ % requests.length] as Buffer));
  link.onCell = (id, command, bytes, bodyAt) => {
    if (id === 0) return;
    if (command !== CellCommand.CREATED2)
      throw new Error(`a handshake was answered with ${nameOf(CellCommand, command)}`);
    started[~id]?.finish(parseCreated2(bytes.subarray(bodyAt, bodyAt + CELL_BODY_BYTES)));
    answered++;
    link.send(encodeCell(id, CellCommand.DESTROY, reason));
    if (refills) create();
  };
  const stopPace = 'perSecond' in pace ? paced(pace.perSecond, create) : undefined;
  while ('inFlight' in pace && sent < pace.inFlight) create();
  return {
    done: () => answered,
    leadIn: DISTINCT_HANDSHAKES,
    stop() {
      refills = false;
      stopPace?.();
    },
  };
}
