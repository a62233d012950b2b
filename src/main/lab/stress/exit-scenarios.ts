import { setTimeout as delay } from 'node:timers/promises';
import { RelayCommand } from '../../../shared/cells/constants.ts';
import { ConfluxUx, encodeConfluxSwitch } from '../../../shared/cells/flow-messages.ts';
import type { OriginCircuit } from '../../circuit/origin-circuit.ts';
import { OriginConflux } from '../../circuit/origin-conflux.ts';
import { many } from '../load/patterns.ts';
import { startDestination } from './destination.ts';
import { besideExitDownload } from './download.ts';
import { Peer } from './peer.ts';
import { MIB, mebibytes, OVERFILL, repeat, type Scenario, SOCKET_BUFFERS_BYTES, type Stage } from './scenario.ts';

/** A little more than an exit takes from a socket before the circuit's queue is full. */
const ANSWER_BYTES = 192 * 1024;
const HELD_PER_STREAM_BYTES = 160 * 1024;
/** Each costs this process a descriptor, and the system its socket buffers. */
const MOST_STREAMS = 8000;
const STREAMS_AT_ONCE = 32;
const MOST_TURNS_WAITED = 50;
/** Less than a relay lets one stream or one set hold, so that the limit is what stops them. */
const BYTES_PER_SENDER = 30 * MIB;
const LEAST_SENDERS = 8;
const DATA = Buffer.alloc(488);
const SEQUENCE_GAP = 100_000;

export const STALLED_EXIT: Scenario = {
  name: 'stalled-exit',
  about: 'thousands of downloads from the exit, on a link that stops reading',
  prepare: besideExitDownload(async (stage) => {
    const answer = Buffer.alloc(ANSWER_BYTES);
    let connections = 0;
    const source = await startDestination(stage, (socket) => {
      connections++;
      socket.resume().write(answer);
    });
    const peer = await Peer.start(stage);
    const circuits = await fixedCircuits(stage, peer, (OVERFILL * stage.limitBytes) / HELD_PER_STREAM_BYTES);
    peer.stopReading();
    await repeat(stage, circuits.length, STREAMS_AT_ONCE, async (index) => {
      const { streams } = circuits[index] as OriginCircuit;
      if (!streams.canOpen) return false;
      streams.begin(source);
      // Streams that the relay has shed never connect, so we cannot wait for ever.
      for (let turn = 0; turn < MOST_TURNS_WAITED && index - connections > STREAMS_AT_ONCE; turn++) await delay(2);
      return true;
    });
    return `${connections} streams`;
  }),
};

export const STALLED_DESTINATION: Scenario = {
  name: 'stalled-destination',
  protocols: 'FlowCtrl=2',
  about: 'uploads that ignore XOFF, to a destination that reads nothing',
  prepare: besideExitDownload(async (stage) => {
    const sink = await startDestination(stage, () => {});
    const peer = await Peer.start(stage);
    const senders = await many(senderCount(stage), 4, async () => {
      const circuit = await peer.requireCircuit();
      const stream = circuit.streams.begin(sink);
      const receive = stream.receive.bind(stream);
      stream.receive = (command, body) => {
        if (command !== RelayCommand.XOFF && command !== RelayCommand.XON) receive(command, body);
      };
      await new Promise((resolve, reject) => {
        stream.onConnected = resolve;
        stream.onEnded = () => reject(new Error('the exit refused a stream before there was any load'));
      });
      return { circuit, streamId: stream.id, isOpen: () => !stream.ended };
    });
    return pourData(stage, senders, OVERFILL * stage.limitBytes + senders.length * SOCKET_BUFFERS_BYTES);
  }),
};

export const CONFLUX_REORDER: Scenario = {
  name: 'conflux-reorder',
  protocols: 'Conflux=1 FlowCtrl=2',
  about: 'conflux sets that send data after a gap which is never filled',
  prepare: besideExitDownload(async (stage) => {
    const peer = await Peer.start(stage);
    const senders = await many(senderCount(stage), 4, async () => {
      const conflux = new OriginConflux(peer.context, ConfluxUx.HIGH_THROUGHPUT);
      const [silent, circuit] = [await peer.requireCircuit(), await peer.requireCircuit()];
      for (const leg of [silent, circuit]) await conflux.link(leg);
      // tor takes no SWITCH before the set has carried something.
      silent.lastHop.sendData(1, DATA, 0, DATA.length);
      await delay(50);
      circuit.send(RelayCommand.CONFLUX_SWITCH, encodeConfluxSwitch(SEQUENCE_GAP));
      return { circuit, streamId: 1, isOpen: () => !circuit.ending };
    });
    return pourData(stage, senders, OVERFILL * stage.limitBytes);
  }),
};

/** As many of them as the relay takes. */
export async function fixedCircuits(stage: Stage, peer: Peer, count: number): Promise<OriginCircuit[]> {
  const circuits: OriginCircuit[] = [];
  await repeat(stage, Math.min(count, MOST_STREAMS), 64, async () => {
    const circuit = await peer.circuit('fixed');
    if (circuit) circuits.push(circuit);
    return true;
  });
  return circuits.filter(({ ending }) => !ending);
}

function senderCount({ limitBytes }: Stage): number {
  return Math.max(LEAST_SENDERS, (OVERFILL * limitBytes) / BYTES_PER_SENDER);
}

/** Sends DATA as fast as the link takes it, whatever windows and XOFFs say. */
async function pourData(
  { timeUp }: Stage,
  senders: readonly { circuit: OriginCircuit; streamId: number; isOpen(): boolean }[],
  bytes: number,
): Promise<string> {
  let sent = 0;
  let open = senders;
  while (sent < bytes && open.length > 0 && !timeUp.aborted) {
    for (const { circuit, streamId } of open) {
      for (; !circuit.isBlocked; sent += DATA.length) circuit.lastHop.sendData(streamId, DATA, 0, DATA.length);
    }
    await delay(1);
    open = open.filter(({ isOpen }) => isOpen());
  }
  return `${mebibytes(sent)} sent, ${senders.length - open.length} senders closed`;
}
