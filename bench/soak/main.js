// Runs a mixed network of C tor and Ramson for a long time, with steady traffic and faults, in a new network namespace.
//   npm run soak -- [MINUTES]
import { execFileSync, spawnSync } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { startProgress } from '../../dist/main/cli/lab-command.js';
import { Lab } from '../../dist/main/lab/lab.js';
import { requireTorProgram } from '../../dist/main/lab/programs.js';
import { injectFaults } from './faults.js';
import { STEADY, startMixedNetwork } from './network.js';
import { startTraffic } from './traffic.js';
import { judge, readGauges } from './verdict.js';

const INSIDE = '--inside';
const SAMPLE_MS = 10_000;

async function soak(minutes) {
  execFileSync('ip', ['link', 'set', 'lo', 'up']);
  const progress = startProgress();
  const lab = new Lab();
  try {
    progress('starting the network');
    const { network, targets } = await startMixedNetwork(lab);
    const endMs = Date.now() + minutes * 60_000;
    const isOver = () => Date.now() > endMs;
    const traffic = startTraffic(network, targets, isOver);
    const faults = injectFaults(network, isOver, progress);
    const samples = [];
    for (; !isOver(); await delay(SAMPLE_MS)) {
      samples.push(
        Object.fromEntries(await Promise.all(STEADY.map(async (name) => [name, await readGauges(network.node(name))]))),
      );
    }
    const outcome = { minutes, faults: await faults, routes: await traffic, samples };
    const { report, problems } = judge(lab, outcome);
    mkdirSync('results', { recursive: true });
    writeFileSync('results/soak.json', JSON.stringify({ ...outcome, problems }));
    console.log(`${report}\n\n${problems.length > 0 ? `FAILED\n${problems.join('\n')}` : 'Passed.'}`);
    if (problems.length > 0) saveLogs(lab);
    return problems.length > 0 ? 1 : 0;
  } finally {
    await lab.close();
  }
}

function saveLogs({ daemons }) {
  for (const { name, log } of daemons) writeFileSync(`results/soak-${name}.log`, `${log.join('\n')}\n`);
  console.log("Each node's log is in results/.");
}

const isInside = process.argv[2] === INSIDE;
const minutes = Number(process.argv[isInside ? 3 : 2] ?? 45);
if (!(minutes >= 1)) {
  console.error('Usage: npm run soak -- [MINUTES], with at least 1');
  process.exit(2);
}
requireTorProgram('tor');
const asRoot = process.getuid() === 0 ? [] : ['--map-root-user'];
const again = ['--net', ...asRoot, process.execPath, fileURLToPath(import.meta.url), INSIDE, String(minutes)];
process.exit(isInside ? await soak(minutes) : (spawnSync('unshare', again, { stdio: 'inherit' }).status ?? 1));
