import { Signal } from '../../../../shared/util/signal.ts';
import type { Dormancy } from '../../../client/dormancy.ts';
import type { AddressMap } from '../../../client/streams/address-map.ts';
import type { ClientStreams } from '../../../client/streams/client-streams.ts';
import type { Clock } from '../../../runtime/clock.ts';
import type { LifeCycle } from '../../process/life-cycle.ts';
import type { Configuration } from '../../torrc/configuration.ts';
import { OK } from '../reply.ts';
import type { Caller, Commands } from '../session.ts';
import { Arguments, quote, refuse, words } from '../syntax.ts';

const ALIASES: Readonly<Record<string, string>> = {
  HUP: 'RELOAD',
  INT: 'SHUTDOWN',
  USR1: 'DUMP',
  USR2: 'DEBUG',
  TERM: 'HALT',
};
export const FEATURES = ['VERBOSE_NAMES', 'EXTENDED_EVENTS'];

interface Deps {
  readonly addresses: Pick<AddressMap, 'forgetExits'>;
  readonly streams: Pick<ClientStreams, 'renewIdentity' | 'newIdentity'>;
  readonly configuration: Pick<Configuration, 'settled'>;
  readonly dormancy: Pick<Dormancy, 'enter' | 'noteActivity'>;
  readonly lifeCycle: Pick<LifeCycle, 'order' | 'ordered' | 'exit'>;
  readonly logStatistics: () => void;
  readonly clock: Clock;
}

/** Signals, and the ownership of the process. */
export class ProcessControl {
  /** A signal has been carried out, from a controller or from the system. */
  readonly signalled = new Signal<string>();
  readonly #deps: Deps;
  readonly #signals: Readonly<Record<string, () => unknown>>;
  /** Each with the function that ends its ownership. */
  readonly #owners = new Map<Caller, () => void>();
  readonly #stops: (() => void)[];

  constructor(deps: Deps) {
    const { addresses, streams, configuration, dormancy, lifeCycle, clock } = deps;
    const announced = (name: string, action: () => void) => (): void => {
      action();
      this.signalled.emit(name);
    };
    this.#deps = deps;
    this.#signals = {
      RELOAD() {
        lifeCycle.order('RELOAD');
        return configuration.settled;
      },
      // These two wait until the reply has gone.
      SHUTDOWN: () => clock.soon(() => lifeCycle.order('SHUTDOWN')),
      HALT: () => clock.soon(() => lifeCycle.order('HALT')),
      DUMP: () => lifeCycle.order('DUMP'),
      DEBUG: () => lifeCycle.order('DEBUG'),
      NEWNYM: () => streams.renewIdentity(),
      CLEARDNSCACHE: announced('CLEARDNSCACHE', () => addresses.forgetExits()),
      HEARTBEAT: announced('HEARTBEAT', deps.logStatistics),
      ACTIVE: announced('ACTIVE', () => dormancy.noteActivity()),
      DORMANT: announced('DORMANT', () => dormancy.enter()),
    };
    this.#stops = [
      lifeCycle.ordered.on((order) => order !== 'SHUTDOWN' && order !== 'HALT' && this.signalled.emit(order)),
      streams.newIdentity.on(() => this.signalled.emit('NEWNYM')),
    ];
  }

  get signalNames(): string[] {
    return [...Object.keys(this.#signals), ...Object.keys(ALIASES)];
  }

  readonly commands: Commands = {
    SIGNAL: async (command) => {
      const [given = ''] = new Arguments(command, 1).words;
      const name = ALIASES[given.toUpperCase()] ?? given.toUpperCase();
      await (this.#signals[name] ?? refuse(552, `Unrecognized signal code ${quote(given)}`))();
      return OK;
    },
    TAKEOWNERSHIP: (_, caller) => {
      this.giveOwnership(caller);
      return OK;
    },
    DROPOWNERSHIP: (_, caller) => {
      this.#owners.get(caller)?.();
      this.#owners.delete(caller);
      return OK;
    },
    USEFEATURE({ rest }) {
      const unknown = words(rest).find((name) => !FEATURES.includes(name.toUpperCase()));
      return unknown === undefined ? OK : refuse(552, `Unrecognized feature ${quote(unknown)}`);
    },
  };

  /** The process ends when this controller's connection does. */
  giveOwnership(caller: Caller): void {
    const exit = (): void => this.#deps.lifeCycle.exit('Owning controller connection has closed -- exiting now.');
    if (!this.#owners.has(caller)) this.#owners.set(caller, caller.closed.on(exit));
  }

  close(): void {
    for (const stop of [...this.#stops, ...this.#owners.values()]) stop();
  }
}
