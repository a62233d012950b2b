import { describe, expect, test } from 'vitest';
import { AddressMap } from '../../src/main/client/streams/address-map.ts';
import { Account } from '../../src/main/runtime/memory.ts';
import { pathWorld } from './path-world.ts';

function addressMap(torrc = '') {
  const deps = { ...pathWorld({ relays: [], torrc }), account: new Account(() => {}) };
  return { ...deps, map: new AddressMap(deps) };
}

describe('the address map', () => {
  test.each([
    ['MapAddress A.example b.example\nMapAddress b.example 192.0.2.1', 'a.example', '192.0.2.1'],
    ['MapAddress *.a.example *.b.example', 'www.a.example', 'www.b.example'],
    ['MapAddress *.a.example *.b.example', 'a.example', 'b.example'],
    ['MapAddress *.a.example *.b.example', 'nota.example', 'nota.example'],
    ['MapAddress .a.example www.a.example', 'x.y.a.example', 'www.a.example'],
    ['MapAddress *.example one\nMapAddress *.a.example two', 'x.a.example', 'two'],
    ['MapAddress *.example *.example.relay.exit', 'a.example', 'a.example.relay.exit'],
    ['MapAddress a b\nMapAddress b a', 'a', 'a'],
  ])('%j sends %s to %s', (torrc, from, to) => {
    expect(addressMap(torrc).map.rewrite(from)).toBe(to);
  });

  test('makes up one address for each name, inside the range', () => {
    const { map } = addressMap('AutomapHostsOnResolve 1\nVirtualAddrNetworkIPv4 10.192.0.0/12');
    expect(['x.onion', 'example.com'].map((name) => map.wantsAutomap(name))).toEqual([true, false]);
    const [four, six] = [map.automap('x.onion', 'ipv4'), map.automap('x.onion', 'ipv6')];
    expect(four).toMatch(/^10\.(19[2-9]|20[0-7])\./);
    expect(six).toMatch(/^fe[89ab]/);
    expect([map.automap('x.onion', 'ipv4'), map.rewrite(four), map.nameOf(six)]).toEqual([four, 'x.onion', 'x.onion']);
  });

  test('forgets the least recently used names of whoever has too many, and gives the memory back', () => {
    const { map, account } = addressMap();
    const [used, unused] = ['used', 'unused'].map((name) => map.automap(name, 'ipv4'));
    const others = map.automap('other', 'ipv4', 'automap', ['192.0.2.1', 'port 1']);
    for (let count = 0; count < 20_000; count++) {
      map.automap(`name${count}`, 'ipv4');
      if (count % 1000 === 0) map.rewrite(used);
    }
    expect([map.mappings.length, map.nameOf(used), map.nameOf(unused)]).toEqual([20_000, 'used', undefined]);
    expect(map.nameOf(others)).toBe('other');
    map.close();
    expect(account.bytes).toBe(0);
  });

  test("takes a controller's mappings", () => {
    const { map } = addressMap();
    expect(map.rewrite(map.map('0.0.0.0', 'example.com'))).toBe('example.com');
    expect(map.map('.', 'example.com')).toMatch(/^[a-z2-7]{16}\.virtual$/);
    map.map('a.example', 'b.example');
    expect(map.rewrite('a.example')).toBe('b.example');
    map.map('a.example', 'a.example');
    expect(map.rewrite('a.example')).toBe('a.example');
    expect(() => map.map('a', 'b\r\n250 OK')).toThrow(/not a host name/);
  });

  test('does not let a tracked exit override MapAddress', () => {
    const { map } = addressMap('TrackHostExits .\nMapAddress *.example.com proxy.example');
    map.trackExit('www.example.com', 'AB');
    expect(map.rewrite('www.example.com')).toBe('proxy.example');
  });

  test('keeps a tracked host with its exit for a while', () => {
    const { map, clock } = addressMap('TrackHostExits .example.com\nTrackHostExitsExpire 60');
    for (const host of ['www.example.com', 'example.org']) map.trackExit(host, 'AB');
    expect(['www.example.com', 'example.org'].map((host) => map.rewrite(host))).toEqual([
      'www.example.com.$ab.exit',
      'example.org',
    ]);
    clock.advance(60_000);
    expect(map.rewrite('www.example.com')).toBe('www.example.com');
  });
});
