import { expect, test } from 'vitest';
import { parseResolvConf, searchList } from '../../src/main/relay/dns/resolv-conf.ts';
import { formatEndpoint } from '../../src/shared/policy/address.ts';
import { exitUsing } from './dns-world.ts';

test.each([
  ['192.0.2.1 # first', '192.0.2.1:53'],
  ['\t 192.0.2.1;first', '192.0.2.1:53'],
  ['192.0.2.1 192.0.2.2', '192.0.2.1:53'],
  ['192.0.2.2:5353', '192.0.2.2:5353'],
  ['127.1', '127.0.0.1:53'],
  ['0x7f.0.0.010', '127.0.0.8:53'],
  ['0.0.0.0', '0.0.0.0:53'],
  ['::1', '[::1]:53'],
  ['2001:DB8:0::53', '[2001:db8::53]:53'],
  ['[::1]', '[::1]:53'],
  ['[::1]:54\r', '[::1]:54'],
  ['fe80::1%eth0.7', '[fe80::1%eth0.7]:53'],
  ['[fe80::1%2]:54', '[fe80::1%2]:54'],
])('nameserver %j is %s', (value, expected) => {
  expect(parseResolvConf(`nameserver ${value}`).nameservers.map(formatEndpoint)).toEqual([expected]);
});

test.each(['dns.test', '192.0.2.3:0', '192.0.2.3:65536', '192.0.2.256', '192.0.2.1%eth0', '[::1', ''])(
  'nameserver %j is unusable',
  (value) => {
    expect(parseResolvConf(`nameserver ${value}\n`)).toMatchObject({ nameservers: [], unusable: [value] });
  },
);

test('comments, repeats and unknown lines count for nothing, and a ninth nameserver is reported', () => {
  const servers = [1, 1, 2, 3, 4, 5, 6, 7, 8, 9].map((last) => `nameserver 192.0.2.${last}`);
  const others = ['#nameserver ::2', '; nameserver ::3', 'sortlist 192.0.2.0/255.255.255.0', 'lookup file bind', ''];
  const { nameservers, unusable } = parseResolvConf([...others, ...servers].join('\n'));
  expect([nameservers.length, unusable]).toEqual([8, ['192.0.2.9']]);
});

test.each([
  ['search a.test b.test.', 'www', 'www.a.test www.b.test www'],
  ['search a.test', 'www.x', 'www.x www.x.a.test'],
  ['search a.test', 'www.', 'www.'],
  ['search a.test\ndomain b.test c.test', 'www', 'www.b.test www'],
  ['domain b.test\nsearch a b c d e f g', 'w', 'w.a w.b w.c w.d w.e w.f w.g w'],
  ['', 'www', 'www.own.test www'],
  ['search .', 'www', 'www'],
  ['search a.test\noptions ndots:0', 'www', 'www www.a.test'],
  ['search a.test\noptions ndots:1 edns0\noptions rotate ndots:2 timeout:1 # ndots:0', 'w.x', 'w.x.a.test w.x'],
  ['search a.test\noptions no-tld-query trust-ad', 'www', 'www.a.test'],
])('with %j, %s is tried as %s', (text, name, expected) => {
  expect(searchList(name, parseResolvConf(text, 'host.own.test')).join(' ')).toBe(expected);
});

test('a file with no nameserver line means the local one, and is not broken', () => {
  const strict = 'ServerDNSAllowBrokenConfig 0';
  expect(exitUsing('options edns0\n', strict).resolver.nameservers.servers).toMatchObject([{ name: '127.0.0.1:53' }]);
  expect(() => exitUsing('nameserver dns.test\n', strict)).toThrow(/names no usable nameserver/);
});

test.each([
  ['a byte-order mark', (text) => `\ufeff${text}`],
  ['UTF-16', (text) => Buffer.from(`\ufeff${text}`, 'utf16le')],
  ['carriage returns', (text) => text.replaceAll('\n', '\r')],
])('a file saved with %s loses no nameserver', (_, save) => {
  const { nameservers } = exitUsing(save('nameserver 127.0.0.2\nnameserver ::1\n')).resolver;
  expect(nameservers.servers.map(({ name }) => name)).toEqual(['127.0.0.2:53', '[::1]:53']);
});
