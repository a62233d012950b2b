import { cpSync, mkdirSync, mkdtempSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { projectPath } from '../config/helpers.ts';
import { blockOf, CLEAN_ROOT, debPath, describePackage, eventually, run, TIMEOUT_MS, useTestnet } from './support.ts';

describePackage('the container', () => {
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
      torrc: blockOf('docs/running-a-relay.md', 'ORPort 443').replace('443', '9001') + network.lines,
    };
    for (const [name, text] of Object.entries(files)) writeFileSync(join(folder, name), text);
    mkdirSync(join(folder, 'build/packages'), { recursive: true });
    cpSync(debPath(), join(folder, 'build/packages', basename(debPath())));
    cpSync(projectPath('packaging/Containerfile'), join(folder, 'packaging/Containerfile'));
    await sh(`podman import ${CLEAN_ROOT} localhost/clean-root`);
  }, TIMEOUT_MS);
  afterAll(() => sh('podman rm --all --force'), TIMEOUT_MS);

  test('it runs a relay that is not root, passes its health check, and keeps its keys in the volume', async () => {
    const [build, usualStart] = blockOf('docs/install.md', 'podman build').split(/^(?=podman run)/m);
    // podman would ask for a million descriptors, which may be more than this test has.
    const start = usualStart.replace('run', '$& --ulimit host');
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
