import { once } from 'node:events';
import { connect, type Server } from 'node:net';
import type { Endpoint } from '../../shared/policy/address.ts';
import type { Clock } from '../runtime/clock.ts';

const PROBE_TIMEOUT_MS = 2000;

/** Without `port`, on one that the system chooses. */
export async function listen(server: Server, host: string, port = 0): Promise<Endpoint> {
  await once(server.listen(port, host), 'listening');
  const address = server.address();
  if (address === null || typeof address === 'string') throw new Error('a TCP server has no port');
  return { host, port: address.port };
}

/** False only if the connection is refused or fails: a relay that is merely slow stays listed. */
export function seemsAlive(endpoint: Endpoint, clock: Clock): Promise<boolean> {
  return new Promise((resolve) => {
    const finish = (isAlive: boolean): void => {
      timer.cancel();
      socket.destroy();
      resolve(isAlive);
    };
    const socket = connect(endpoint, () => finish(true)).on('error', () => finish(false));
    const timer = clock.after(PROBE_TIMEOUT_MS, () => finish(true));
  });
}
