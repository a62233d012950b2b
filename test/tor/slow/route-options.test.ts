import { spawnSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { requireTorProgram } from '../../../src/main/lab/programs.ts';
import { OperatorError } from '../../../src/shared/errors.ts';
import { configure, scratch } from '../../config/helpers.ts';
import { each } from '../../config/torrc-cases.ts';
import { describeWithTor } from '../../support/tor.ts';

const ID = 'A'.repeat(40);

/** None holds a name that tor would look up. */
const CASES = [
  ...each('Socks5Proxy ', [
    '127.0.0.1',
    '[::1]:1',
    '::1',
    '127.0.0.1:0',
    '127.0.0.1:',
    '127.0.0.1:1\nSocks4Proxy 127.0.0.1',
  ]),
  ...each('TCPProxy ', ['HAProxy  127.0.0.1:1', 'haproxy 127.0.0.1', 'haproxy', 'socks 127.0.0.1:1']),
  ...each('Socks5ProxyUsername ', ['a', 'a\nSocks5ProxyPassword b', `${'é'.repeat(128)}\nSocks5ProxyPassword b`]),
  ...each('HTTPSProxyAuthenticator ', ['a'.repeat(511), 'a'.repeat(512)]),
  ...each('Bridge ', [
    '127.0.0.1',
    '::1',
    '[127.0.0.1]:1',
    'obfs4',
    'a.invalid:1',
    `127.0.0.1:1 ${'aAAA '.repeat(10)}`,
    '127.0.0.1:1 a=b',
  ]),
  ...each('Bridge t [::1]:1 ', [
    `${ID} a=b c=`,
    'a=b',
    '=b',
    `a=b ${ID}`,
    `$${ID}`,
    `a=${';'.repeat(254)}`,
    `a=${';'.repeat(254)}b`,
  ]),
  ...each('ClientTransportPlugin ', [
    'a,b exec /x -y',
    'a socks4 127.0.0.1:1',
    'a,b socks5 127.0.0.1:1',
    'a socks5 127.0.0.1',
    'a proxy 127.0.0.1:1',
    'a-b exec /x',
    'a exec',
  ]),
  ...each('Socks5Proxy 127.0.0.1\nClientTransportPlugin a ', ['socks5 127.0.0.1:1', 'exec /x\nNoExec 1']),
  'UseBridges 1',
  ...each('UseBridges 1\nBridge a 127.0.0.1:1\n', [
    '',
    'ORPort 9001',
    'ORPort 9001\nClientOnly 1',
    'EntryNodes a',
    'UseEntryGuards 0',
  ]),
];

function isValid(text) {
  try {
    return Boolean(configure(text));
  } catch (error) {
    if (error instanceof OperatorError) return false;
    throw error;
  }
}

describeWithTor('the options of proxies and bridges, beside tor --verify-config', () => {
  test.each(CASES)('%j', (lines) => {
    const input = `DisableNetwork 1\nDataDirectory ${scratch()()}\n${lines}\n`;
    const args = ['--defaults-torrc', '/dev/null', '-f', '-', '--verify-config'];
    expect(isValid(input)).toBe(spawnSync(requireTorProgram('tor'), args, { input }).status === 0);
  });
});
