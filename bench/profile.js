// How the main thread's time divides under a workload of `ramson bench`. It needs Linux's perf, and the right to use it.
//   node bench/profile.js WORKLOAD [HOW MANY SYMBOLS TO LIST] [ramson|ramsonThreads]
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { chooseByName } from '../dist/main/cli/lab-command.js';
import { WORKLOADS } from '../dist/main/lab/bench/run.js';
import { CONTENDERS } from '../dist/main/lab/bench/workload.js';
import { Daemon } from '../dist/main/lab/daemon.js';
import { Lab } from '../dist/main/lab/lab.js';
import { formatTable } from '../dist/main/lab/report/table.js';

/** The first that matches "object symbol" wins. */
const KINDS = [
  ['System calls', /^\[kernel|^\[unknown\] 0xffff/],
  ['JavaScript, ours and Node’s', /^\[JIT\]|^perf-|Builtins_/],
  ['Cell cipher, copies and calls (the C kernel)', /^kernel\.node|napi_|v8impl::|sha1_block/],
  [
    'TLS',
    /aesni|gcm|ghash|SSL_|ssl3?_|tls1|BIO|EVP_|ossl_|OSSL_|CRYPTO_|OPENSSL_|ERR_|WPACKET|bn_|BN_|rsaz|x25519|sha256|node::crypto/i,
  ],
  ['Garbage collection', /Scaveng|Marking|Sweep|Evacuat|Heap::|GlobalHandles/],
  ['Copying and allocation in libc', /^libc/],
  ['The rest of Node and V8', /./],
];

const [name, listed = '0', contender = 'ramson'] = process.argv.slice(2);
const [workload] = chooseByName(WORKLOADS, [name]);
const lab = new Lab();
const ramson = {
  ...chooseByName(CONTENDERS, [contender])[0],
  nodeFlags: ['--perf-basic-prof', '--no-logfile-per-isolate', `--logfile=${lab.folder}/v8.log`],
};
try {
  const sample = await workload.setUp({ lab, contenders: [ramson], effort: 1 });
  if (!workload.needsFreshRelays) await sample(ramson);
  const file = join(lab.folder, 'perf.data');
  let perf;
  let recorded;
  // A workload signals the node as its measurement begins, after any setting up and warming up. It may be a new process.
  const { signal } = Daemon.prototype;
  Daemon.prototype.signal = function (which) {
    if (!perf && which === 'SIGURG') {
      const { pid } = this;
      const record = ['record', '-q', '-e', 'cpu-clock', '-F', '4000', '--no-inherit', '-t', String(pid), '-o', file];
      perf = spawn('perf', record, { stdio: 'inherit' });
      recorded = once(perf, 'close');
      lab.own({ close: () => perf.kill() });
      lab.own({ close: () => rmSync(`/tmp/perf-${pid}.map`, { force: true }) });
    }
    signal.call(this, which);
  };
  console.log(await sample(ramson));
  perf.kill('SIGINT');
  await recorded;
  const report = execFileSync('perf', ['report', '-q', '-i', file, '--stdio', '--sort', 'dso,sym', '-n'], {
    encoding: 'utf8',
    maxBuffer: 2 ** 28,
    stdio: ['ignore', 'pipe', 'ignore'],
  });
  const rows = [...report.matchAll(/^ *\S+% +(\d+) +(.*?) +\[.\] (.*)$/gm)].map(([, count, object, symbol]) => ({
    count: Number(count),
    where: `${object} ${symbol.trim()}`,
  }));
  const total = rows.reduce((sum, { count }) => sum + count, 0);
  const share = (some) => `${((100 * some.reduce((sum, { count }) => sum + count, 0)) / total).toFixed(1)}%`;
  const kindOf = ({ where }) => KINDS.find(([, pattern]) => pattern.test(where))[0];
  console.log(
    formatTable(
      [name, 'Share'],
      KINDS.map(([kind]) => [kind, share(rows.filter((row) => kindOf(row) === kind))]),
    ),
  );
  for (const row of rows.slice(0, Number(listed)))
    console.log(share([row]), row.where.replace(/ tid \d+|file:\S*\/dist\//g, '').slice(0, 120));
} finally {
  await lab.close();
}
