// CELL_STATS: control-spec, section 4.1.23.
import { CellCommand, nameOf } from '../../../../shared/cells/constants.ts';
import type { Options } from '../../../../shared/options/options.ts';
import { type CellPool, offsetOf } from '../../../../shared/pool/cell-pool.ts';
import { SLOT_COMMAND_AT } from '../../../../shared/pool/layout.ts';
import type { Live } from '../../../../shared/util/signal.ts';
import { OriginCircuit } from '../../../circuit/origin-circuit.ts';
import type { Channel } from '../../../link/channel.ts';
import type { Channels } from '../../../link/channels.ts';
import type { Lane, LaneOwner } from '../../../link/lane.ts';
import type { QueueTimes } from '../../../link/timed-lane.ts';
import { RelayCircuit } from '../../../relay/circuits/relay-circuit.ts';
import type { Clock } from '../../../runtime/clock.ts';
import type { Connections } from '../connections.ts';
import { fields } from '../syntax.ts';
import type { TrafficTicker } from '../traffic-ticker.ts';
import type { Watch } from './subscriptions.ts';

export interface CellStatsDeps {
  readonly options: Live<Pick<Options, 'TestingEnableCellStatsEvent'>>;
  readonly channels: Pick<Channels, 'all' | 'laneOpened'>;
  readonly connections: Pick<Connections, 'idOf'>;
  readonly ticker: Pick<TrafficTicker, 'ticked'>;
  readonly pool: CellPool;
  readonly clock: Clock;
}

/** Counts the cells that leave a lane, by command. It replaces `shift` on that one lane, so no other pays for it. */
class WatchedQueue {
  readonly lane: Lane;
  readonly #side: 'Inbound' | 'Outbound';
  readonly #connectionId: number;
  readonly #removed = new Map<number, QueueTimes>();

  constructor({ connections, pool, clock }: CellStatsDeps, channel: Channel, lane: Lane, isOutbound: boolean) {
    this.lane = lane;
    this.#side = isOutbound ? 'Outbound' : 'Inbound';
    this.#connectionId = connections.idOf(channel);
    const { shift } = lane;
    lane.shift = () => {
      // A closed lane is dropping its cells.
      if (lane.isOpen) {
        const nowMs = clock.monotonicMs();
        const command = pool.bytesOf(lane.head)[offsetOf(lane.head) + SLOT_COMMAND_AT] as number;
        const times = this.#removed.get(command) ?? { cells: 0, waitedMs: 0 };
        times.cells++;
        times.waitedMs += Math.floor(nowMs) - lane.oldestMs(nowMs);
        this.#removed.set(command, times);
      }
      return shift.call(lane);
    };
  }

  get hasNews(): boolean {
    return this.#removed.size > 0;
  }

  /** Its fields of the event. Counting then starts afresh. */
  take(): string {
    const removed = [...this.#removed].sort(([a], [b]) => a - b);
    const list = (figure: keyof QueueTimes): string | undefined =>
      removed.map(([command, times]) => `${nameOf(CellCommand, command).toLowerCase()}:${times[figure]}`).join() ||
      undefined;
    this.#removed.clear();
    return fields([], {
      [`${this.#side}Queue`]: this.lane.id >>> 0,
      [`${this.#side}Conn`]: this.#connectionId,
      [`${this.#side}Removed`]: list('cells'),
      [`${this.#side}Time`]: list('waitedMs'),
    });
  }

  stop(): void {
    Reflect.deleteProperty(this.lane, 'shift');
  }
}

/** Lanes are watched only while the option is on and a controller listens. */
export function watchCellStats(deps: CellStatsDeps, { on, onStop }: Watch): void {
  const { options, channels, ticker } = deps;
  /** The inbound queue comes first. */
  const circuits = new Map<LaneOwner, WatchedQueue[]>();
  let stopWatching: (() => void) | undefined;
  const watch = (channel: Channel, lane: Lane, isOutbound: boolean): void => {
    const queues = circuits.get(lane.owner) ?? [];
    queues[isOutbound ? 'push' : 'unshift'](new WatchedQueue(deps, channel, lane, isOutbound));
    circuits.set(lane.owner, queues);
  };
  const follow = (isWanted: boolean): void => {
    if (isWanted === (stopWatching !== undefined)) return;
    stopWatching?.();
    stopWatching = undefined;
    for (const queues of circuits.values()) for (const queue of queues) queue.stop();
    circuits.clear();
    if (!isWanted) return;
    stopWatching = channels.laneOpened.on(({ channel, lane, isOurs }) => watch(channel, lane, isOurs));
    for (const channel of channels.all) for (const lane of channel.lanes.values()) watch(channel, lane, leadsOn(lane));
  };
  const review = ([owner, queues]: [LaneOwner, WatchedQueue[]]): string | undefined => {
    const open = queues.filter(({ lane }) => lane.isOpen);
    if (open.length === 0) circuits.delete(owner);
    else if (open.length < queues.length) circuits.set(owner, open);
    if (!queues.some((queue) => queue.hasNews)) return undefined;
    return fields([owner instanceof OriginCircuit ? `ID=${owner.id}` : undefined, ...queues.map((one) => one.take())]);
  };
  follow(options.current.TestingEnableCellStatsEvent);
  onStop(options.changed.on(() => follow(options.current.TestingEnableCellStatsEvent)));
  onStop(() => follow(false));
  on(ticker.ticked, () => Array.from(circuits, review));
}

function leadsOn(lane: Lane): boolean {
  return !(lane.owner instanceof RelayCircuit) || lane.owner.next?.lane === lane;
}
