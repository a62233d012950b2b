import type { Socket } from 'node:net';
import type { PortSpec } from '../../../shared/options/ports.ts';
import { isLoopbackIp } from '../../../shared/policy/address.ts';
import type { Listeners } from '../../runtime/listeners.ts';
import type { Memory } from '../../runtime/memory.ts';
import { Authentication, type AuthenticationDeps } from './authentication.ts';
import { Session, type SessionDeps } from './session.ts';

const MAX_SESSIONS = 256;

interface Deps extends SessionDeps, AuthenticationDeps {
  readonly listeners: Pick<Listeners, 'serve'>;
  readonly memory: Pick<Memory, 'addHolders'>;
}

/** Takes the connections to every ControlPort and ControlSocket. */
export class ControlPort {
  readonly #deps: Deps;
  /** Oldest first. */
  readonly #sessions = new Set<Session>();
  readonly #stops: (() => void)[];

  constructor(deps: Deps) {
    this.#deps = deps;
    this.#stops = [
      deps.memory.addHolders(() => this.#sessions),
      deps.listeners.serve('control', (socket, spec) => this.#accept(socket, spec)),
    ];
  }

  close(): void {
    for (const stop of this.#stops) stop();
    for (const session of this.#sessions) session.close();
  }

  #accept(socket: Socket, spec: PortSpec): void {
    // Those who have not proved themselves cannot keep out one who can.
    if (this.#sessions.size >= MAX_SESSIONS) [...this.#sessions].find((one) => !one.isAuthenticated)?.close();
    if (this.#sessions.size >= MAX_SESSIONS) {
      this.#deps.log.limited('controllers', 60, 'warn', 'control', `Refusing more than ${MAX_SESSIONS} controllers.`);
      socket.destroy();
      return;
    }
    const isLocal = spec.path !== undefined || isLoopbackIp(spec.host);
    const session = new Session(this.#deps, socket.setNoDelay(), new Authentication(this.#deps, isLocal));
    this.#sessions.add(session);
    session.closed.on(() => this.#sessions.delete(session));
  }
}
