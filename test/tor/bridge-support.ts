import { findProgram } from '../../src/main/lab/programs.ts';
import { download, MIB, waitUntil } from '../support/tor.ts';

export const RELAYS = {
  one: { program: 'tor' },
  two: { program: 'tor' },
  exit: { program: 'tor', isExit: true },
};
export const obfs4Plugin = () => `ClientTransportPlugin obfs4 exec ${findProgram('obfs4proxy')}`;

/** A private C tor bridge with obfs4, once it has a consensus to serve. `plain` and `obfs4` are its Bridge lines. */
export async function startBridge(w, name, torrc = []) {
  const obfs4Port = await w.lab.freePort();
  const fallbacks = Object.keys(RELAYS).map((relay) => {
    const { ports, fingerprint } = w.node(relay);
    return `FallbackDir 127.0.0.1:${ports.or} orport=${ports.or} id=${fingerprint}`;
  });
  const node = await w.network.launchRelay(name, {
    program: 'tor',
    torrc: [
      ...['BridgeRelay 1', 'ExtORPort auto', ...fallbacks],
      `ServerTransportPlugin obfs4 exec ${findProgram('obfs4proxy')}`,
      `ServerTransportListenAddr obfs4 127.0.0.1:${obfs4Port}`,
      ...(torrc.length > 0 ? torrc : ['PublishServerDescriptor 0']),
    ],
  });
  await node.daemon.waitForLog(/Bootstrapped 100%/);
  const args = await waitUntil('its line', () =>
    /cert=\S+ iat-mode=\d/.exec(node.readFile('pt_state/obfs4_bridgeline.txt')),
  );
  const plain = `Bridge 127.0.0.1:${node.ports.or} ${node.fingerprint}`;
  return { node, obfs4Port, plain, obfs4: `Bridge obfs4 127.0.0.1:${obfs4Port} ${node.fingerprint} ${args[0]}` };
}

/** Changes the torrc and resolves once the node has taken it up. */
export async function reload(node, lines) {
  node.daemon.configure(lines);
  const control = await node.controller();
  await control.subscribe('CONF_CHANGED');
  const from = control.events.length;
  await control.command('SIGNAL RELOAD');
  await control.waitForEvent(/^CONF_CHANGED/, { from });
}

export async function fetchThrough(w, client, bytes = MIB / 8) {
  await download(await client.dial(w.server), bytes);
}
