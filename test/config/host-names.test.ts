import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { Configuration } from '../../src/main/operator/torrc/configuration.ts';
import { recordingLog } from '../support/recording-log.ts';
import { scratch } from './helpers.ts';

async function open(text) {
  const hosts = { 'both.test': ['2001:db8::1', '192.0.2.1', '192.0.2.2'], 'six.test': ['::1'], own: ['127.0.0.5'] };
  const asked = [];
  const lookUp = async (name) => {
    asked.push(name);
    if (!hosts[name]) throw Object.assign(new Error('getaddrinfo'), { code: 'ENOTFOUND' });
    return hosts[name].map((address) => ({ address }));
  };
  const path = scratch({ torrc: text })('torrc');
  const configuration = await Configuration.open({ torrc: { path } }, recordingLog(), lookUp);
  return { configuration, options: configuration.options, hosts, asked, path };
}

test('a name stands for its first IPv4 address, or else its first IPv6 one, and is asked for once', async () => {
  const { options, asked } = await open('ORPort both.test:443 NoListen\nORPort both.test:9001\nDNSPort six.test:auto');
  expect([...options.current.ORPort, ...options.current.DNSPort]).toMatchObject([
    { host: '192.0.2.1', port: 443, explicitHost: true, flags: new Set(['NoListen']) },
    { host: '192.0.2.1', port: 9001 },
    { host: '::1', port: 'auto' },
  ]);
  expect(asked).toEqual(['both.test', 'six.test']);
});

test("a service's target may be a name, with or without a port", async () => {
  const ports = ['80 both.test', '81 six.test', '82 own:8080', '83 unix:80'].map((port) => `HiddenServicePort ${port}`);
  const { options } = await open(['HiddenServiceDir /nowhere', ...ports].join('\n'));
  expect(options.current.HiddenServiceOptions[0].HiddenServicePort.map(({ target }) => target)).toEqual([
    { host: '192.0.2.1', port: 80 },
    { host: '::1', port: 81 },
    { host: '127.0.0.5', port: 8080 },
    { path: '80' },
  ]);
});

test('nothing else is looked up', async () => {
  const lines = ['SocksPort localhost:9050', 'SocksPort unix:9', 'ControlSocket own:1', 'ContactInfo own:1'];
  expect((await open(lines.join('\n'))).asked).toEqual([]);
});

test('the address is checked as if it had been written', async () => {
  await expect(open('ORPort six.test:443 IPv4Only')).rejects.toThrow('::1 is of the family that the flag rules out');
  expect((await open('ControlPort both.test:9051')).options.current.ControlPort).toEqual([]);
  await expect(open('\nSocksPort gone.test:1')).rejects.toThrow(
    'line 2: SocksPort: cannot look up "gone.test": there is no',
  );
});

test('the name is what is shown and saved, and a reload looks it up again', async () => {
  const { configuration, options, hosts, path } = await open('SocksPort own:9050');
  configuration.save(false);
  expect(readFileSync(path, 'utf8')).toContain('SocksPort own:9050');
  expect(configuration.get('SocksPort')).toMatchObject([{ value: 'own:9050' }]);
  hosts.own = ['127.0.0.6'];
  await configuration.reload();
  expect(options.current.SocksPort[0].host).toBe('127.0.0.6');
});

test('while a name fails, a reload changes nothing, and other options can still be set', async () => {
  const { configuration, options, hosts, path } = await open('SocksPort own:9050');
  hosts.own = undefined;
  writeFileSync(path, 'SocksPort own:9051');
  await expect(configuration.reload()).rejects.toThrow('cannot look up "own"');
  await configuration.set([{ name: 'DNSPort', value: 'six.test:53' }], 'clear');
  expect(options.current).toMatchObject({ SocksPort: [{ host: '127.0.0.5', port: 9050 }], DNSPort: [{ host: '::1' }] });
});

test.each([
  'SocksPort a.onion:9050',
  'Socks5Proxy a.ONION:1080',
  'TCPProxy haproxy www.a.onion.:1',
  'ClientTransportPlugin a socks5 a.onion:1',
  'HiddenServiceDir /a\nHiddenServicePort 80 a.onion:80',
])('%j is refused with no look-up', async (text) => {
  const asked = [];
  const lookUp = async (name) => asked.push(name) && [{ address: '127.0.0.1' }];
  const torrc = { name: 'torrc', bytes: Buffer.from(text) };
  await expect(Configuration.open({ torrc }, recordingLog(), lookUp)).rejects.toThrow('.onion address cannot be used');
  expect(asked).toEqual([]);
});
