import http from 'node:http';
import https from 'node:https';
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { SystemClock } from '../runtime/clock.ts';
import type { ConnectOptions, TorNode } from './api.ts';
import { asSocket } from './as-socket.ts';
import { PendingStream } from './pending-stream.ts';

type Route = Pick<ConnectOptions, 'isolation' | 'via'>;
type Connecting = Pick<TorNode, 'connect'>;

/** With `proxyEnv`, Node would dial a proxy itself, outside Tor. */
const NO_PROXY = { proxyEnv: undefined };

export function makeHttpAgent(
  node: Connecting,
  { isolation, via, ...options }: http.AgentOptions & Route = {},
): http.Agent {
  return Object.assign(new http.Agent({ ...options, ...NO_PROXY }), {
    createConnection: (request: http.ClientRequestArgs) =>
      withTimeout(dial(node, request, { isolation, via }), request),
  });
}

export function makeHttpsAgent(
  node: Connecting,
  { isolation, via, ...options }: https.AgentOptions & Route = {},
): https.Agent {
  const agent = new https.Agent({ ...options, ...NO_PROXY });
  // Node's own sets up TLS, with the agent's cache of sessions, on the socket that it is given.
  const secure = agent.createConnection.bind(agent) as (options: https.RequestOptions & { socket: Duplex }) => Socket;
  return Object.assign(agent, {
    createConnection(request: https.RequestOptions) {
      const socket = dial(node, request, { isolation, via });
      try {
        return withTimeout(secure({ ...request, socket }), request).once('close', () => socket.destroy());
      } catch (error) {
        socket.destroy();
        throw error;
      }
    },
  });
}

/** Returns at once, since Node can neither abort nor time out a request that has no socket yet. */
function dial(node: Connecting, { host, port }: http.ClientRequestArgs, route: Route): Duplex {
  const stream = new PendingStream((signal) =>
    node.connect({ ...route, host: host ?? '', port: Number(port), signal }),
  );
  return asSocket(stream, new SystemClock((error) => stream.destroy(error as Error)));
}

function withTimeout(socket: Duplex, { timeout }: http.ClientRequestArgs): Duplex {
  return timeout ? (socket as Socket).setTimeout(timeout) : socket;
}
