import type { Log } from '../../runtime/log.ts';
import type { LifeCycle, Order } from './life-cycle.ts';

const ORDERS: Readonly<Record<string, Order>> = {
  SIGHUP: 'RELOAD',
  SIGINT: 'SHUTDOWN',
  SIGTERM: 'HALT',
  SIGUSR1: 'DUMP',
  SIGUSR2: 'DEBUG',
};

export function obeySignals(lifeCycle: Pick<LifeCycle, 'order'>): void {
  for (const [signal, order] of Object.entries(ORDERS)) process.on(signal, () => lifeCycle.order(order));
}

/** A bug that no boundary caught is logged and counted, and every other circuit carries on. */
export function surviveBugs(log: Log): void {
  process.on('uncaughtException', (error) => log.bug('running, outside any boundary', error));
  process.on('unhandledRejection', (error) => log.bug('awaiting, outside any boundary', error));
}
