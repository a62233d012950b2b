import { beforeAll, expect, test } from 'vitest';
import { describeInNamespaces, runConfined } from '../support/namespaces.ts';

describeInNamespaces([], 'dialling from a host with 100 source ports', () => {
  const seen = {};
  beforeAll(async () => {
    Object.assign(seen, await runConfined(new URL('sources-scenario.js', import.meta.url)));
  });

  test.each([
    ['shared', '192.0.2.2'],
    ['shared6', '2001:db8::2'],
  ])('300 streams to 6 hosts all connect from an OutboundBindAddress (%s)', (name, source) => {
    expect(seen[name]).toEqual({ outcomes: { [`hello ${source}`]: 300 }, exhaustions: 0, warnings: [] });
  });

  test.each(['exhausted', 'exhausted6'])('110 streams to one host exhaust the ports (%s)', (name) => {
    expect(seen[name]).toMatchObject({
      outcomes: { EADDRNOTAVAIL: 10 },
      exhaustions: 10,
      warnings: [expect.stringContaining('run out of source ports')],
    });
  });

  test.each([
    ['lostSource', 'OutboundBindAddress is not on this host'],
    ['lostSource6', 'OutboundBindAddress is not on this host'],
    ['lostIpv6', 'no IPv6 address'],
  ])('a lost address is named, and is not exhaustion (%s)', (name, warning) => {
    expect(seen[name]).toEqual({
      outcomes: { EADDRNOTAVAIL: 5 },
      exhaustions: 0,
      warnings: [expect.stringContaining(warning)],
    });
  });
});
