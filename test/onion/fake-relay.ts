import { randomBytes } from 'node:crypto';
import { startOnionRoles } from '../../src/main/relay/onion-roles/roles.ts';
import { PeerError } from '../../src/shared/errors.ts';
import { Variable } from '../../src/shared/util/signal.ts';

/** The real roles, on circuits and directory requests that the test makes up. */
export function fakeRelay(deps, { admitsSingleHop = true, MaxHSDirCacheBytes = 0 } = {}) {
  const handlers = new Map();
  const routes = {};
  const route = (method, _prefix, handler) => {
    routes[method] = (request) => handler({ ...request, peer: { address: '192.0.2.1', ...request.peer } });
    return () => delete routes[method];
  };
  const roles = startOnionRoles({
    ...deps,
    options: new Variable({ MaxHSDirCacheBytes }),
    dirServer: { route },
    circuits: { handle: (command, handler) => handlers.set(command, handler) },
    defences: { admitSingleHopRendezvous: () => admitsSingleHop },
  });
  return { ...roles, routes, circuit: (traits = {}) => fakeCircuit(handlers, traits) };
}

/** As much of a RelayCircuit as the roles use. */
function fakeCircuit(handlers, { isClient = false, host = '192.0.2.1', maxBody = 498, ...rest }) {
  const hooks = [];
  const circuit = {
    previous: { isClient, remote: { host } },
    binding: randomBytes(20),
    sent: [],
    isClosed: false,
    get isFresh() {
      return !circuit.role && !circuit.next;
    },
    fits: (_, body) => body.length <= maxBody,
    send: (command, body) => circuit.sent.push([command, body]),
    charge() {},
    onClosed: (hook) => hooks.push(hook),
    joinTo: (other) => Object.assign(circuit, { joined: other }),
    close() {
      circuit.isClosed = true;
      for (const hook of hooks.splice(0)) hook();
    },
    receive(command, body) {
      try {
        handlers.get(command)(circuit, body);
      } catch (error) {
        if (!(error instanceof PeerError)) throw error;
        circuit.close();
      }
      return circuit;
    },
    ...rest,
  };
  return circuit;
}
