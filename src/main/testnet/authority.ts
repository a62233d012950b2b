import { createServer, type Server } from 'node:net';
import { toHex } from '../../shared/bytes/encoding.ts';
import { sha256 } from '../../shared/crypto/digests.ts';
import { rsaFingerprint, signRsa } from '../../shared/crypto/rsa.ts';
import { buildKeyCertificate } from '../../shared/documents/key-certificate.ts';
import type { ConsensusEntry } from '../../shared/documents/relay-table.ts';
import type { ServerDescriptor } from '../../shared/documents/server-descriptor.ts';
import { OperatorError } from '../../shared/errors.ts';
import { type Endpoint, formatEndpoint } from '../../shared/policy/address.ts';
import { Signal } from '../../shared/util/signal.ts';
import { DAY_MS, SECOND_MS } from '../../shared/util/time.ts';
import { DirServer } from '../directory/http/server.ts';
import { SharedDocument } from '../directory/http/shared-document.ts';
import { atWallTime, type Clock, sleep, type Timer } from '../runtime/clock.ts';
import type { Log } from '../runtime/log.ts';
import { Memory } from '../runtime/memory.ts';
import { type AuthorityKeys, makeAuthorityKeys } from './authority-keys.ts';
import { type AuthorityDocuments, addAuthorityRoutes } from './authority-routes.ts';
import { type Edition, makeEdition, type Publisher } from './edition.ts';
import { type Registration, Registry } from './registry.ts';
import { listen, seemsAlive } from './sockets.ts';

export interface AuthoritySettings {
  /** A loopback or private IPv4 address; 127.0.0.1 by default. */
  readonly host?: string | undefined;
  /** The DirPort; a free one by default. */
  readonly port?: number | undefined;
  /** New ones by default. */
  readonly keys?: AuthorityKeys | undefined;
  /** How often a consensus is made: 20 by default, at least 10, and a multiple of 5. */
  readonly intervalSeconds?: number | undefined;
  /** Consensus parameters, on top of `cc_alg=2` and `ExtendByEd25519ID=1`. */
  readonly params?: Readonly<Record<string, number>> | undefined;
  /** Keep listing relays whose ORPort refuses connections, and never connect to find out. */
  readonly assumeReachable?: boolean | undefined;
  /** Changes what the consensus says of a relay, such as its flags or bandwidth. */
  readonly adjustEntry?: ((entry: ConsensusEntry) => Partial<ConsensusEntry>) | undefined;
}

interface AuthorityDeps {
  readonly clock: Clock;
  readonly log: Log;
}

/** The relay through which clients reach the authority, since they fetch only over BEGIN_DIR. */
interface OrPort {
  readonly port: number;
  readonly rsaId: Buffer;
}

const NICKNAME = 'authority';
const DEFAULT_INTERVAL_SECONDS = 20;
const DEFAULT_PARAMS = { cc_alg: 2, ExtendByEd25519ID: 1 };
const CERTIFICATE_LIFETIME_MS = 365 * DAY_MS;
/** A consensus is valid for three intervals, and its descriptors must be there for as long. */
const EDITIONS_KEPT = 4;

/** The one directory authority of a test network. It takes no votes, and publishes whenever it is asked to. */
export class Authority {
  /** A descriptor was accepted. */
  readonly joined = new Signal<ServerDescriptor>();
  /** The fingerprints of relays that are listed even while they refuse connections. */
  readonly keptListed = new Set<string>();
  readonly dirPort: Endpoint;
  readonly #settings: AuthoritySettings;
  readonly #deps: AuthorityDeps;
  readonly #listener: Server;
  readonly #server: DirServer;
  readonly #publisher: Publisher;
  readonly #documents: AuthorityDocuments;
  readonly #registry = new Registry();
  readonly #published = new Signal();
  readonly #firstPublished = new Promise<void>((resolve) => this.#published.on(resolve));
  #orPort: OrPort;
  #editions: readonly Edition[] = [];
  #publishing: Promise<void> = Promise.resolve();
  #nextRound: Timer | undefined;
  #isClosed = false;

  /** Opens a DirPort. Nothing is published before the first call of `publish`. */
  static async start(settings: AuthoritySettings, deps: AuthorityDeps): Promise<Authority> {
    checkSettings(settings);
    const keys = settings.keys ?? (await makeAuthorityKeys());
    const listener = createServer({ allowHalfOpen: true });
    const dirPort = await listen(listener, settings.host ?? '127.0.0.1', settings.port);
    return new Authority(settings, deps, { ...keys, listener, dirPort });
  }

  private constructor(
    settings: AuthoritySettings,
    deps: AuthorityDeps,
    made: AuthorityKeys & { listener: Server; dirPort: Endpoint },
  ) {
    const { clock, log } = deps;
    const { signingKey, dirPort } = made;
    const identity = rsaFingerprint(made.identityKey);
    const lifetime = { publishedMs: clock.wallMs(), expiresMs: clock.wallMs() + CERTIFICATE_LIFETIME_MS };
    this.dirPort = dirPort;
    this.#settings = settings;
    this.#deps = deps;
    this.#orPort = { port: 0, rsaId: identity };
    this.#publisher = {
      voter: { nickname: NICKNAME, identity, dirPort, orPort: dirPort.port },
      signingKey,
      // The same after a restart, so that nodes which still hold a consensus look for onion services in the right place.
      seed: sha256(signRsa(made.identityKey, sha256(Buffer.from('shared random seed')))),
      intervalSeconds: settings.intervalSeconds ?? DEFAULT_INTERVAL_SECONDS,
      params: new Map(Object.entries({ ...DEFAULT_PARAMS, ...settings.params })),
      adjustEntry: settings.adjustEntry,
    };
    this.#documents = {
      certificate: new SharedDocument(Buffer.from(buildKeyCertificate({ ...lifetime, dirAddress: dirPort }, made))),
      identity,
      signingKeyDigest: rsaFingerprint(signingKey),
      editions: () => this.#firstPublished.then(() => this.#editions),
      upload: (body) => this.joined.emit(this.#registry.accept(body, clock.wallMs()).descriptor),
    };
    this.#server = new DirServer({ clock, log, memory: new Memory(clock, log) });
    addAuthorityRoutes(this.#server, this.#documents);
    this.#listener = made.listener
      .on('error', (error) => log.warn('dirserv', 'The authority could not accept a connection: ', error.message))
      .on('connection', (socket) => {
        this.#server.serve(socket, { via: 'dirport', isClient: true, address: socket.remoteAddress ?? '' });
      });
  }

  /** The value of the `DirAuthority` option for every node of the network. */
  get dirAuthority(): string {
    const { port, rsaId } = this.#orPort;
    const orPort = port === 0 ? '' : ` orport=${port}`;
    const v3ident = toHex(this.#documents.identity);
    return `${NICKNAME}${orPort} no-v2 v3ident=${v3ident} ${formatEndpoint(this.dirPort)} ${toHex(rsaId)}`;
  }

  /** The relays that have uploaded a descriptor, whether or not they are listed yet. */
  get relays(): ServerDescriptor[] {
    return this.#registry.current(this.#deps.clock.wallMs()).map(({ descriptor }) => descriptor);
  }

  /** Answers on a relay's ORPort too, which `dirAuthority` names from now on. */
  serveThrough(server: DirServer, orPort: OrPort): void {
    this.#orPort = orPort;
    addAuthorityRoutes(server, this.#documents);
  }

  /** Resolves when this many relays, or those with these fingerprints, have uploaded. The caller decides how long to wait. */
  whenJoined(wanted: number | readonly string[]): Promise<void> {
    return new Promise((resolve) => {
      const check = (): void => {
        const joined = this.relays.map(({ rsaId }) => toHex(rsaId));
        if (typeof wanted === 'number' ? joined.length < wanted : wanted.some((one) => !joined.includes(one))) return;
        stop();
        resolve();
      };
      const stop = this.joined.on(check);
      check();
    });
  }

  /** Signs a consensus now, and then one every interval. Nodes that have one fetch the next on their own schedule. */
  publish(): Promise<void> {
    const publishing = this.#publishing.then(() => this.#publish());
    this.#publishing = publishing.catch(() => {});
    return publishing;
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    this.#nextRound?.cancel();
    this.#server.close();
    await Promise.all([this.#publishing, new Promise((resolve) => this.#listener.close(resolve))]);
  }

  async #publish(): Promise<void> {
    const { clock, log } = this.#deps;
    this.#nextRound?.cancel();
    const listed = await this.#running();
    // Times are whole seconds, and a consensus must be newer than the last to replace it.
    const earliestMs = (this.#editions[0]?.validAfterMs ?? 0) + SECOND_MS;
    if (clock.wallMs() < earliestMs) await sleep(clock, Math.min(SECOND_MS, earliestMs - clock.wallMs()));
    if (this.#isClosed) return;
    const validAfterMs = Math.max(earliestMs, clock.wallMs() - (clock.wallMs() % SECOND_MS));
    const voter = { ...this.#publisher.voter, orPort: this.#orPort.port || this.dirPort.port };
    const edition = makeEdition(listed, validAfterMs, { ...this.#publisher, voter });
    this.#editions = [edition, ...this.#editions].slice(0, EDITIONS_KEPT);
    this.#nextRound = atWallTime(
      clock,
      () => edition.freshUntilMs,
      () => {
        this.publish().catch((error: unknown) => log.bug('publishing a consensus', error));
      },
    );
    this.#published.emit();
  }

  async #running(): Promise<Registration[]> {
    const { clock } = this.#deps;
    const awake = this.#registry.current(clock.wallMs()).filter(({ descriptor }) => !descriptor.isHibernating);
    if (this.#settings.assumeReachable) return awake;
    const alive = await Promise.all(
      awake.map(
        async ({ descriptor: { orPorts, rsaId } }) =>
          (orPorts[0] && (await seemsAlive(orPorts[0], clock))) || this.keptListed.has(toHex(rsaId)),
      ),
    );
    return awake.filter((_, index) => alive[index]);
  }
}

export function checkSettings({ intervalSeconds = DEFAULT_INTERVAL_SECONDS, params = {} }: AuthoritySettings): void {
  // Onion services count half of 24 intervals in whole minutes.
  if (
    !(
      Number.isInteger(intervalSeconds) &&
      intervalSeconds >= 10 &&
      intervalSeconds <= 3600 &&
      intervalSeconds % 5 === 0
    )
  ) {
    throw new OperatorError(`The consensus interval must be a multiple of 5 from 10 to 3600, not ${intervalSeconds}.`);
  }
  for (const [name, value] of Object.entries(params)) {
    if (!/^[\w-]+$/.test(name) || (value | 0) !== value) {
      throw new OperatorError(`"${name}=${value}" is not a consensus parameter: a name and a 32-bit whole number.`);
    }
  }
}
