import { beforeAll, expect, test } from 'vitest';
import { describeInNamespaces, runConfined } from '../../support/namespaces.ts';

const SERVICE = 'HiddenServiceDir /nowhere/a\nHiddenServicePort 80';
const VALID = [
  ...['both.test:9001', 'six.test:9001\nORPort 9002', 'word:auto', 'BOTH.TEST:9001 IPv4Only'].map(
    (line) => `ORPort ${line}`,
  ),
  'ORPort both.test:443 NoListen\nORPort 9001 NoAdvertise\nDirPort word:80\nExtORPort word:81',
  'ControlPort word:9051',
  ...['both.test', 'six.test:81', 'word:81'].map((target) => `${SERVICE} ${target}`),
];
const INVALID = [
  ...[
    'gone.test:9001',
    'both.test',
    'both.test:0',
    'both.test:65536',
    'both.test:9001 IPv6Only',
    '[both.test]:9001',
  ].map((line) => `ORPort ${line}`),
  ...['gone.test', 'word', 'both.test:auto'].map((target) => `${SERVICE} ${target}`),
];

describeInNamespaces(['tor', 'mount'], 'host names in port lines', () => {
  const seen = {};
  beforeAll(async () => {
    const scenario = new URL('host-names-scenario.js', import.meta.url);
    Object.assign(seen, await runConfined(scenario, JSON.stringify([...VALID, ...INVALID])));
  });

  test('tor --verify-config accepts and rejects the same lines', () => {
    const verdict = (isValid) => (text) => ({ text, tor: isValid, ramson: isValid });
    expect(seen.checked).toEqual([...VALID.map(verdict(true)), ...INVALID.map(verdict(false))]);
  });

  test('both listen at the same addresses, follow the hosts file at a reload, and answer a controller alike', () => {
    expect(seen.ramson).toEqual(seen.tor);
    const { before, after, answers, shown } = seen.ramson;
    expect([before[0], before[1], after[0]]).toEqual(['"127.0.0.5"', '"[::1]"', '"127.0.0.6"']);
    expect([...answers, shown]).toEqual(['513', 'OK', '512', 'SocksPort=both.test']);
  });

  test('doctor tells of a name that fails, and judges the others by their addresses', () => {
    expect(seen.problems).toEqual(
      expect.arrayContaining([
        'torrc line 2: SocksPort: cannot look up "gone.test": there is no such host',
        'TransPort and ControlPort both listen on port 2.',
      ]),
    );
  });
});
