import type { Socket } from 'node:net';
import type { PortSpec } from '../../../shared/options/ports.ts';
import { isLoopbackIp, peerOf, unmapIp } from '../../../shared/policy/address.ts';
import { Shares } from '../../../shared/util/shares.ts';
import type { Listeners } from '../../runtime/listeners.ts';
import type { Memory } from '../../runtime/memory.ts';
import { Authentication, type AuthenticationDeps } from './authentication.ts';
import { Session, type SessionDeps } from './session.ts';

const MAX_SESSIONS = 256;
/** So many more may wait to authenticate. */
const SPARE_PLACES = 16;

interface Deps extends SessionDeps, AuthenticationDeps {
  readonly listeners: Pick<Listeners, 'serve'>;
  readonly memory: Pick<Memory, 'addHolders'>;
}

/** Takes the connections to every ControlPort and ControlSocket. */
export class ControlPort {
  readonly #deps: Deps;
  readonly #strangers = new Shares<Session>();
  readonly #trusted = new Shares<Session>();
  readonly #stops: (() => void)[];

  constructor(deps: Deps) {
    this.#deps = deps;
    this.#stops = [
      deps.memory.addHolders(() => [...this.#strangers, ...this.#trusted]),
      deps.listeners.serve('control', (socket, spec) => this.#accept(socket, spec)),
    ];
  }

  /** For a connection that we inherited, which needs no authentication. */
  adopt(socket: Socket): Session {
    const session = new Session(this.#deps, socket.setNoDelay(), Authentication.granted(this.#deps));
    this.#trusted.add(session, ['inherited']);
    session.closed.on(() => this.#trusted.delete(session));
    return session;
  }

  close(): void {
    for (const stop of this.#stops) stop();
    for (const session of [...this.#strangers, ...this.#trusted]) session.close();
  }

  #accept(socket: Socket, spec: PortSpec): void {
    const isLocal = spec.path !== undefined || isLoopbackIp(spec.host);
    const session = new Session(this.#deps, socket.setNoDelay(), new Authentication(this.#deps, isLocal));
    const owners = [peerOf(unmapIp(socket.remoteAddress ?? ''))];
    this.#strangers.add(session, owners);
    const places = Math.max(SPARE_PLACES, MAX_SESSIONS - this.#trusted.size);
    if (this.#strangers.size > places) this.#strangers.ofHeaviest('oldest')?.close();
    session.authenticated.on(() => this.#trust(session, owners));
    session.closed.on(() => this.#strangers.delete(session) || this.#trusted.delete(session));
  }

  /** The newest gives way, since an old controller may own the process or its onion services. */
  #trust(session: Session, owners: readonly string[]): void {
    if (!this.#strangers.delete(session)) return;
    if (this.#trusted.size >= MAX_SESSIONS) {
      const text = `There are ${MAX_SESSIONS} controllers. Closing the newest of the address that has most.`;
      this.#deps.log.limited('controllers', 60, 'warn', 'control', text);
      this.#trusted.ofHeaviest('newest')?.close();
    }
    this.#trusted.add(session, owners);
  }
}
