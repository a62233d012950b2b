import { cpSync, existsSync, mkdirSync, mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { projectPath } from '../config/helpers.ts';
import { useMachine } from './machine.ts';
import { blockOf, CLEAN_ROOT, debPath, describePackage, eventually, run, TIMEOUT_MS, useTestnet } from './support.ts';

// podman's runtime, crun, does not run on a host whose control groups are in hybrid mode.
const IS_HYBRID = existsSync('/sys/fs/cgroup/unified');
const torrcFor = (network) => blockOf('docs/running-a-relay.md', 'ORPort 443').replace('443', '9001') + network.lines;

describePackage("the Containerfile's commands, run in the booted root with no container engine", () => {
  const network = useTestnet();
  const world = useMachine();

  test('they install a relay that needs no root, writes only to its volume and /run, and passes its health check', async () => {
    const { machine } = world;
    const text = readFileSync(projectPath('packaging/Containerfile'), 'utf8').replaceAll('\\\n', '');
    const instruction = (name) => new RegExp(`^${name} (?:--\\S+ )*(?:CMD )?(.*)`, 'm').exec(text)[1];
    const command = (name) => JSON.parse(instruction(name)).join(' ');
    await machine.follow(`mv build/packages /packages; ${instruction('RUN')}`);
    await machine.write('/etc/tor/torrc', torrcFor(network));
    const [uid, gid] = instruction('USER').split(':');
    const asUser = `systemd-run --quiet --uid ${uid} --gid ${gid} -p ProtectSystem=strict -p CapabilityBoundingSet= \
      -p 'ReadWritePaths=/run/tor ${instruction('VOLUME')}'`;
    const checkHealth = () => machine.sh(`${asUser} --wait --pipe ${command('HEALTHCHECK')}`);

    await expect(checkHealth()).rejects.toThrow('It is not running');
    await machine.sh(`${asUser} --unit relay ${command('ENTRYPOINT')} --public-network`);
    expect(await eventually(checkHealth)).toContain('MyRelay is well');
    expect(await machine.sh(`stat -c %u ${instruction('VOLUME')}/keys/secret_id_key`)).toBe('9001');
    await machine.sh('echo DisableNetwork 1 >>/etc/tor/torrc; systemctl kill --signal HUP relay');
    await eventually(() => expect(checkHealth()).rejects.toThrow('DisableNetwork is set'));
  });
});

describePackage('the container', () => {
  if (IS_HYBRID) return test.skip('needs a host whose control groups are not in hybrid mode');
  const network = useTestnet();
  let folder: string;
  const sh = (script) =>
    run('bash', ['--norc', '-e', '-c', script], {
      cwd: folder,
      env: {
        PATH: process.env.PATH,
        CONTAINERS_CONF: join(folder, 'containers.conf'),
        CONTAINERS_STORAGE_CONF: join(folder, 'storage.conf'),
      },
    });
  const status = () => eventually(async () => JSON.parse(await sh('podman exec relay ramson status --json')));

  beforeAll(async () => {
    folder = mkdtempSync('/var/tmp/container-');
    // The host has no systemd for podman to ask, and keeps none of its images.
    const files = {
      'containers.conf': `[containers]\ncgroups = "disabled"\nlog_driver = "k8s-file"
        [engine]\ncgroup_manager = "cgroupfs"\nevents_logger = "none"\n`,
      'storage.conf': `[storage]\ndriver = "vfs"\ngraphroot = "${folder}/images"\nrunroot = "${folder}/run"\n`,
      torrc: torrcFor(network),
    };
    for (const [name, text] of Object.entries(files)) writeFileSync(join(folder, name), text);
    mkdirSync(join(folder, 'build/packages'), { recursive: true });
    cpSync(debPath(), join(folder, 'build/packages', basename(debPath())));
    cpSync(projectPath('packaging/Containerfile'), join(folder, 'packaging/Containerfile'));
    await sh(`podman import ${CLEAN_ROOT} localhost/clean-root`);
  }, TIMEOUT_MS);
  afterAll(() => sh('podman rm --all --force'), TIMEOUT_MS);

  test('it runs a relay that is not root, passes its health check, and keeps its keys in the volume', async () => {
    const [build, start] = blockOf('docs/install.md', 'podman build').split(/^(?=podman run)/m);
    await sh(build.replace('build', '$& --pull=never --network host --build-arg BASE=localhost/clean-root'));
    await sh(start);
    const { relay } = await status();
    expect(await sh('podman exec relay grep -E "^(Uid|CapEff)" /proc/1/status')).toMatch(
      /^Uid:(\t9001){4}\nCapEff:\t0+$/,
    );
    await sh('podman healthcheck run relay');

    await sh('echo DisableNetwork 1 >>torrc; podman kill -s HUP relay');
    await eventually(() => expect(sh('podman healthcheck run relay')).rejects.toThrow());
    expect(await sh('podman inspect relay')).toContain('DisableNetwork is set');
    await sh('podman stop relay');
    expect(await sh('podman inspect --format {{.State.ExitCode}} relay')).toBe('0');

    await sh(`sed -i /DisableNetwork/d torrc; podman rm relay\n${start}`);
    expect((await status()).relay.fingerprint).toBe(relay.fingerprint);
  });
});
