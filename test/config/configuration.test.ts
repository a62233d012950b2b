import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { Configuration, optionNamesAndTypes } from '../../src/main/operator/torrc/configuration.ts';
import { hashPassword, isPasswordOf } from '../../src/main/operator/torrc/hashed-password.ts';
import { OperatorError } from '../../src/shared/errors.ts';
import { recordingLog } from '../support/recording-log.ts';
import { configure, scratch } from './helpers.ts';

function fromFile(text) {
  const path = scratch({ torrc: text, empty: '' });
  return { path, configuration: new Configuration({ torrc: { path: path('torrc') } }, recordingLog()) };
}

test('options read back as tor gives them', () => {
  const configuration = configure('HiddenServiceDir /a\nHiddenServicePort 80\nSocksPort 1\n__SocksPort 2');
  expect(configuration.get('bandwidthrate')).toEqual([{ name: 'BandwidthRate', value: '1073741824' }]);
  expect(configuration.get('ORPort')).toEqual([{ name: 'ORPort' }]);
  expect(configuration.get('SocksPort')).toEqual([{ name: 'SocksPort', value: '1' }]);
  expect(configuration.get('HiddenServiceOptions').map(({ value }) => value)).toEqual(['/a', '80']);
  expect(configuration.get('Nothing')).toBeUndefined();
  expect(optionNamesAndTypes()).toEqual(expect.arrayContaining(['BandwidthRate DataSize', 'ORPort Dependent']));
});

test('a controller replaces lists, clears options and restores defaults', async () => {
  const configuration = configure('Log info\nSocksTimeout 5\nShutdownWaitLength 5');
  const events = [];
  configuration.changed.on((lines) => events.push(lines));
  const logs = [
    { name: 'Log', value: 'err' },
    { name: 'Log', value: 'warn' },
  ];
  await configuration.set([...logs, { name: 'socksTimeout' }], 'clear');
  await configuration.set([{ name: 'ShutdownWaitLength' }], 'default');
  expect(configuration.options.current).toMatchObject({
    Log: ['err', 'warn'],
    SocksTimeout: 0,
    ShutdownWaitLength: 30,
  });
  expect(events).toEqual([
    [...logs, { name: 'SocksTimeout', value: '0' }],
    [{ name: 'ShutdownWaitLength', value: '30' }],
  ]);
});

test.each([
  ['syntax', 'Nothing', '1'],
  ['syntax', 'NumCPUs', 'many'],
  ['check', 'Nickname', 'a b'],
  ['transition', 'DataDirectory', '/elsewhere'],
  ['apply', 'SocksPort', '1'],
])('a change that fails at %s changes nothing', async (stage, name, value) => {
  const configuration = configure('ContactInfo before');
  configuration.prepareWith(() => Promise.reject(new OperatorError('no port')));
  const change = configuration.set(
    [
      { name: 'ContactInfo', value: 'after' },
      { name, value },
    ],
    'clear',
  );
  await expect(change).rejects.toMatchObject({ stage });
  expect([configuration.text(), configuration.options.current.ContactInfo]).toEqual(['ContactInfo before\n', 'before']);
});

test('changes made at once are made in turn', async () => {
  const configuration = configure('');
  configuration.prepareWith(() => new Promise(setImmediate));
  await Promise.all(['NumCPUs', 'ConnLimit'].map((name) => configuration.set([{ name, value: '7' }], 'clear')));
  expect(configuration.text()).toBe('ConnLimit 7\nNumCPUs 7\n');
});

test('loaded text lasts until the file is read again, and a bad file changes nothing', async () => {
  const { path, configuration } = fromFile('NumCPUs 1');
  await configuration.load('ConnLimit 2');
  expect(configuration.text()).toBe('ConnLimit 2\n');
  await configuration.reload();
  writeFileSync(path('torrc'), 'NumCPUs x');
  await expect(configuration.reload()).rejects.toThrow('line 1: NumCPUs');
  expect(configuration.text()).toBe('NumCPUs 1\n');
});

test("saving keeps the operator's file, and a value stays one line", async () => {
  const { path, configuration } = fromFile('# Mine\nNumCPUs 1');
  await configuration.set([{ name: 'ContactInfo', value: 'a\nExitRelay 1' }], 'clear');
  configuration.save(false);
  configuration.save(false);
  expect(readFileSync(path('torrc.orig.1'), 'utf8')).toBe('# Mine\nNumCPUs 1');
  await configuration.reload();
  expect(configuration.options.current).toMatchObject({ ContactInfo: 'a\nExitRelay 1', ExitRelay: 'auto', NumCPUs: 1 });
});

test('a file with %include is saved only by force', () => {
  const { path, configuration } = fromFile((at) => `%include ${at('empty')}`);
  expect(() => configuration.save(false)).toThrow('%include');
  configuration.save(true);
  expect(readFileSync(path('torrc'), 'utf8')).not.toContain('%include');
});

test('a hash admits only its password, and has a fresh salt', () => {
  const hashes = [0, 1].map(() => hashPassword(Buffer.from('sesame')));
  expect(hashes[0]).not.toBe(hashes[1]);
  expect(['sesame', 'Sesame', ''].map((word) => isPasswordOf(hashes[0], Buffer.from(word)))).toEqual([
    true,
    false,
    false,
  ]);
});

test('the lines of a list of relays add up, and a controller replaces them all', async () => {
  const configuration = configure('ExcludeExitNodes a,b\nStrictNodes 1\nExcludeExitNodes c');
  const excluded = () =>
    ['a', 'b', 'c', 'd'].filter((nickname) =>
      configuration.options.current.ExcludeExitNodes.has({ rsaId: Buffer.alloc(20), nickname, orPorts: [] }),
    );
  expect(excluded()).toEqual(['a', 'b', 'c']);
  await configuration.set(
    ['b', 'd'].map((value) => ({ name: 'ExcludeExitNodes', value })),
    'clear',
  );
  expect(excluded()).toEqual(['b', 'd']);
});
