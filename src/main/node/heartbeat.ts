import { HandshakeType } from '../../shared/cells/constants.ts';
import type { Live } from '../../shared/util/signal.ts';
import { formatTime, MINUTE_MS, SECOND_MS } from '../../shared/util/time.ts';
import type { Directory } from '../directory/directory.ts';
import type { Timer } from '../runtime/clock.ts';
import type { Listeners } from '../runtime/listeners.ts';
import type { Core } from './core.ts';
import type { RelayPart } from './relay-part.ts';

interface HeartbeatDeps {
  readonly core: Core;
  readonly listeners: Pick<Listeners, 'connections'>;
  readonly directory: Pick<Directory, 'relays' | 'consensus'>;
  readonly relay: Live<RelayPart | undefined>;
}

const HANDSHAKES = [
  ['TAP', HandshakeType.TAP],
  ['NTor', HandshakeType.NTOR],
  ['NTor (v3)', HandshakeType.NTOR_V3],
] as const;

/** The summary that a node logs every HeartbeatPeriod, in the form that operators' scripts know from tor. */
export class Heartbeat {
  readonly #deps: HeartbeatDeps;
  readonly #startedMs: number;
  readonly #unsubscribe: () => void;
  readonly #handshakesBefore = new Map<number, { answered: number; requested: number }>();
  #period = 0;
  #timer: Timer | undefined;

  constructor(deps: HeartbeatDeps) {
    this.#deps = deps;
    this.#startedMs = deps.core.clock.monotonicMs();
    this.#unsubscribe = deps.core.options.changed.on(() => this.#schedule());
    this.#schedule();
  }

  /** For USR1: the heartbeat, then what the node holds at this moment. */
  logStatistics(): void {
    const { channels, log, memory } = this.#deps.core;
    this.#beat();
    const open = [...channels.all].filter(({ state }) => state === 'open');
    const clients = open.filter(({ isClient }) => isClient).length;
    const accounts = Object.entries(memory.accounts).map(([name, { bytes }]) => `${name} ${usage(bytes)}`);
    log.notice(
      'general',
      `Links: ${open.length - clients} with relays, ${clients} from clients, ${channels.size - open.length} opening.`,
    );
    log.notice('mm', `Memory: ${usage(process.memoryUsage.rss())} resident; accounts: ${accounts.join(', ')}.`);
  }

  close(): void {
    this.#unsubscribe();
    this.#timer?.cancel();
  }

  #schedule(): void {
    const { clock, options } = this.#deps.core;
    if (options.current.HeartbeatPeriod === this.#period) return;
    this.#period = options.current.HeartbeatPeriod;
    this.#timer?.cancel();
    if (this.#period > 0) this.#timer = clock.every(this.#period * SECOND_MS, () => this.#beat());
  }

  #beat(): void {
    const { core } = this.#deps;
    const relay = this.#deps.relay.current;
    for (const line of [this.#summary(), ...(relay ? this.#relayLines(relay) : [])]) core.log.notice('heartbeat', line);
  }

  #summary(): string {
    const { core, listeners } = this.#deps;
    const relay = this.#deps.relay.current;
    const { bandwidth, clock, origins, outbound } = core;
    const received = (family: 4 | 6): number =>
      listeners.connections('or', family).accepted + listeners.connections('dir', family).accepted;
    const made = (family: 4 | 6): number =>
      Object.values(outbound.counts).reduce((sum, counts) => sum + counts[family].created, 0);
    const isHibernating = relay !== undefined && relay.accounting.hibernation.current !== 'awake';
    return [
      `Heartbeat: Tor's uptime is ${duration(relay?.life.uptime.ms ?? clock.monotonicMs() - this.#startedMs)},`,
      `with ${origins.all.size + (relay?.circuits.all.size ?? 0)} circuits open.`,
      `I've sent ${usage(bandwidth.write.bytes)} and received ${usage(bandwidth.read.bytes)}.`,
      `I've received ${received(4)} connections on IPv4 and ${received(6)} on IPv6.`,
      `I've made ${made(4)} connections with IPv4 and ${made(6)} with IPv6.`,
      ...(isHibernating ? ['We are currently hibernating.'] : []),
    ].join(' ');
  }

  #relayLines(relay: RelayPart): string[] {
    const { core, directory } = this.#deps;
    const lines = this.#accountingLines(relay);
    if (core.options.current.BridgeRelay) {
      const clients = relay.statistics.takeRecentClientCount();
      return [...lines, `Heartbeat: Since last heartbeat message, I have seen ${clients} unique clients.`];
    }
    if (directory.consensus && !directory.relays.byRsaId(relay.keys.identity.rsaId)) {
      lines.push('Heartbeat: It seems like we are not in the cached consensus.');
    }
    return [...lines, this.#handshakeLine(relay), defenceLine(relay)];
  }

  #accountingLines({ accounting: { status } }: RelayPart): string[] {
    const { clock, options } = this.#deps.core;
    const { AccountingMax, AccountingRule } = options.current;
    if (!status) return [];
    return [
      `Heartbeat: Accounting enabled. Sent: ${usage(status.written)}, Received: ${usage(status.read)}, ` +
        `Used: ${usage(status.used)} / ${usage(AccountingMax)}, Rule: ${AccountingRule}. The current accounting ` +
        `interval ends on ${formatTime(status.endMs)} UTC, in ${duration(status.endMs - clock.wallMs())}.`,
    ];
  }

  #handshakeLine({ onionQueue }: RelayPart): string {
    const parts = HANDSHAKES.map(([name, type]) => {
      const { answered, requested } = onionQueue.counts[type];
      const before = this.#handshakesBefore.get(type) ?? { answered: 0, requested: 0 };
      this.#handshakesBefore.set(type, { answered, requested });
      return `${answered - before.answered}/${requested - before.requested} ${name}`;
    });
    return `Circuit handshake stats since last time: ${parts.join(', ')}.`;
  }
}

function defenceLine({ defences: { counts, settings }, circuits, onionRoles }: RelayPart): string {
  const unlessOff = (option: string, isOn: boolean, ...figures: string[]): string[] =>
    isOn ? figures : [`[${option} disabled]`];
  const parts = [
    `${circuits.counts.overflowsInbound + circuits.counts.overflowsOutbound} circuits killed with too many cells`,
    ...unlessOff(
      'DoSCircuitCreationEnabled',
      settings.circuits.enabled,
      `${counts.circuit_rejected} circuits rejected`,
      `${counts.marked_address} marked addresses`,
      `${counts.marked_address_maxq} marked addresses for max queue`,
    ),
    ...unlessOff(
      'DoSConnectionEnabled',
      settings.connections.enabled,
      `${counts.concurrent_conn_rejected} same address concurrent connections rejected`,
      `${counts.conn_rejected} connections rejected`,
    ),
    ...unlessOff(
      'DoSRefuseSingleHopClientRendezvous',
      settings.refuseSingleHopRendezvous,
      `${counts.single_hop_refused} single hop clients refused`,
    ),
    ...unlessOff('DoSStreamCreationEnabled', settings.streams.enabled, `${counts.stream_rejected} stream rejected`),
    `${onionRoles.counts.intro1.rate_limited} INTRODUCE2 rejected`,
  ];
  return `Heartbeat: DoS mitigation since startup: ${parts.join(', ')}.`;
}

function duration(ms: number): string {
  const minutes = Math.floor(ms / MINUTE_MS);
  const days = Math.floor(minutes / (24 * 60));
  const time = `${Math.floor(minutes / 60) % 24}:${String(minutes % 60).padStart(2, '0')} hours`;
  return days === 0 ? time : `${days} ${days === 1 ? 'day' : 'days'} ${time}`;
}

function usage(bytes: number): string {
  if (bytes < 2 ** 20) return `${Math.floor(bytes / 1024)} kB`;
  return bytes < 2 ** 30 ? `${(bytes / 2 ** 20).toFixed(2)} MB` : `${(bytes / 2 ** 30).toFixed(2)} GB`;
}
