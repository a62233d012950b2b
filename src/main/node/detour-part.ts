import { isDeepStrictEqual } from 'node:util';
import { routeTo } from '../../shared/options/routes.ts';
import type { Endpoint } from '../../shared/policy/address.ts';
import type { Detours } from '../link/detours.ts';
import type { Core } from './core.ts';

/**
 * Proxies and a client's transports. Their code is loaded by the first connection that needs it. Make this part before
 * any that opens circuits, so that after a reload the connections which are no longer allowed have gone first.
 */
export function createDetourPart(core: Core, dataDirectory: string): { close(): Promise<void> } {
  const { channels, options, outbound } = core;
  let detours: Promise<Detours> | undefined;
  outbound.openDetour = async (request) => {
    detours ??= import('../link/detours.ts').then(({ Detours }) => new Detours({ ...core, dataDirectory }));
    (await detours).open(request);
  };

  let inForce = options.current;
  const follow = (): void => {
    const before = inForce;
    inForce = options.current;
    const isRerouted = (to: Endpoint): boolean => !isDeepStrictEqual(routeTo(before, to), routeTo(inForce, to));
    outbound.abandon(isRerouted);
    for (const channel of channels.all) if (channel.isInitiator && isRerouted(channel.remote)) channel.close();
  };
  const stops = [options.changed.on(follow)];
  return {
    async close() {
      for (const stop of stops) stop();
      outbound.openDetour = undefined;
      outbound.abandon(() => true);
      await (await detours)?.close();
    },
  };
}
