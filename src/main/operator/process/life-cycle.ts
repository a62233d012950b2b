import { OperatorError } from '../../../shared/errors.ts';
import { isRelay } from '../../../shared/options/options.ts';
import { describeKeptRoutes } from '../../../shared/options/routes.ts';
import { Signal } from '../../../shared/util/signal.ts';
import { SECOND_MS } from '../../../shared/util/time.ts';
import type { Clock, Timer } from '../../runtime/clock.ts';
import { isProcessAlive } from '../../runtime/data-directory.ts';
import type { Log } from '../../runtime/log.ts';
import type { Logging } from '../logging/logging.ts';
import type { Configuration } from '../torrc/configuration.ts';
import type { ServiceManager } from './systemd.ts';

/** The control port's names for HUP, INT, USR1, USR2 and TERM. */
export type Order = 'RELOAD' | 'SHUTDOWN' | 'DUMP' | 'DEBUG' | 'HALT';

/** What the life cycle needs of a running node. */
export interface Running {
  stopAccepting(): void;
  logStatistics(): void;
}

interface Deps {
  readonly configuration: Pick<Configuration, 'options' | 'reload' | 'reapply'>;
  readonly logging: Pick<Logging, 'setDebugging'>;
  readonly serviceManager: Pick<ServiceManager, 'ready' | 'reloading' | 'stopping'>;
  readonly clock: Clock;
  readonly log: Log;
}

const OWNER_POLL_MS = 2 * SECOND_MS;

/** Carries out signals, from the system or from a controller, and decides when the process ends. */
export class LifeCycle {
  /** Each order, as it is carried out. */
  readonly ordered = new Signal<Order>();
  /** The exit status, once it is time to close the node. */
  readonly ended: Promise<number>;
  readonly #deps: Deps;
  readonly #postponed = new Set<Order>();
  #resolveEnded: (status: number) => void = () => {};
  #node: Running | undefined;
  #ownerPoll: Timer | undefined;
  #shutdown: Timer | undefined;
  #hasEnded = false;

  constructor(deps: Deps) {
    this.#deps = deps;
    this.ended = new Promise((resolve) => {
      this.#resolveEnded = resolve;
    });
  }

  /** Orders that came during start-up are carried out now. */
  start(node: Running): void {
    if (this.#hasEnded) return;
    this.#node = node;
    this.#ownerPoll = this.#deps.clock.every(OWNER_POLL_MS, () => this.#checkOwner());
    this.#deps.serviceManager.ready();
    for (const order of this.#postponed) this.order(order);
  }

  order(order: Order): void {
    const { log, logging } = this.#deps;
    if (this.#hasEnded) return;
    if (!this.#node) {
      this.#postponed.add(order);
      return;
    }
    this.ordered.emit(order);
    if (order === 'RELOAD') this.#reload().catch((error) => log.bug('reloading', error));
    else if (order === 'SHUTDOWN') this.#beginShutdown(this.#node);
    else if (order === 'HALT') this.exit('Catching signal TERM, exiting cleanly.');
    else if (order === 'DUMP') this.#node.logStatistics();
    else {
      logging.setDebugging(true);
      log.debug('general', 'Caught USR2, going to loglevel debug. Send HUP to change back.');
    }
  }

  exit(why: string, status = 0): void {
    if (this.#hasEnded) return;
    this.#hasEnded = true;
    this.#deps.log.write(status === 0 ? 'notice' : 'err', 'general', [why]);
    this.#ownerPoll?.cancel();
    this.#shutdown?.cancel();
    this.#deps.serviceManager.stopping(0);
    this.#resolveEnded(status);
  }

  async #reload(): Promise<void> {
    const { configuration, logging, serviceManager, log } = this.#deps;
    const succeeds = (change: Promise<void>, otherwise: string): Promise<boolean> =>
      change.then(
        () => true,
        (error) => {
          if (!(error instanceof OperatorError)) throw error;
          log.warn('config', otherwise, error.message);
          return false;
        },
      );
    serviceManager.reloading();
    logging.setDebugging(false);
    log.notice('general', 'Received reload signal (hup). Reloading config and resetting internal state.');
    try {
      const rereads = configuration.options.current.__ReloadTorrcOnSIGHUP;
      if (rereads && (await succeeds(configuration.reload(), 'Failed to parse/validate config: '))) return;
      // Log rotation sends HUP too, so the logs are reopened whatever became of the file.
      await succeeds(configuration.reapply(), 'Could not reopen the logs: ');
      if (!rereads) return;
      const routes = describeKeptRoutes(configuration.options.current);
      log.warn('config', 'Reading config failed--see warnings above. The old settings stay in force. ', routes);
    } finally {
      if (!this.#shutdown && !this.#hasEnded) serviceManager.ready();
    }
  }

  #beginShutdown(node: Running): void {
    const { configuration, serviceManager, clock, log } = this.#deps;
    const options = configuration.options.current;
    const seconds = options.ShutdownWaitLength;
    if (this.#shutdown) this.exit('SIGINT received a second time; exiting now.');
    else if (!isRelay(options)) this.exit('Interrupt: exiting cleanly.');
    else {
      log.notice(
        'general',
        `Interrupt: we have stopped accepting new connections, and will shut down in ${seconds} seconds. `,
        'Interrupt again to exit now.',
      );
      serviceManager.stopping(seconds);
      this.#shutdown = clock.after(seconds * SECOND_MS, () => this.exit('Clean shutdown finished. Exiting.'));
      node.stopAccepting();
    }
  }

  #checkOwner(): void {
    const pid = Number.parseInt(this.#deps.configuration.options.current.__OwningControllerProcess ?? '', 10);
    if (pid > 0 && !isProcessAlive(pid)) this.exit('Owning controller process has vanished -- exiting now.');
  }
}
