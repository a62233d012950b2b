import { spawnSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { requireTorProgram } from '../../src/main/lab/programs.ts';
import { examine } from '../../src/main/operator/doctor/examine.ts';
import { scratch, textSource } from '../config/helpers.ts';
import { newFrontend } from '../onion/frontend.ts';
import { describeWithTor } from '../support/tor.ts';
import { SINGLE_HOP } from './onion-support.ts';

const { obConfig } = newFrontend();
const INSTANCE = ['HiddenServiceOnionbalanceInstance 1'];
const KEY = { hs_ed25519_secret_key: '' };
const MARK = { onion_service_non_anonymous: '' };
const mistyped = obConfig.replace(/ ./, (start) => (start === ' a' ? ' b' : ' a'));

describeWithTor("a service's folder, judged by tor --verify-config and by doctor", () => {
  test.each([
    ['an instance', INSTANCE, { ob_config: `Other 1\n${obConfig}` }, true, undefined],
    ['no ob_config', INSTANCE, {}, false, /no such file/],
    ['an address without .onion', INSTANCE, { ob_config: obConfig.replace('.onion', '') }, false, /must end in/],
    ['a short address', INSTANCE, { ob_config: 'MasterOnionAddress abc.onion' }, false, /not an onion address/],
    ['an ob_config that is not asked for', [], { ob_config: 'MasterOnionAddress x' }, true, undefined],
    ['a single onion service', SINGLE_HOP, { ...KEY, ...MARK }, true, undefined],
    // Here Ramson is the stricter.
    ['a wrong checksum', INSTANCE, { ob_config: mistyped }, true, /mistyped/],
    ["an anonymous service's key in single-hop mode", SINGLE_HOP, KEY, true, /may be an anonymous service's/],
    ["a single onion service's key in anonymous mode", [], { ...KEY, ...MARK }, true, /cannot be anonymous/],
  ])('%s', async (_, lines, files, isValidForTor, problem) => {
    const [folder, data] = [scratch(files)(), scratch()()];
    const service = [`HiddenServiceDir ${folder}`, 'HiddenServicePort 80', ...lines];
    const input = ['DisableNetwork 1', `DataDirectory ${data}`, ...service, ''].join('\n');
    const findings = await examine({ torrc: textSource(input) }, { addresses: [] }, false);
    const problems = findings.filter(({ level }) => level === 'problem').map(({ message }) => message);
    expect(problems).toEqual(problem ? [expect.stringMatching(problem)] : []);
    const args = ['--defaults-torrc', '/dev/null', '-f', '-', '--verify-config'];
    expect(spawnSync(requireTorProgram('tor'), args, { input }).status === 0).toBe(isValidForTor);
  });
});
