// `npm run test:package`: builds what test/package needs, and runs it where it can reach and disturb nothing.
import { spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { findProgram } from '../../dist/main/lab/programs.js';
import { waitUntil } from '../../dist/main/lab/wait.js';
import { makeCleanRoot } from './clean-root.js';
import { buildDeb, LTS_NODE } from './deb.js';
import { asScript, Failure, inProject } from './programs.js';

const WORK = inProject('build/package');
const TOOLS = {
  mmdebstrap: 'mmdebstrap',
  'dpkg-scanpackages': 'dpkg-dev',
  'systemd-nspawn': 'systemd-container',
  lintian: 'lintian',
  podman: 'podman',
  ip: 'iproute2',
  'qemu-aarch64': 'qemu-user',
  'aarch64-linux-gnu-gcc': 'crossbuild-essential-arm64',
};
/** The hierarchies in which systemd keeps track of its units, by their lines in /proc/self/cgroup. */
const HIERARCHIES = [
  [/^\d+:name=systemd:(.*)/m, '/sys/fs/cgroup/systemd'],
  [/^0::(.*)/m, '/sys/fs/cgroup/unified'],
  [/^0::(.*)/m, '/sys/fs/cgroup'],
];
const ISOLATE = ['unshare', '--net', '--mount', '--pid', '--fork', '--kill-child', '--mount-proc'];

function checkHost() {
  if (process.getuid() !== 0 || process.arch !== 'x64') throw new Failure('These tests need root, on amd64.');
  const missing = Object.keys(TOOLS).filter((tool) => !findProgram(tool));
  if (missing.length > 0) throw new Failure(`First run: apt install ${missing.map((tool) => TOOLS[tool]).join(' ')}`);
}

function buildPackages(reuse, names) {
  const isRun = (name) => names.length === 0 || names.includes(name);
  const build = (folder, architecture, node) => {
    const out = join(WORK, folder);
    if (reuse && existsSync(out) && readdirSync(out).some((name) => name.endsWith(`_${architecture}.deb`))) return;
    buildDeb({ architecture, node, out, revision: '1', quick: true });
  };
  build('current', 'amd64', LTS_NODE);
  if (isRun('service')) build('older', 'amd64', String(LTS_NODE - 2));
  if (isRun('deb')) build('current', 'arm64', LTS_NODE);
}

/** New groups below ours, so that a booted systemd has the top of a tree to itself. */
function makeControlGroups() {
  const ours = readFileSync('/proc/self/cgroup', 'utf8');
  return HIERARCHIES.filter(([line, mount]) => line.test(ours) && existsSync(`${mount}/cgroup.procs`)).map(
    ([line, mount]) => {
      const group = join(mount, line.exec(ours)[1], `ramson-package-${process.pid}`);
      mkdirSync(group);
      return group;
    },
  );
}

/** False while processes in it are still ending. */
function removeControlGroup(group) {
  return spawnSync('find', [group, '-depth', '-type', 'd', '-delete']).status === 0;
}

await asScript(async () => {
  const { values, positionals } = parseArgs({ options: { reuse: { type: 'boolean' } }, allowPositionals: true });
  checkHost();
  console.error('Making a clean root, unless the last one is there...');
  makeCleanRoot(join(WORK, 'clean-root.tar'));
  buildPackages(values.reuse, positionals);
  const groups = makeControlGroups();
  // The tests get the signal too, and the groups can be removed only once they have ended.
  process.on('SIGINT', () => {});
  try {
    const files = (positionals.length > 0 ? positionals : ['']).map((name) => `test/package/${name}`);
    const vitest = [inProject('node_modules/.bin/vitest'), 'run', '--maxWorkers=1', '--reporter=verbose', ...files];
    // With their own /run and /var/tmp, the tools leave nothing on the host. The shell stays, to reap orphans.
    const prepare = 'ip link set lo up && mount -t tmpfs run /run && mount -t tmpfs tmp /var/tmp && "$@"; exit $?';
    const { status } = spawnSync(ISOLATE[0], [...ISOLATE.slice(1), 'sh', '-c', prepare, 'sh', ...vitest], {
      cwd: inProject(''),
      env: { ...process.env, RAMSON_TEST_PACKAGE: '1', RAMSON_TEST_CGROUPS: groups.join(':') },
      stdio: 'inherit',
    });
    process.exitCode = status ?? 1;
  } finally {
    for (const group of groups) await waitUntil(`${group} to empty`, () => removeControlGroup(group));
  }
});
