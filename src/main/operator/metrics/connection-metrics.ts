import { isIpv6 } from '../../../shared/policy/address.ts';
import type { Family } from '../../../shared/policy/rule.ts';
import { LISTENER_KINDS, type ListenerKind, type Listeners } from '../../runtime/listeners.ts';
import type { Outbound, Purpose } from '../../runtime/outbound.ts';
import { descriptorLimit } from '../process/privileges.ts';
import { counter, gauge, type Metric, type Sample } from './exposition.ts';

const FAMILIES = [4, 6] as const;

/** Each of tor's types of connection: the ports that receive it, and why we would initiate it. */
const CONNECTION_TYPES: Readonly<Record<string, { ports: readonly ListenerKind[]; purpose?: Purpose }>> = {
  OR: { ports: ['or'], purpose: 'or' },
  Exit: { ports: [], purpose: 'exit' },
  Directory: { ports: ['dir'], purpose: 'dir' },
  Socks: { ports: ['socks', 'httptunnel', 'trans', 'natd'] },
  Control: { ports: ['control'] },
  'Extended OR': { ports: ['extor'] },
  Metrics: { ports: ['metrics'] },
};

const LISTENER_TYPES: Readonly<Record<ListenerKind, string>> = {
  or: 'OR listener',
  dir: 'Directory listener',
  extor: 'Extended OR listener',
  socks: 'Socks listener',
  httptunnel: 'HTTP tunnel listener',
  trans: 'Transparent pf/netfilter listener',
  natd: 'Transparent natd listener',
  dns: 'DNS listener',
  control: 'Control listener',
  metrics: 'Metrics listener',
};

interface Deps {
  readonly listeners: Pick<Listeners, 'bound' | 'connections' | 'changed'>;
  readonly outbound: Pick<Outbound, 'counts'>;
}

interface Tally {
  readonly type: string;
  readonly direction: 'initiated' | 'received';
  readonly family: Family;
  readonly created: number;
  readonly open: number;
  readonly rejected?: number;
}

/** Sockets by type, as tor counts them: a listener is a connection that we initiated. */
export class ConnectionMetrics {
  readonly close: () => void;
  readonly #deps: Deps;
  readonly #listening = LISTENER_KINDS.flatMap((kind) =>
    FAMILIES.map((family) => ({ kind, family, created: 0, open: 0 })),
  );

  constructor(deps: Deps) {
    this.#deps = deps;
    this.#countListeners();
    this.close = deps.listeners.changed.on(() => this.#countListeners());
  }

  collect(): Metric[] {
    const tallies = this.#tallies();
    const samples = (state: string, figure: 'created' | 'open' | 'rejected'): Sample[] =>
      tallies.flatMap(({ type, direction, family, [figure]: value }): Sample[] =>
        value === undefined ? [] : [[{ type, direction, state, family: `ipv${family}` }, value]],
      );
    const limit = descriptorLimit();
    return [
      gauge('tor_relay_connections', 'Open connections', samples('opened', 'open')),
      counter('tor_relay_connections_total', 'Connections made, accepted and turned away', [
        ...samples('created', 'created'),
        ...samples('rejected', 'rejected'),
      ]),
      gauge('tor_relay_load_socket_total', 'Open sockets and, without a label, their limit', [
        [{ state: 'opened' }, tallies.reduce((sum, { open }) => sum + open, 0)],
        ...(limit === undefined ? [] : [[{}, limit] as const]),
      ]),
    ];
  }

  #countListeners(): void {
    for (const count of this.#listening) {
      const ports = this.#deps.listeners.bound(count.kind);
      const open = ports.filter(({ host = '' }) => isIpv6(host) === (count.family === 6)).length;
      count.created += Math.max(0, open - count.open);
      count.open = open;
    }
  }

  #tallies(): Tally[] {
    const { listeners, outbound } = this.#deps;
    const connections = Object.entries(CONNECTION_TYPES).flatMap(([type, { ports, purpose }]) =>
      FAMILIES.flatMap((family): Tally[] => {
        const sum = (figure: 'accepted' | 'open' | 'rejected'): number =>
          ports.reduce((total, kind) => total + listeners.connections(kind, family)[figure], 0);
        const initiated = purpose ? outbound.counts[purpose][family] : { created: 0, open: 0 };
        return [
          { type, family, direction: 'initiated', ...initiated },
          {
            type,
            family,
            direction: 'received',
            created: sum('accepted'),
            open: sum('open'),
            rejected: sum('rejected'),
          },
        ];
      }),
    );
    return [
      ...connections,
      ...this.#listening.map(
        ({ kind, ...count }): Tally => ({ type: LISTENER_TYPES[kind], direction: 'initiated', ...count }),
      ),
    ];
  }
}
