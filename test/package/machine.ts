import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { afterAll, beforeAll, beforeEach, expect } from 'vitest';
import { CLEAN_ROOT, debPath, eventually, run, TIMEOUT_MS } from './support.ts';

const ENV = { PATH: '/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin', HOME: '/root', DEBIAN_FRONTEND: 'noninteractive' };
const ENTER_GROUPS = 'IFS=:; for group in $RAMSON_TEST_CGROUPS; do echo $$ >"$group/$0/cgroup.procs"; done; exec "$@"';

/** The clean root, booted by its own systemd. It shares the test's network namespace, which has only loopback. */
class Machine {
  root = mkdtempSync('/var/tmp/machine-');
  #nspawn;
  #boots = 0;

  async unpack() {
    await run('tar', ['-C', this.root, '-xf', CLEAN_ROOT]);
    const settings = {
      hostname: 'localhost',
      hosts: '127.0.0.1 localhost',
      'resolv.conf': 'nameserver 127.0.0.1',
      'apt/apt.conf.d/yes': 'APT::Get::Assume-Yes "true";',
    };
    for (const [name, line] of Object.entries(settings)) writeFileSync(join(this.root, 'etc', name), `${line}\n`);
    await this.boot();
    await this.sh('apt-get update');
  }

  async boot() {
    const name = `${basename(this.root)}-${++this.#boots}`;
    for (const group of process.env.RAMSON_TEST_CGROUPS.split(':')) mkdirSync(join(group, name));
    const flags = ['--quiet', '--boot', '--register=no', '--keep-unit', '--console=pipe'];
    // A real host has Landlock, which nspawn's own list of system calls leaves out.
    flags.push('--system-call-filter=landlock_create_ruleset landlock_add_rule landlock_restrict_self');
    const apart = ['--resolv-conf=off', '--timezone=off', '--link-journal=no'];
    this.#nspawn = spawn('sh', ['-c', ENTER_GROUPS, name, 'systemd-nspawn', ...flags, ...apart, '-D', this.root], {
      stdio: ['ignore', 'ignore', 'inherit'],
    });
    await eventually(async () => {
      expect(await this.sh('systemctl is-system-running --wait')).toBe('running');
    });
  }

  async halt() {
    if (!this.#nspawn || this.#nspawn.exitCode !== null) return;
    this.#nspawn.kill('SIGTERM');
    await once(this.#nspawn, 'exit');
  }

  /** Runs a script as root, in /root, and stops at its first failure. */
  sh(script, input) {
    const { pid } = this.#nspawn;
    const init = readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').trim();
    // Until nspawn has changed its root, its child still sees the host's files.
    expect(readFileSync(`/proc/${init}/comm`, 'utf8')).toBe('systemd\n');
    const shell = ['bash', '--norc', '-e', '-o', 'pipefail', '-c', `cd /root\n${script}`];
    return run('nsenter', ['--target', init, '--all', ...shell], { env: ENV, input });
  }

  write(path, text) {
    return this.sh(`mkdir -p $(dirname ${path}); cat >${path}`, text);
  }

  /** Runs commands from the manual. The package stands in for the checkout and the build that they begin with. */
  follow(block, which = 'current') {
    const packages = join(this.root, 'root/build/packages');
    rmSync(packages, { recursive: true, force: true });
    cpSync(debPath(which), join(packages, basename(debPath(which))));
    return this.sh(block.replace(/^git pull.*\n/, '').replace(/^npm run package(\n| && )/m, ''));
  }

  async show(unit, property) {
    return await this.sh(`systemctl show --value --property ${property} ${unit}`);
  }

  /** The status of a relay, once it is well and the consensus lists it. */
  whenListed(flags = '') {
    return eventually(async () => {
      const status = JSON.parse(await this.sh(`ramson status --json ${flags}`));
      expect(status.relay.flags).toContain('Running');
      return status;
    });
  }

  /** The digests of the secret identity keys. */
  identityIn(folder) {
    return this.sh(`cd ${folder}/keys; sha256sum secret_id_key ed25519_master_id_secret_key`);
  }
}

export function useMachine() {
  const world = {};
  beforeAll(async () => {
    world.machine = new Machine();
    await world.machine.unpack();
  }, TIMEOUT_MS);
  beforeEach(({ onTestFailed, skip }) => {
    skip(world.hasFailed === true, 'it goes on from a test that failed');
    onTestFailed(async () => {
      world.hasFailed = true;
      console.log(await world.machine.sh('journalctl | grep -v sudo | tail -n 60'));
    });
  });
  afterAll(async () => {
    await world.machine.halt();
    rmSync(world.machine.root, { recursive: true });
  }, TIMEOUT_MS);
  return world;
}
