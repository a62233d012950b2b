import { spawnSync } from 'node:child_process';
import { closeSync } from 'node:fs';
import type { System } from '../../../shared/native/system.ts';
import type { Clock, Timer } from '../../runtime/clock.ts';
import type { Log } from '../../runtime/log.ts';

interface Deps {
  readonly env: NodeJS.ProcessEnv;
  readonly system: Pick<System, 'sendDatagram' | 'openDatagramSocket'> | undefined;
  readonly clock: Clock;
  readonly log: Log;
}

const MICROSECONDS_PER_MS = 1000;
const UTILITY_TIMEOUT_MS = 5000;
/** Beyond ShutdownWaitLength, for writing state. */
const STOP_MARGIN_SECONDS = 30;

/** Tells systemd how a `Type=notify` service is doing. Outside one, it does nothing. */
export class ServiceManager {
  readonly #deps: Deps;
  #watchdog: Timer | undefined;
  /** Kept open, so that a host with no descriptor left cannot silence the watchdog's pings. */
  #socket: number;

  constructor(deps: Deps) {
    this.#deps = deps;
    this.#socket = deps.env.NOTIFY_SOCKET && deps.system ? deps.system.openDatagramSocket() : -1;
  }

  ready(): void {
    this.#notify(`MAINPID=${process.pid}`, 'READY=1');
    const { WATCHDOG_USEC, WATCHDOG_PID = process.pid } = this.#deps.env;
    const periodMs = Number(WATCHDOG_USEC) / MICROSECONDS_PER_MS / 2;
    if (!(periodMs > 0) || Number(WATCHDOG_PID) !== process.pid) return;
    this.#watchdog ??= this.#deps.clock.every(periodMs, () => this.#notify('WATCHDOG=1'));
  }

  reloading(): void {
    this.#notify('RELOADING=1', `MONOTONIC_USEC=${process.hrtime.bigint() / 1000n}`);
  }

  stopping(inSeconds: number): void {
    this.#notify('STOPPING=1', `EXTEND_TIMEOUT_USEC=${(inSeconds + STOP_MARGIN_SECONDS) * 1e6}`);
  }

  close(): void {
    this.#watchdog?.cancel();
    if (this.#socket >= 0) closeSync(this.#socket);
    this.#socket = -1;
  }

  #notify(...assignments: string[]): void {
    const { env, system, log } = this.#deps;
    if (!env.NOTIFY_SOCKET) return;
    // Node has no Unix datagram sockets of its own.
    const isSent = system
      ? system.sendDatagram(env.NOTIFY_SOCKET, Buffer.from(assignments.join('\n')), this.#socket)
      : spawnSync('systemd-notify', assignments, { env, stdio: 'ignore', timeout: UTILITY_TIMEOUT_MS }).status === 0;
    if (!isSent) log.limited('systemd', 3600, 'warn', 'general', `Unable to notify systemd at ${env.NOTIFY_SOCKET}.`);
  }
}
