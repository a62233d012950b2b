// Loads, verifies and diffs the complete public consensus of 2022-11-19, and reports what that costs the main thread.
// Run after `npm run build`: node --expose-gc bench/consensus.js [FOLDER_OF_DOCUMENTS]
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { CachingDirectory } from '../dist/main/directory/caching-directory.js';
import { dirSettings } from '../dist/main/directory/settings.js';
import { DescriptorStore } from '../dist/main/directory/store/descriptor-store.js';
import { SystemClock } from '../dist/main/runtime/clock.js';
import { Log } from '../dist/main/runtime/log.js';
import { Memory } from '../dist/main/runtime/memory.js';
import { NetworkParams } from '../dist/main/runtime/params.js';
import { WorkerPool } from '../dist/main/runtime/worker-pool.js';
import { parseOptions } from '../dist/shared/options/parse.js';
import { Variable } from '../dist/shared/util/signal.js';

const PAUSE_LIMIT_MS = 50;
const DESCRIPTOR_COUNT = 9000;
const MIB = 2 ** 20;

if (!globalThis.gc) throw new Error('Run it as: node --expose-gc bench/consensus.js');
const documents = process.argv[2] ?? fileURLToPath(new URL('../../shared/netdocs', import.meta.url));
const read = (name) => readFileSync(join(documents, `${name}.txt`), 'latin1');

/** Fills a cache directory, and returns the torrc of a relay that trusts the consensus's voters and dials nobody. */
function prepare(folder) {
  const consensus = read('consensus-2022-11-19');
  const files = {
    'cached-consensus': consensus,
    'cached-microdesc-consensus': read('consensus-microdesc-2022-11-19'),
    'cached-certs': read('certs-2022-crlf').replaceAll('\r', '') + read('certs-authorities'),
    'cached-microdescs.new': read('microdescs-2022-journal'),
  };
  for (const [name, text] of Object.entries(files)) writeFileSync(join(folder, name), text, 'latin1');
  const voters = [...consensus.matchAll(/^dir-source \w+ (\w{40}) /gm)].map(([, id]) => id);
  const lines = voters.map((id) => `DirAuthority orport=1 v3ident=${id} 127.0.0.1:1 ${id}`);
  return {
    torrc: [...lines, 'DisableNetwork 1', 'ORPort 9001', 'UseMicrodescriptors 1'].join('\n'),
    validAfterMs: Date.parse(`${/^valid-after (.*)$/m.exec(consensus)[1]} UTC`),
  };
}

/** A stand-in for the next consensus: one relay in a hundred has left, and two in three have a new weight. */
function nextHour(consensus) {
  const [header, ...entries] = consensus.toString('latin1').split(/^(?=r )/m);
  const reweigh = (entry) => entry.replace(/Bandwidth=(\d+)/, (_, weight) => `Bandwidth=${Number(weight) + 10}`);
  const changed = entries.flatMap((entry, index) => (index % 100 === 50 ? [] : index % 3 ? reweigh(entry) : entry));
  return Buffer.from(header + changed.join(''), 'latin1');
}

async function heldMib() {
  for (const _ of [1, 2]) {
    globalThis.gc();
    await setTimeout(100);
  }
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return (heapUsed + arrayBuffers) / MIB;
}

/** The main thread's own CPU time, which other load on the machine does not inflate. Linux only. */
const threadCpuMs = () => Number.parseInt(readFileSync('/proc/thread-self/schedstat', 'latin1'), 10) / 1e6;

const rows = [];
async function measure(step, work) {
  const clocks = { wall: () => performance.now(), cpu: process.platform === 'linux' ? threadCpuMs : () => 0 };
  const last = { wall: clocks.wall(), cpu: clocks.cpu() };
  const longest = { wall: 0, cpu: 0 };
  const sampler = setInterval(() => {
    for (const [name, now] of Object.entries(clocks)) {
      const nowMs = now();
      longest[name] = Math.max(longest[name], Math.round(nowMs - last[name]));
      last[name] = nowMs;
    }
  }, 1);
  const startMs = performance.now();
  const result = await work();
  const ms = Math.round(performance.now() - startMs);
  await setTimeout(50);
  clearInterval(sampler);
  rows.push({ step, ms, 'longest pause, ms': longest.wall, 'in CPU time': longest.cpu });
  return result;
}

/** Copies of one real descriptor that differ in their uptime. A cache file's signatures are not checked again. */
function writeServerDescriptors(path) {
  const text = read('server-2026-a');
  const copies = Array.from({ length: DESCRIPTOR_COUNT }, (_, index) => text.replace(/^uptime .*/m, `uptime ${index}`));
  writeFileSync(path, copies.join(''), 'latin1');
}

async function indexServerDescriptors(cacheDirectory) {
  writeServerDescriptors(join(cacheDirectory, 'cached-descriptors.new'));
  const beforeMib = await heldMib();
  const store = new DescriptorStore('server', { cacheDirectory, log, workers });
  await measure(`index ${DESCRIPTOR_COUNT} server descriptors on disk`, () => store.load());
  await measure('compact their file', () => store.keepListed([], validAfterMs));
  const grownMib = (await heldMib()) - beforeMib;
  await store.close();
  return grownMib;
}

const folder = mkdtempSync(join(tmpdir(), 'ramson-bench-'));
const { torrc, validAfterMs } = prepare(folder);
const log = new Log();
log.setSinks([{ wants: (severity) => severity === 'warn', write: ({ message }) => console.error(message) }]);
const clock = Object.assign(new SystemClock((error) => log.bug('running a timer', error)), {
  wallMs: () => validAfterMs,
});
const workers = new WorkerPool({ log });
const settings = new Variable(dirSettings(parseOptions(torrc), false));
const folders = { dataDirectory: folder, cacheDirectory: folder };
const runtime = { clock, log, workers, memory: new Memory(clock, log), params: new NetworkParams() };
const directory = new CachingDirectory({ ...folders, ...runtime, settings });
try {
  await measure('start a worker', () => workers.run('readCerts', { bytes: Buffer.alloc(0) }));
  const beforeMib = await heldMib();
  await measure('load and verify the full consensus', () => directory.cache.consensuses.ns.load());
  await measure('the same for the microdesc flavour, and list its relays', () =>
    directory.cache.consensuses.microdesc.load(),
  );
  await measure('index the microdescriptors on disk', () => directory.start());
  const { relays, texts } = directory;
  const from = texts.consensus('ns');
  if (!from || relays.all.length === 0) throw new Error('A consensus was not accepted.');
  await measure('first look-up by IPv4 address', () => relays.hasAddress('192.0.2.1'));
  await measure('first look-up by IPv6 address', () => relays.hasAddress('2001:db8::1'));
  await measure('first look-up by Ed25519 identity', () => relays.byEd25519Id(Buffer.alloc(32)));
  const described = relays.all.filter((relay) => relay.hasDescriptor).length;
  const held = `${((await heldMib()) - beforeMib).toFixed(1)} MiB`;

  const to = nextHour(from);
  const diff = await measure('make a diff', () => workers.run('makeDiff', { from, to }));
  const { patched } = await measure('apply it and parse the result', () =>
    workers.run('readConsensus', { bytes: diff, base: from }),
  );
  if (!patched.equals(to)) throw new Error('The diff gave another document.');

  const indexMib = await indexServerDescriptors(mkdtempSync(join(folder, 'cache-')));

  console.table(rows);
  console.log(`${relays.all.length} relays, ${described} with a microdescriptor; the diff has ${diff.length} bytes.`);
  console.log(`Held on the main thread after loading, with the text of both flavours: ${held}.`);
  console.log(`Held for ${DESCRIPTOR_COUNT} server descriptors: ${indexMib.toFixed(1)} MiB.`);
  if (rows.some((row) => row['longest pause, ms'] > PAUSE_LIMIT_MS)) {
    console.error(`The main thread paused for over ${PAUSE_LIMIT_MS} ms. Other load on the machine counts as a pause.`);
    process.exitCode = 1;
  }
} finally {
  await directory.close();
  await workers.close();
  rmSync(folder, { recursive: true, force: true });
}
