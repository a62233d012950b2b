import type { LinkCredentials } from '../../../shared/crypto/link-certs.ts';
import { loadNative } from '../../../shared/native/load.ts';
import { parseOptions } from '../../../shared/options/parse.ts';
import { Variable } from '../../../shared/util/signal.ts';
import type { OriginCircuit } from '../../circuit/origin-circuit.ts';
import { tlsTransports } from '../../link/tls-transport.ts';
import type { Transport } from '../../link/transport.ts';
import { type Core, createCore } from '../../node/core.ts';
import { SystemClock } from '../../runtime/clock.ts';
import { Log } from '../../runtime/log.ts';
import { type Dial, dialPlainly } from '../load/addresses.ts';
import { type FullTarget, throwawayCredentials } from '../load/identities.ts';
import type { Stage } from './scenario.ts';

/** Far above any load, so that the peer never limits itself. */
const PEER_TORRC = 'MaxMemInQueues 64 GB\nMaxMemInConnections 64 GB\nBandwidthRate 2000 MB\nBandwidthBurst 2000 MB';

/**
 * A client and its middle relay in one, on a single link to the relay. The link is authenticated, so the relay takes
 * these one-hop circuits for the end of longer ones, and serves them as an exit or an HSDir. Without
 * credentials it is only a client.
 */
export class Peer {
  readonly #core: Core;
  readonly #relay: FullTarget;
  #link: Transport | undefined;

  static async start({ own, relay }: Stage, connect?: Dial): Promise<Peer> {
    return own(new Peer(relay, await throwawayCredentials(), connect));
  }

  constructor(relay: FullTarget, credentials: LinkCredentials | undefined, connect = dialPlainly) {
    const log = new Log();
    const native = loadNative();
    const tls = tlsTransports(native.kernel.inbox, connect);
    const dial: typeof tls.dial = (to) => {
      this.#link = tls.dial(to);
      return this.#link;
    };
    log.setSinks([{ wants: (severity) => severity === 'err', write: ({ message }) => console.error(message) }]);
    this.#relay = relay;
    this.#core = createCore({
      options: new Variable(parseOptions(PEER_TORRC)),
      clock: new SystemClock((error) => log.bug('making load', error)),
      log,
      native,
      transports: { ...tls, dial },
    });
    if (!credentials) return;
    this.#core.channels.serveAs({
      credentials: () => credentials,
      isBridge: false,
      addresses: () => [],
      isKnownRelay: () => true,
      createCell() {},
    });
  }

  get context(): Core['context'] {
    return this.#core.context;
  }

  /** `fixed` has fixed windows, and costs both ends least to make. Undefined if the relay refuses it. */
  async circuit(kind: 'fixed' | 'congestion control'): Promise<OriginCircuit | undefined> {
    const circuit = this.#core.origins.create();
    const target = kind === 'fixed' ? { ...this.#relay, ntorKey: undefined } : this.#relay;
    await circuit.extend(target, { congestionControl: true }).catch(() => {});
    return circuit.ending ? undefined : circuit;
  }

  /** With congestion control. It rejects with the reason if the relay refuses. */
  async requireCircuit(): Promise<OriginCircuit> {
    const circuit = this.#core.origins.create();
    await circuit.extend(this.#relay, { congestionControl: true });
    return circuit;
  }

  /** It can still send. */
  stopReading(): void {
    this.#link?.pause();
  }

  close(): void {
    this.#core.close();
  }
}
