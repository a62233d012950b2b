import { createHash } from 'node:crypto';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { GeoIp } from '../../src/main/runtime/geoip.ts';
import { relayWorld, scratchDirectory } from './relay-world.ts';

const IPV4 = '# A comment\n16777216,16777471,AU\r\n16777472,16777727,CN\nnonsense\n5,9,FR\n4294967040,4294967295,ZW';
const IPV6 = '2001:db8::,2001:db8:0:ffff:ffff:ffff:ffff:ffff,DE\n2001:db8:2:0:1::,2001:db8:2:0:ffff::,NL\n';

test('GeoIP finds the edges of each range, and skips lines that make no sense', async () => {
  const folder = scratchDirectory();
  writeFileSync(join(folder, '4'), IPV4);
  writeFileSync(join(folder, '6'), IPV6);
  const world = relayWorld(`GeoIPFile ${folder}/4\nGeoIPv6File ${folder}/6`);
  const geoip = new GeoIp(world);
  expect(geoip.digest(4)).toBeUndefined();
  await geoip.load();
  const expected = {
    '0.0.0.6': '??',
    '1.0.0.0': 'au',
    '1.0.0.255': 'au',
    '::ffff:1.0.1.0': 'cn',
    '1.0.2.0': '??',
    '255.255.255.255': 'zw',
    '::1': '??',
    '2001:db8:0:ffff::1': 'de',
    '2001:db8:1::': '??',
    '2001:db8:2:0:2::': 'nl',
    '2001:db8:2:1::': '??',
  };
  expect(Object.fromEntries(Object.keys(expected).map((ip) => [ip, geoip.country(ip)]))).toEqual(expected);
  expect(geoip.digest(4)).toBe(createHash('sha1').update(IPV4).digest('hex').toUpperCase());
  expect(world.logged(/Skipped 2 malformed or unsorted lines/)).toHaveLength(1);

  world.reload({ GeoIPFile: join(folder, 'absent') });
  await geoip.load();
  expect([geoip.country('1.0.0.0'), geoip.country('2001:db8::1')]).toEqual(['??', 'de']);
  expect(world.logged(/Failed to open GEOIP file/)).toHaveLength(1);
});

test.skipIf(!existsSync('/usr/share/tor/geoip'))("GeoIP agrees with a sample of tor-geoipdb's lines", async () => {
  const world = relayWorld();
  const geoip = new GeoIp(world);
  await geoip.load();
  const sample = (name) =>
    readFileSync(`/usr/share/tor/${name}`, 'latin1')
      .split('\n')
      .filter((line, at) => at % 997 === 0 && /^[\da-f]/.test(line))
      .map((line) => line.toLowerCase().split(','));
  const dotted = (number) => [24, 16, 8, 0].map((shift) => (number >>> shift) & 255).join('.');
  const wholeSubnets = sample('geoip6').filter(([first, last]) => first.endsWith('::') && /(:ffff){4}$/.test(last));
  const ranges = [...sample('geoip').map(([a, b, country]) => [dotted(a), dotted(b), country]), ...wholeSubnets];
  expect(ranges.length).toBeGreaterThan(500);
  expect(ranges.filter(([a, b, country]) => geoip.country(a) !== country || geoip.country(b) !== country)).toEqual([]);
  expect(world.log.lines).toEqual([]);
});
