import { execFileSync } from 'node:child_process';
import { randomInt } from 'node:crypto';
import { setTimeout as delay } from 'node:timers/promises';
import { EXPENDABLE, RELAYS, STEADY } from './network.js';

const INTERVAL_MS = 15_000;
const OUTAGE_MS = 4000;

async function cutLinks({ ports }, verdict) {
  const rules = ['dport', 'sport'].map((end) => `tcp ${end} ${ports.or} tcp flags & rst == 0 ${verdict}`).join('\n');
  execFileSync('nft', ['-f', '-'], {
    input: `table inet soak {\n chain cut {\n type filter hook input priority 0\n${rules}\n}\n}\n`,
  });
  await delay(OUTAGE_MS);
  execFileSync('nft', ['delete', 'table', 'inet', 'soak']);
}

async function restart({ daemon }) {
  await daemon.stop('SIGKILL');
  await delay(OUTAGE_MS);
  daemon.start();
}

/** Each fault, with the nodes that it may strike. */
const FAULTS = {
  reload: [[...STEADY, ...RELAYS], ({ daemon }) => daemon.signal('SIGHUP')],
  'killed workers': [STEADY, ({ daemon }) => daemon.signal('SIGURG')],
  'kill and restart': [EXPENDABLE, restart],
  'links reset': [RELAYS, (node) => cutLinks(node, 'reject with tcp reset')],
  'links silent': [RELAYS, (node) => cutLinks(node, 'drop')],
};

/** Strikes one node after another until the run is over. Returns how often each fault came. */
export async function injectFaults(network, isOver, progress) {
  const counts = Object.fromEntries(Object.keys(FAULTS).map((name) => [name, 0]));
  for (let turn = 0; !isOver(); turn++) {
    const [name, [victims, strike]] = Object.entries(FAULTS)[turn % Object.keys(FAULTS).length];
    const victim = victims[randomInt(victims.length)];
    progress(`${name}: ${victim}`);
    // A node that has crashed must stay down, so that the verdict finds it.
    if (network.node(victim).daemon.isRunning) await strike(network.node(victim));
    counts[name]++;
    await delay(INTERVAL_MS);
  }
  return counts;
}
