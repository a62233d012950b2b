import type { Native } from '../../shared/native/load.ts';
import { ADDON_LINK_BYTES, type AddonTransportsDeps, addonTransports } from './addon-transport.ts';
import { NODE_LINK_BYTES, tlsTransports } from './tls-transport.ts';
import type { Transports } from './transport.ts';

/** TLS on this thread: by the addon where there is one, and otherwise by Node. */
export function localTransports(
  { kernel: { inbox }, links }: Native,
  deps: Omit<AddonTransportsDeps, 'calls' | 'inbox'>,
): Transports {
  return links ? addonTransports({ ...deps, calls: links, inbox }) : tlsTransports(inbox, deps.connect, deps);
}

/** What a link would cost, for those who make none. */
export function linkBytesWith({ links }: Native): number {
  return links ? ADDON_LINK_BYTES : NODE_LINK_BYTES;
}
