import { isDeepStrictEqual } from 'node:util';
import { ROUTE_OPTIONS, routeTo } from '../../shared/options/routes.ts';
import type { Endpoint } from '../../shared/policy/address.ts';
import type { Detours } from '../link/detours.ts';
import type { Core } from './core.ts';

/**
 * Proxies and a client's transports. Their code is loaded by the first connection that needs it. Make this part before
 * any that opens circuits, so that after a reload the connections which are no longer allowed have gone first.
 */
export function createDetourPart(core: Core, dataDirectory: string): { close(): Promise<void> } {
  const { channels, clock, options, outbound, transportNews } = core;
  let detours: Promise<Detours> | undefined;
  outbound.openDetour = async (request) => {
    detours ??= import('../link/detours.ts').then(({ Detours }) => new Detours({ ...core, dataDirectory }));
    (await detours).open(request);
  };

  let inForce = options.current;
  const follow = (): void => {
    const before = inForce;
    inForce = options.current;
    if (ROUTE_OPTIONS.every((name) => isDeepStrictEqual(before[name], inForce[name]))) return;
    const isRerouted = (to: Endpoint): boolean => !isDeepStrictEqual(routeTo(before, to), routeTo(inForce, to));
    outbound.abandon(isRerouted);
    for (const channel of channels.all) if (channel.isInitiator && isRerouted(channel.remote)) channel.close();
    // Once the circuits on those links have been counted as failures.
    clock.soon(() => outbound.rerouted.emit());
  };
  const stops = [
    options.changed.on(follow),
    outbound.rerouted.on(() => channels.forgetFailures()),
    transportNews.launched.on(({ side }) => side === 'client' && outbound.rerouted.emit()),
  ];
  return {
    async close() {
      for (const stop of stops) stop();
      outbound.openDetour = undefined;
      outbound.abandon(() => true);
      await (await detours)?.close();
    },
  };
}
