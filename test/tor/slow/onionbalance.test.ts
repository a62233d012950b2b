import { spawn } from 'node:child_process';
import { generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { onionAddress } from '../../../src/shared/onion/address.ts';
import { describeWithTools } from '../../support/tools.ts';
import { download, MIB, useNetwork, waitUntil } from '../../support/tor.ts';
import { pathIn, publish, SINGLE_HOP, serviceLines, writeInto } from '../onion-support.ts';

/** What `--is-testnet` takes for granted. */
const VOTING_SECONDS = 20;
/** It first publishes 45 s after it starts. If it has no instance's descriptor by then, it waits as long again. */
const PATIENCE_MS = 300_000;
const relay = { program: 'tor' };

describeWithTools(['tor', 'tor-gencert', 'onionbalance'], "Debian's Onionbalance", () => {
  const w = useNetwork({
    relays: { r1: relay, r2: relay, r3: relay, r4: relay, r5: relay },
    clients: {
      visitor: { program: 'tor' },
      tor: { program: 'tor', torrc: ['SocksPort 0'] },
      ramson: { program: 'ramson', torrc: ['SocksPort 0'], isObserved: true },
      anonymous: { program: 'ramson', torrc: ['SocksPort 0', 'Sandbox 1'], isObserved: true },
      single: { program: 'ramson', torrc: SINGLE_HOP, isObserved: true },
    },
    votingIntervalSeconds: VOTING_SECONDS,
  });
  const PAIRS = [
    ['tor', 'anonymous'],
    ['ramson', 'single'],
  ];
  const frontends = {};

  async function startFrontend([program, instanceName]) {
    const [daemon, instance] = [w.node(program), w.node(instanceName)];
    const { publicKey, privateKey } = generateKeyPairSync('ed25519');
    const host = `${onionAddress(Buffer.from(publicKey.export({ format: 'jwk' }).x, 'base64url'))}.onion`;
    writeInto(pathIn(instance, 'site'), 'ob_config', `MasterOnionAddress ${host}\n`);
    const lines = serviceLines(instance, 'site', w.server.port, 'HiddenServiceOnionbalanceInstance 1');
    const { site } = await publish(instance, lines, 'site');
    const folder = join(w.lab.folder, `onionbalance-${program}`);
    writeInto(folder, 'key', privateKey.export({ format: 'pem', type: 'pkcs8' }));
    writeInto(
      folder,
      'config.yaml',
      JSON.stringify({ services: [{ key: 'key', instances: [{ address: site.host }] }] }),
    );
    // Without an empty --socket it would first try that of the system's tor.
    const args = [
      '--is-testnet',
      '-v',
      'info',
      '-c',
      'config.yaml',
      '--socket',
      '',
      '-p',
      String(daemon.ports.control),
    ];
    const child = spawn('onionbalance', args, { cwd: folder, stdio: ['ignore', 'pipe', 'pipe'] });
    const frontend = { host, log: '' };
    for (const output of [child.stdout, child.stderr]) {
      output.on('data', (text) => {
        frontend.log += text;
      });
    }
    const exited = once(child, 'close');
    w.lab.own({ close: async () => void (child.kill('SIGKILL') && (await exited)) });
    frontends[program] = frontend;
    const controller = await daemon.controller();
    await controller.subscribe('HS_DESC');
  }

  beforeAll(() => Promise.all(PAIRS.map(startFrontend)));

  test.each(PAIRS)(
    "controlling %s, it leads tor's client to our %s instance",
    async (program, instance) => {
      const frontend = frontends[program];
      const { events } = await w.node(program).controller();
      const stored = () => events.filter((event) => event.startsWith(`HS_DESC UPLOADED ${frontend.host.slice(0, 56)}`));
      await waitUntil('both descriptors to be stored', () => stored().length >= 10, PATIENCE_MS).catch((error) => {
        throw new Error(`${error.message}. Its log:\n${frontend.log}`);
      });
      await download(await w.node('visitor').dial({ host: frontend.host, port: 80 }), MIB);
      expect((await w.node(instance).metrics()).sum('tor_hs_app_read_bytes_total')).toBe(MIB);
      expect(frontend.log).not.toMatch(/Traceback|\[(ERROR|CRITICAL)\]/);
    },
    2 * PATIENCE_MS,
  );
});
