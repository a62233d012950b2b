import { join } from 'node:path';
import { Network } from '../../dist/main/lab/network.js';
import { TrafficServer } from '../../dist/main/lab/traffic.js';

/** Ramson nodes that are never restarted, so that a leak has the whole run to show in. */
export const STEADY = ['ramsonRelay', 'ramsonExit', 'ramsonClient', 'ramsonService'];
export const EXPENDABLE = ['ramsonVictim', 'ramsonVictimExit', 'torVictim'];
export const RELAYS = ['ramsonRelay', 'ramsonExit', 'torRelay', 'torExit', ...EXPENDABLE];
export const CLIENTS = ['torClient', 'ramsonClient'];
export const VOTING_INTERVAL_SECONDS = 60;

const SERVICES = ['torService', 'ramsonService'];
const WORKER_KILLER = new URL('worker-killer.js', import.meta.url).href;
const ONION_PORT = 80;

/** A node's name says what it is. */
function specOf(name, torrc = []) {
  const program = name.startsWith('tor') ? 'tor' : 'ramson';
  return { program, torrc, isExit: name.endsWith('Exit'), isObserved: true, nodeFlags: ['--import', WORKER_KILLER] };
}

export async function startMixedNetwork(lab) {
  const server = lab.own(await TrafficServer.start());
  const specs = (names, torrc) => Object.fromEntries(names.map((name) => [name, specOf(name, torrc?.(name))]));
  const serviceLines = (name) => [
    `HiddenServiceDir ${join(lab.folder, name, 'data', 'onion')}`,
    `HiddenServicePort ${ONION_PORT} ${server.port}`,
  ];
  const network = await Network.start(lab, {
    votingIntervalSeconds: VOTING_INTERVAL_SECONDS,
    relays: specs(RELAYS),
    clients: { ...specs(CLIENTS, () => ['MaxCircuitDirtiness 30']), ...specs(SERVICES, serviceLines) },
  });
  const onions = SERVICES.map((name) => [
    name,
    { host: network.node(name).readFile('onion/hostname').trim(), port: ONION_PORT },
  ]);
  return { network, targets: { exit: server, ...Object.fromEntries(onions) } };
}
