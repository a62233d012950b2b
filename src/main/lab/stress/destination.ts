import { once } from 'node:events';
import { type AddressInfo, createServer, type Socket } from 'node:net';
import type { Begin } from '../../../shared/cells/stream-messages.ts';
import { LOOPBACK } from '../ports.ts';
import type { Stage } from './scenario.ts';

const BACKLOG = 4096;

/** Starts a server that reads nothing unless `serve` does. Returns the BEGIN that reaches it. */
export async function startDestination({ own }: Pick<Stage, 'own'>, serve: (socket: Socket) => void): Promise<Begin> {
  const sockets = new Set<Socket>();
  const server = createServer({ pauseOnConnect: true, noDelay: true }, (socket) => {
    sockets.add(socket);
    serve(socket.on('error', () => {}).on('close', () => sockets.delete(socket)));
  });
  own({
    close() {
      server.close();
      for (const socket of sockets) socket.destroy();
    },
  });
  await once(server.listen({ host: LOOPBACK, port: 0, backlog: BACKLOG }), 'listening');
  server.on('error', () => {});
  return { host: LOOPBACK, port: (server.address() as AddressInfo).port, flags: 0 };
}
