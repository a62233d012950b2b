import type { Native } from '../../shared/native/load.ts';
import { isRelay, type Options } from '../../shared/options/options.ts';
import type { Endpoint } from '../../shared/policy/address.ts';
import { LinkThreads } from '../link/link-threads.ts';
import { localTransports } from '../link/local-transports.ts';
import { type PacedScheduler, ReadPacer } from '../link/read-pacer.ts';
import { chooseLinkThreads, thisHost } from '../link/thread-count.ts';
import type { Transports } from '../link/transport.ts';
import type { Bandwidth } from '../runtime/bandwidth.ts';
import type { Clock } from '../runtime/clock.ts';
import type { Log } from '../runtime/log.ts';
import type { Outbound } from '../runtime/outbound.ts';

interface TransportsDeps {
  readonly native: Native;
  readonly clock: Clock;
  readonly log: Log;
  readonly bandwidth: Bandwidth;
  readonly outbound: Outbound;
  readonly scheduler: PacedScheduler;
}

/** The transports under a node's links, in link threads if LinkThreads and the host call for them. */
export function createTransports(options: Options, deps: TransportsDeps): Transports {
  const { native, clock, log, bandwidth, outbound } = deps;
  const connect = (to: Endpoint) => outbound.connect(to, 'or');
  const pacer = new ReadPacer(clock, deps.scheduler);
  const local = localTransports(native, { clock, pacer, connect, onBug: (error) => log.bug('handling a link', error) });
  const { count, sentence, isRefused } = chooseLinkThreads(options, thisHost(native.links !== undefined));
  if (isRefused) log.warn('config', sentence);
  else if (isRelay(options) || count > 0) log.notice('general', sentence);
  if (count === 0 || !native.links) return local;
  // Relayed traffic is under both of the node's limits.
  const { line } = bandwidth.read.user(true, undefined);
  const readTokens = (nowMs: number): number => line.freeTokens(nowMs);
  return new LinkThreads({ count, calls: native.links, clock, log, pacer, connect, readTokens, fallback: local });
}
