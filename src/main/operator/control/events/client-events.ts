import { toBase64, toHex } from '../../../../shared/bytes/encoding.ts';
import { CELL_BODY_BYTES } from '../../../../shared/cells/constants.ts';
import type { Signal } from '../../../../shared/util/signal.ts';
import { formatTime } from '../../../../shared/util/time.ts';
import type { Stream } from '../../../circuit/stream.ts';
import { type BuildTimes, TIMED_HOPS } from '../../../client/circuits/build-times.ts';
import type { CircuitBuilder } from '../../../client/circuits/builder.ts';
import type { ClientCircuit } from '../../../client/circuits/client-circuit.ts';
import type { EntryGuards } from '../../../client/guards/entry-guards.ts';
import { longName } from '../../../client/paths/relay-rules.ts';
import type { AddressMap } from '../../../client/streams/address-map.ts';
import type { ClientStream } from '../../../client/streams/client-stream.ts';
import type { ClientStreams } from '../../../client/streams/client-streams.ts';
import type { DescriptorEvent } from '../../../onion/descriptor-event.ts';
import type { Clock } from '../../../runtime/clock.ts';
import {
  describeCircuit,
  describeMapped,
  describeStreamChange,
  guardName,
  localTime,
  preciseTime,
  purposeOf,
} from '../describe-client.ts';
import { asWord, fields } from '../syntax.ts';
import type { TrafficTicker } from '../traffic-ticker.ts';
import type { EventSources, Watch } from './subscriptions.ts';

/** What CIRC_BW takes a cell to have room for, as tor does in either cell format. */
const MESSAGE_BYTES = 498;

/** The outcome of a RESOLVE command. */
export interface Resolution {
  readonly from: string;
  readonly to: string | undefined;
  readonly isReverse: boolean;
}

interface Deps {
  readonly addresses: Pick<AddressMap, 'added' | 'isVirtual'>;
  readonly builder: Pick<CircuitBuilder, 'changed' | 'circuits'>;
  readonly buildTimes: BuildTimes;
  readonly guards: Pick<EntryGuards, 'changed'>;
  readonly streams: Pick<ClientStreams, 'changed' | 'streams'>;
  readonly onionEvents: Signal<DescriptorEvent>;
  readonly resolved: Signal<Resolution>;
  readonly ticker: Pick<TrafficTicker, 'ticked'>;
  readonly clock: Clock;
}

export function clientEvents(deps: Deps): EventSources {
  const { builder, buildTimes, guards, streams, onionEvents } = deps;
  return {
    CIRC: ({ on }) => on(builder.changed, (circuit) => describeCircuit(circuit)),
    CIRC_MINOR: (watch) => watchPurposes(deps, watch),
    CIRC_BW: (watch) => watchCircuitTraffic(deps, watch),
    STREAM: ({ on }) => on(streams.changed, describeStreamChange),
    STREAM_BW: (watch) => watchStreamTraffic(deps, watch),
    ADDRMAP: (watch) => watchAddresses(deps, watch),
    GUARD: ({ on }) => on(guards.changed, ({ guard, change }) => `ENTRY ${guardName(guard)} ${change}`),
    BUILDTIMEOUT_SET: ({ on }) =>
      on(buildTimes.changed, (change) =>
        fields([change.toUpperCase()], {
          TOTAL_TIMES: buildTimes.sampleCount,
          TIMEOUT_MS: Math.round(buildTimes.timeoutMs(TIMED_HOPS)),
          XM: Math.round(buildTimes.fit?.xm ?? 0),
          ALPHA: (buildTimes.fit?.alpha ?? 0).toFixed(6),
          CLOSE_MS: Math.round(buildTimes.closeMs(TIMED_HOPS)),
        }),
      ),
    HS_DESC: ({ on }) => on(onionEvents, describeDescriptorStep),
    HS_DESC_CONTENT: ({ on }) =>
      on(onionEvents, ({ action, address, blindedKey, hsDir, text = '', reason }) => {
        const endsFetch = action === 'RECEIVED' || (action === 'FAILED' && reason !== 'UPLOAD_REJECTED');
        const head = fields([address, toBase64(blindedKey), hsDir ? longName(hsDir) : 'UNKNOWN']);
        return endsFetch ? { head, data: text } : undefined;
      }),
  };
}

function describeDescriptorStep({ action, address, blindedKey, hsDir, hsDirIndex, reason }: DescriptorEvent): string {
  const isPublishing = action === 'CREATED' || action.startsWith('UPLOAD') || reason === 'UPLOAD_REJECTED';
  const id = action === 'UPLOADED' ? undefined : toBase64(blindedKey);
  return fields([action, address, isPublishing ? 'UNKNOWN' : 'NO_AUTH', hsDir ? longName(hsDir) : 'UNKNOWN', id], {
    REASON: reason,
    HSDIR_INDEX: hsDirIndex && toHex(hsDirIndex),
  });
}

/** A change of purpose has no signal of its own, so it is noticed at the circuit's next change, or within a second. */
function watchPurposes({ builder, ticker }: Deps, { on }: Watch): void {
  const known = new WeakMap<ClientCircuit, { purpose: string; state: string | undefined }>();
  const review = (circuit: ClientCircuit): string | undefined => {
    const now = { purpose: purposeOf(circuit), state: circuit.onion?.state };
    const old = known.get(circuit) ?? now;
    known.set(circuit, now);
    if (circuit.origin.ending || (old.purpose === now.purpose && old.state === now.state)) return undefined;
    return fields([describeCircuit(circuit, 'PURPOSE_CHANGED')], { OLD_PURPOSE: old.purpose, OLD_HS_STATE: old.state });
  };
  const reviewAll = () => Array.from(builder.circuits.values(), review);
  reviewAll();
  on(builder.changed, review);
  on(ticker.ticked, reviewAll);
}

function trafficOf({ origin }: ClientCircuit) {
  return {
    READ: origin.cellsRead * CELL_BODY_BYTES,
    WRITTEN: origin.cellsWritten * CELL_BODY_BYTES,
    DELIVERED_READ: origin.bodyBytesRead,
    OVERHEAD_READ: origin.validCellsRead * MESSAGE_BYTES - origin.bodyBytesRead,
    DELIVERED_WRITTEN: origin.bodyBytesWritten,
    OVERHEAD_WRITTEN: origin.cellsWritten * MESSAGE_BYTES - origin.bodyBytesWritten,
  };
}

function watchCircuitTraffic({ builder, ticker, clock }: Deps, { on }: Watch): void {
  const reported = new WeakMap<ClientCircuit, Readonly<Record<string, number>>>();
  const review = (circuit: ClientCircuit): string | undefined => {
    const [before, now] = [reported.get(circuit), trafficOf(circuit)];
    const news = Object.entries(now).map(([name, total]) => [name, total - (before?.[name] ?? 0)] as const);
    const { READ, WRITTEN, ...parts } = Object.fromEntries(news);
    reported.set(circuit, now);
    if (!READ && !WRITTEN) return undefined;
    const vegas = circuit.origin.hops.at(-1)?.window.vegas;
    const congestion = vegas && {
      SS: Number(vegas.isInSlowStart),
      CWND: vegas.window,
      RTT: Math.floor(vegas.rttMs),
      MIN_RTT: Math.floor(vegas.minRttMs),
    };
    return fields([], { ID: circuit.id, READ, WRITTEN, TIME: preciseTime(clock.wallMs()), ...parts, ...congestion });
  };
  const reviewAll = () => Array.from(builder.circuits.values(), review);
  reviewAll();
  on(builder.changed, (circuit) => circuit.origin.ending && review(circuit));
  on(ticker.ticked, reviewAll);
}

function watchStreamTraffic({ streams, ticker, clock }: Deps, { on }: Watch): void {
  const reported = new WeakMap<Stream, { sent: number; received: number }>();
  const review = ({ id, stream }: ClientStream): string | undefined => {
    if (!stream) return undefined;
    const { sent, received } = reported.get(stream) ?? { sent: 0, received: 0 };
    reported.set(stream, { sent: stream.bytesSent, received: stream.bytesReceived });
    const news = [stream.bytesSent - sent, stream.bytesReceived - received];
    return news.some(Boolean) ? fields([id, ...news, preciseTime(clock.wallMs())]) : undefined;
  };
  const reviewAll = () => Array.from(streams.streams.values(), review);
  reviewAll();
  on(streams.changed, (stream) => (stream.status === 'CLOSED' ? review(stream) : undefined));
  on(ticker.ticked, reviewAll);
}

function watchAddresses({ addresses, resolved, clock }: Deps, { on }: Watch): void {
  on(addresses.added, ({ from, to, expiresWallMs: endMs }) =>
    fields([describeMapped(from, addresses), asWord(to), endMs === undefined ? 'NEVER' : `"${localTime(endMs)}"`], {
      EXPIRES: endMs === undefined ? undefined : `"${formatTime(endMs)}"`,
      CACHED: '"YES"',
    }),
  );
  // No answer is cached, so each expires at once.
  on(resolved, ({ from, to, isReverse }) =>
    fields(
      [
        isReverse ? `REVERSE[${asWord(from)}]` : asWord(from),
        to ? asWord(to) : '<error>',
        `"${localTime(clock.wallMs())}"`,
      ],
      {
        error: to ? undefined : 'yes',
        EXPIRES: `"${formatTime(clock.wallMs())}"`,
        CACHED: '"NO"',
      },
    ),
  );
}
