import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { copyFileSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { beforeAll, expect, test } from 'vitest';
import { findProgram } from '../../src/main/lab/programs.ts';
import { describeUnlessMissing, describeWithTools } from '../support/tools.ts';
import { useLab } from '../support/tor.ts';
import { STATES } from './directory-states.ts';

/** `npm run test:hosts` tries them all. */
const SAMPLE = [
  'RSA identity: empty',
  'keys: mounted read-only, and mode 500',
  'with everything empty but the identity',
];
const CHOSEN = process.env.RAMSON_TEST_HOSTS === '1' ? STATES : STATES.filter(({ name }) => SAMPLE.includes(name));
const TORRC = [
  'DisableNetwork 1',
  'SocksPort 0',
  'ORPort 9001',
  'Nickname kept',
  'Log notice stdout',
  'GeoIPFile /none',
  'GeoIPv6File /none',
];
const PROGRAMS = {
  tor: [findProgram('tor')],
  ramson: [process.execPath, fileURLToPath(new URL('../../bin/ramson.js', import.meta.url))],
};
const NAMESPACES = ['--mount', '--net'];
/** Without its capabilities, root is bound by owners and modes like anyone else, and can still read this checkout. */
const UNPRIVILEGED = 'setpriv --bounding-set=-all --inh-caps=-all';
const w = useLab();

/** Runs `script` and then the program, in namespaces of their own. It is told to stop as soon as it is starting. */
async function run(program, script, data, torrc = []) {
  const lines = [...TORRC.filter((line) => !torrc.some((own) => own.split(' ')[0] === line.split(' ')[0])), ...torrc];
  const args = [...PROGRAMS[program], '--defaults-torrc', '/dev/null', '-f', '-'];
  const shell = ['sh', '-ec', `${script}\necho prepared\nexec ${UNPRIVILEGED} "$@"`, 'sh', ...args];
  const child = spawn('unshare', [...NAMESPACES, ...shell], { timeout: 150_000, killSignal: 'SIGKILL' });
  child.stdin.on('error', () => {}).end([...lines, `DataDirectory ${data}`].join('\n'));
  let log = '';
  for (const stream of [child.stdout, child.stderr]) {
    stream.on('data', (chunk) => {
      log += chunk;
      if (!child.killed && log.includes('Bootstrapped 0%')) child.kill();
    });
  }
  const [, signal] = await once(child, 'close');
  expect(signal, log).not.toBe('SIGKILL');
  expect(log).toContain('prepared\n');
  const identity = ['key', 'key ed25519'].map((kind) => RegExp(`${kind} +fingerprint is '\\w+ (\\S+)'`).exec(log)?.[1]);
  // Not the exit status: tor can abort if it is stopped while its threads are still starting.
  return { starts: log.includes('Catching signal TERM, exiting cleanly'), identity, log };
}

function runIn({ files, make, torrc }, program) {
  const [original, disk] = ['original', 'disk'].map((name) => join(w.lab.folder, name));
  const script = [
    `mount -t tmpfs -o size=1m,mode=700 tmpfs ${disk} && cp -a ${original} ${disk}/data`,
    ...files.map((file) => `cd ${disk}/data; F=${file}\n${make}`),
  ];
  return run(program, script.join('\n'), `${disk}/data`, torrc);
}

describeWithTools(['tor', 'unshare', 'setpriv', 'mount'], 'a DataDirectory that C tor made', () => {
  const isRoot = process.getuid() === 0 && spawnSync('unshare', [...NAMESPACES, 'true']).status === 0;
  describeUnlessMissing(!isRoot && 'root, for owners and mounts', 'in each state', () => {
    const original = {};

    beforeAll(async () => {
      const data = join(w.lab.folder, 'original');
      mkdirSync(join(w.lab.folder, 'disk'));
      Object.assign(original, await run('tor', 'true', data));
      for (const name of ['secret_onion_key', 'secret_onion_key_ntor']) {
        copyFileSync(join(data, 'keys', name), join(data, 'keys', `${name}.old`));
      }
      expect(original).toMatchObject({ starts: true, identity: [expect.any(String), expect.any(String)] });
    });

    test.concurrent.each(CHOSEN.map((state) => [state.name, state]))(
      '%s: if tor starts as itself, so does Ramson',
      async (_, state) => {
        const keepsIdentity = ({ identity }) => identity.every((id, at) => !id || id === original.identity[at]);
        const ramson = await runIn(state, 'ramson');
        expect(ramson.log).not.toMatch(/Bug:|^\s+at /m);
        // Only a missing file says that a new identity is wanted.
        expect(keepsIdentity(ramson), ramson.log).toBe(state.name !== 'RSA identity: missing');
        if (ramson.starts) return;
        expect(ramson.log, 'the cause').toMatch(/\[err\] .*\/disk\//);
        const tor = await runIn(state, 'tor');
        expect(tor.starts && keepsIdentity(tor), `tor:\n${tor.log}\nRamson:\n${ramson.log}`).toBe(false);
      },
    );
  });
});
