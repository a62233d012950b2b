import { connect, type Socket } from 'node:net';
import type { Endpoint } from '../../../shared/policy/address.ts';

/** Returns while it is still connecting: the request's own time limit covers that too. */
export function dialDirPort({ host, port }: Endpoint, localAddress: string | undefined): Socket {
  return connect({ host, port, noDelay: true, ...(localAddress && { localAddress }) });
}
