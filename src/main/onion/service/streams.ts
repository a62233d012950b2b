import { connect } from 'node:net';
import { EndReason, RelayCommand } from '../../../shared/cells/constants.ts';
import { parseBegin } from '../../../shared/cells/stream-messages.ts';
import { messageOf, PeerError } from '../../../shared/errors.ts';
import type { ServicePort } from '../../../shared/options/table/services.ts';
import { pick, type Random } from '../../../shared/util/random.ts';
import { MINUTE_MS } from '../../../shared/util/time.ts';
import { toDuplex } from '../../circuit/duplex.ts';
import { spliceSocket } from '../../circuit/splice.ts';
import type { Stream } from '../../circuit/stream.ts';
import type { ClientCircuit } from '../../client/circuits/client-circuit.ts';
import type { Clock } from '../../runtime/clock.ts';
import type { Log } from '../../runtime/log.ts';
import type { ServiceCounts } from './counts.ts';
import type { ServiceSettings } from './settings.ts';

const CONNECT_MS = 2 * MINUTE_MS;
const WARNING_INTERVAL_SECONDS = 600;

export interface StreamDeps {
  readonly clock: Clock;
  readonly log: Log;
  readonly random: Random;
  readonly counts: ServiceCounts;
  readonly settings: () => ServiceSettings;
}

/** Takes a stream that a client has opened on a rendezvous circuit to its target. */
export function serveStream(deps: StreamDeps, circuit: ClientCircuit, stream: Stream, request: Buffer): void {
  if (stream.command !== RelayCommand.BEGIN) throw new PeerError('an onion service takes only BEGIN');
  const settings = deps.settings();
  const { port } = parseBegin(request);
  const routes = settings.ports.filter(({ virtualPort }) => virtualPort === port);
  const target = pick(deps.random, routes)?.target;
  const isOverLimit = settings.maxStreams > 0 && circuit.origin.streams.size > settings.maxStreams;
  if (isOverLimit || !target) {
    stream.abort(EndReason.DONE);
    if (isOverLimit && settings.closesCircuitAtMaxStreams) circuit.close();
    return;
  }
  stream.onEnded = deps.counts.addStream(port, stream);
  if (typeof target === 'function') {
    stream.accept();
    // A client can end its stream with an error whenever it likes, which must not be able to end the process.
    target(toDuplex(stream).on('error', () => {}));
  } else {
    dial(deps, stream, target, settings.exportsCircuitId ? proxyLine(circuit.id, port) : undefined);
  }
}

function dial({ clock, log }: StreamDeps, stream: Stream, target: ServicePort['target'], preamble?: string): void {
  const socket = connect({ ...target, allowHalfOpen: true, noDelay: true });
  const timer = clock.after(CONNECT_MS, () => stream.abort(EndReason.TIMEOUT));
  const fail = (error: Error): void => {
    const text = `An onion service cannot reach its target: ${messageOf(error)}`;
    log.limited('onion target unreachable', WARNING_INTERVAL_SECONDS, 'notice', 'rend', text);
    // Only this much is said about the machine behind the service.
    stream.abort(EndReason.CONNECTREFUSED);
  };
  const { onEnded } = stream;
  stream.onEnded = (end) => {
    onEnded?.(end);
    timer.cancel();
    // A client may send all that it has to say, and END, before the connection is made.
    if (stream.buffered === 0) socket.destroy();
  };
  socket.on('error', fail).once('connect', () => {
    timer.cancel();
    stream.onEnded = onEnded;
    if (preamble) socket.write(preamble);
    stream.accept();
    spliceSocket(stream, socket.off('error', fail));
  });
}

/** HAProxy's header, with the circuit's number in a made-up source address as tor writes it. */
function proxyLine(circuitId: number, port: number): string {
  const [high, low] = [circuitId >>> 16, circuitId & 0xffff];
  return `PROXY TCP6 fc00:dead:beef:4dad::${high.toString(16)}:${low.toString(16)} ::1 ${low} ${port}\r\n`;
}
