// Preloaded into Ramson. On SIGWINCH it tries things from each kind of thread, and prints which of them were denied.
// PROBE_ADDON is probe.c, built. PROBE_FOLDER holds a file `secret`, and the torrc names neither.
const { spawnSync } = require('node:child_process');
const { once } = require('node:events');
const fs = require('node:fs');
const { isMainThread, parentPort, Worker, workerData } = require('node:worker_threads');

const { PROBE_ADDON, PROBE_FOLDER } = process.env;
const secret = `${PROBE_FOLDER}/secret`;
const deniedCalls = require(PROBE_ADDON);

async function isDenied(action) {
  try {
    await action();
    return false;
  } catch (error) {
    if (error.code === 'EACCES' || error.code === 'EPERM') return true;
    throw error;
  }
}

async function tryAll() {
  // More than libuv's pool has threads, so that each gets some.
  const pooled = await Promise.all(Array.from({ length: 64 }, () => isDenied(() => fs.promises.readFile(secret))));
  return {
    ...deniedCalls(),
    read: await isDenied(() => fs.readFileSync(secret)),
    readInPool: pooled.every(Boolean),
    list: await isDenied(() => fs.readdirSync(PROBE_FOLDER)),
    write: await isDenied(() => fs.appendFileSync(secret, '')),
    create: await isDenied(() => fs.writeFileSync(`${PROBE_FOLDER}/new`, '')),
    signal: await isDenied(() => process.kill(process.ppid, 'SIGCONT')),
    spawn: spawnSync('/bin/true').status !== 0,
  };
}

function startWorker() {
  const worker = new Worker(__filename, { workerData: 'probe' });
  worker.unref();
  return async () => {
    worker.postMessage('try');
    return (await once(worker, 'message'))[0];
  };
}

if (isMainThread) {
  // This thread and libuv's pool exist before the process is confined.
  const askEarlyWorker = startWorker();
  fs.stat('/', () => {});
  process.on('SIGWINCH', async () => {
    const found = { main: await tryAll(), earlyWorker: await askEarlyWorker(), lateWorker: await startWorker()() };
    fs.writeSync(1, `probe ${JSON.stringify(found)}\n`);
  });
} else if (workerData === 'probe') {
  parentPort.on('message', async () => parentPort.postMessage(await tryAll()));
}
