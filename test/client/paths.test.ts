import { describe, expect, test } from 'vitest';
import { parseEach } from '../../src/shared/documents/batch.ts';
import { parseConsensus } from '../../src/shared/documents/consensus.ts';
import { parseMicrodescriptor } from '../../src/shared/documents/microdescriptor.ts';
import { RelayTable } from '../../src/shared/documents/relay-table.ts';
import { parseSummary } from '../../src/shared/policy/port-summary.ts';
import { describeWithOutsideData, readOutside } from '../support/outside-data.ts';
import { fakeRelay, fakeRelays, pathWorld, USUAL_FLAGS, WEB } from './path-world.ts';

const EXIT = { purpose: 'general', need: WEB };
const draw = (world, request, count = 300) => Array.from({ length: count }, () => world.selector.choose(request).hops);
const namesAt = (paths, index) => new Set(paths.map((hops) => hops.at(index).nickname));

/** Written apart from the product's own tests of a path, so that the two can disagree. */
function brokenRule([guard, middle, exit]) {
  const subnet = ({ host }) => (host.includes(':') ? host.split(':', 2) : host.split('.', 2)).join();
  const names = (a, b) => a.family.includes(`$${b.fingerprint}`) || a.family.includes(b.nickname.toLowerCase());
  for (const [a, b] of [
    [guard, middle],
    [middle, exit],
    [exit, guard],
  ]) {
    if (!['Running', 'Valid', 'Fast'].every(a.hasFlag)) return 'flags';
    if (a.orPorts.some((one) => b.orPorts.some((other) => subnet(one) === subnet(other)))) return 'subnet';
    if ((names(a, b) && names(b, a)) || a.familyIds.some((id) => b.familyIds.includes(id))) return 'family';
  }
  const { accept, ranges } = exit.exitPorts;
  if (ranges.some(({ minPort, maxPort }) => minPort <= 443 && 443 <= maxPort) !== accept) return 'exit policy';
  if (exit.hasFlag('BadExit')) return 'bad exit';
  return guard.hasFlag('Guard') ? undefined : 'guard';
}

/** How far the observed use of a position is from its weights: half the sum of the differences, over 20 slices. */
function distanceFromWeights(world, paths, index, isEligible) {
  const weightOf = (relay) => {
    const isExit = relay.hasFlag('Exit') && !relay.hasFlag('BadExit');
    const kind = relay.hasFlag('Guard') ? (isExit ? 'd' : 'g') : isExit ? 'e' : 'm';
    return relay.weight * world.directory.consensus.bandwidthWeights.get(`W${'gme'[index]}${kind}`);
  };
  const ranked = world.relays.filter(isEligible).sort((a, b) => weightOf(a) - weightOf(b));
  const total = ranked.reduce((sum, relay) => sum + weightOf(relay), 0);
  const excess = new Array(20).fill(0);
  const sliceOf = new Map(ranked.map((relay, rank) => [relay, Math.floor((20 * rank) / ranked.length)]));
  for (const relay of ranked) excess[sliceOf.get(relay)] -= weightOf(relay) / total;
  for (const hops of paths) excess[sliceOf.get(hops[index])] += 1 / paths.length;
  return excess.reduce((sum, one) => sum + Math.abs(one), 0) / 2;
}

function expectSoundPaths(world, count, tolerance) {
  const paths = draw(world, EXIT, count);
  expect(new Set(paths.map(brokenRule))).toEqual(new Set([undefined]));
  const isFast = (relay) => relay.hasFlag('Fast');
  const eligible = [
    (relay) => isFast(relay) && relay.hasFlag('Guard'),
    isFast,
    (relay) => isFast(relay) && world.selector.isGoodExit(relay, WEB),
  ];
  for (const index of [0, 1, 2]) {
    expect(distanceFromWeights(world, paths, index, eligible[index])).toBeLessThan(tolerance);
  }
}

describeWithOutsideData('on the consensus of 19 November 2022', () => {
  test('100,000 paths break no rule and follow the weights', () => {
    const full = parseConsensus(readOutside('netdocs/consensus-2022-11-19.txt'));
    const micro = new RelayTable(parseConsensus(readOutside('netdocs/consensus-microdesc-2022-11-19.txt')).relays);
    const journal = parseEach(readOutside('netdocs/microdescs-2022-journal.txt'), 'onion-key', parseMicrodescriptor);
    const families = new Map(
      journal.documents.map(({ document }) => [document.digest.toString('hex'), document.family]),
    );
    const table = new RelayTable(full.relays);
    const relays = table.entries().map(({ rsaId, nickname, orPorts, flags, bandwidth }, index) => {
      const at = micro.indexOf(rsaId);
      const family = (at >= 0 && families.get(micro.digest(at).toString('hex'))) || [];
      const published = { weight: bandwidth, exitPorts: table.exitPorts(index), protocols: table.protocols(index) };
      return fakeRelay(index, { rsaId, nickname, orPorts, flags, family, ...published });
    });
    expect(relays).toHaveLength(6088);
    expect(relays.filter(({ family }) => family.length > 0).length).toBeGreaterThan(500);
    const weights = full.bandwidthWeights;
    expectSoundPaths(pathWorld({ relays, weights, torrc: 'UseEntryGuards 0' }), 100_000, 0.01);
    const guarded = draw(pathWorld({ relays, weights }), EXIT, 2000);
    expect(new Set(guarded.map(brokenRule))).toEqual(new Set([undefined]));
    expect(namesAt(guarded, 0).size).toBeLessThanOrEqual(2);
  }, 180_000);
});

describe('paths', () => {
  test('keep families and subnets apart, and follow the weights', () => {
    const relays = fakeRelays(240, (index) => ({
      orPorts: [
        { host: `20.${index % 61}.0.${index}`, port: 9001 },
        { host: `2001:${(100 + (index % 59)).toString(16)}::${index}`, port: 9001 },
      ],
      family: [`relay${(index + 120) % 240}`],
      familyIds: [`ed25519:${index % 53}`],
    }));
    const shares = { gg: 6000, gd: 0, mg: 4000, mm: 10_000, me: 1000, md: 0, ee: 9000, ed: 10_000 };
    const weights = new Map(Object.entries(shares).map(([name, share]) => [`W${name}`, share]));
    expectSoundPaths(pathWorld({ relays, weights, torrc: 'UseEntryGuards 0' }), 10_000, 0.03);
  });

  test('a family needs the word of both, or of NodeFamily', () => {
    const relays = [fakeRelay(0, { family: ['relay1'] }), fakeRelay(1), fakeRelay(2)];
    const { rules } = pathWorld({ relays, torrc: 'NodeFamily relay1,relay2' });
    expect(rules.areRelated(relays[0], relays[1])).toBe(false);
    expect(rules.areRelated(relays[1], relays[2])).toBe(true);
  });

  test('obey the node-selection options', () => {
    const torrc = `EntryNodes relay2\nMiddleNodes relay5,relay7,relay11\nExitNodes relay3,relay9,relay15,relay21
      ExcludeNodes relay7,relay9\nExcludeExitNodes {de}`;
    const paths = draw(pathWorld({ torrc, countryOf: (ip) => (ip === '20.15.0.1' ? 'de' : 'se') }), EXIT);
    expect([0, 1, 2].map((index) => [...namesAt(paths, index)].sort())).toEqual([
      ['relay2'],
      ['relay11', 'relay5'],
      ['relay21', 'relay3'],
    ]);
  });

  test('excluding a country excludes relays whose country is unknown', () => {
    expect(pathWorld({ torrc: 'ExcludeExitNodes {de}' }).selector.choose(EXIT)).toMatch(/last hop/);
  });

  test('enter only where the firewall lets us, by the preferred family', () => {
    const relays = fakeRelays(60, (index) => ({
      orPorts: [`20.${index}.0.1`, `2001:${index}::1`].map((host) => ({ host, port: index === 8 ? 443 : 9001 })),
    }));
    const world = pathWorld({ relays, torrc: 'FascistFirewall 1\nClientPreferIPv6ORPort 1' });
    expect(namesAt(draw(world, EXIT), 0)).toEqual(new Set(['relay8']));
    expect(world.rules.reachablePorts(relays[8]).map(({ host }) => host)).toEqual(['2001:8::1', '20.8.0.1']);
  });

  test('never use ourselves, a bad exit, or an exit that lacks the address family', () => {
    const changes = { 3: { flags: [...USUAL_FLAGS, 'BadExit'] }, 9: { exitPortsIpv6: parseSummary('accept 443') } };
    const relays = fakeRelays(12, (index) => changes[index] ?? {});
    const world = pathWorld({ relays, ownRsaId: () => relays[6].rsaId });
    expect(draw(world, EXIT).flat()).not.toContain(relays[6]);
    expect(namesAt(draw(world, EXIT), 2)).toEqual(new Set(['relay0', 'relay9']));
    const need = { ...WEB, host: '2001:db8::1', ipv6: true };
    expect(namesAt(draw(world, { ...EXIT, need }), 2)).toEqual(new Set(['relay9']));
  });

  test('a name goes to an exit for IPv6 alone only if IPv4 is ruled out', () => {
    const relays = fakeRelays(6, (index) => (index === 1 ? { exitPortsIpv6: parseSummary('accept 443') } : {}));
    const exits = (ipv4) => {
      const need = { port: 443, host: 'site.example', ipv4, ipv6: true };
      return namesAt(draw(pathWorld({ relays }), { ...EXIT, need }), 2);
    };
    expect([exits(true), exits(false)]).toEqual([new Set(['relay0', 'relay3']), new Set(['relay1'])]);
  });

  test('a listed relay needs neither Running nor Valid', () => {
    const relays = fakeRelays(60);
    for (const relay of relays) relay.flags = relay.flags.filter((flag) => flag !== 'Running' && flag !== 'Valid');
    expect(draw(pathWorld({ relays }), EXIT)[0]).toHaveLength(3);
  });

  test('long-lived streams get Stable relays', () => {
    const relays = fakeRelays(60, (index) => (index % 4 === 1 ? { flags: ['Fast', 'Running', 'Valid'] } : {}));
    const isStable = (relay) => relay.hasFlag('Stable');
    expect(draw(pathWorld({ relays }), EXIT).flat().every(isStable)).toBe(false);
    const stable = draw(pathWorld({ relays }), { ...EXIT, isStable: true });
    expect(stable.flat().every(isStable)).toBe(true);
  });

  test('a second conflux leg shares only the exit', () => {
    const world = pathWorld({ relays: fakeRelays(8) });
    for (const first of draw(world, EXIT, 50)) {
      const { hops } = world.selector.choose({ purpose: 'general', target: first[2], siblings: [first] });
      expect(hops.map((relay, index) => relay === first[index])).toEqual([false, false, true]);
    }
  });

  test('a self-test goes through a preferred middle if there is one, and otherwise through any', () => {
    const { selector } = pathWorld({ relays: fakeRelays(8) });
    const request = { purpose: 'testing', target: fakeRelay(999) };
    const middles = (prefersMiddle) =>
      new Set(Array.from({ length: 30 }, () => selector.choose({ ...request, prefersMiddle }).hops[1].nickname));
    expect(middles(({ nickname }) => /[56]/.test(nickname))).toEqual(new Set(['relay5', 'relay6']));
    expect(middles(() => false).size).toBeGreaterThan(2);
  });

  test('a self-test over IPv6 goes through a relay that can extend over IPv6', () => {
    const dualStack = { orPorts: ['20.7.0.1', '2001:7::1'].map((host) => ({ host, port: 1 })) };
    const world = pathWorld({ relays: fakeRelays(30, (index) => (index === 7 ? dualStack : {})) });
    const target = fakeRelay(999, { orPorts: [{ host: '2001:db8::1', port: 1 }] });
    const paths = Array.from({ length: 20 }, () => world.selector.choose({ purpose: 'testing', target }));
    expect(new Set(paths.map(({ hops }) => hops[1].nickname))).toEqual(new Set(['relay7']));
    expect(world.state.getAll('Guard')).toEqual([]);
  });
});

describe('onion circuits', () => {
  test.each([
    ['client-hsdir', 4, 5],
    ['client-intro', 4, 5],
    ['client-rend', 3, 4],
    ['service-hsdir', 4, 4],
    ['service-intro', 4, 4],
    ['service-rend', 4, 5],
  ])('%s has %i hops, or %i with a third layer', (purpose, usual, layered) => {
    expect(pathWorld().selector.choose({ purpose }).hops).toHaveLength(usual);
    const { hops } = pathWorld({ torrc: 'HSLayer2Nodes relay5\nHSLayer3Nodes relay7' }).selector.choose({ purpose });
    expect(hops).toHaveLength(layered);
    expect(hops.slice(1, 3).map(({ nickname }) => nickname)).toEqual(['relay5', 'relay7']);
  });

  test('keep to four second hops, which change within twelve days', () => {
    const world = pathWorld();
    const before = namesAt(draw(world, { purpose: 'service-rend' }), 1);
    expect(before.size).toBe(4);
    world.clock.advance(23 * 3600_000);
    expect(namesAt(draw(world, { purpose: 'client-rend' }), 1)).toEqual(before);
    world.clock.advance(12 * 86_400_000);
    expect([...namesAt(draw(world, { purpose: 'client-rend' }), 1)].filter((name) => before.has(name))).toEqual([]);
    const without = pathWorld({ torrc: 'VanguardsLiteEnabled 0' });
    expect(namesAt(draw(without, { purpose: 'service-rend' }), 1).size).toBeGreaterThan(50);
  });

  test('do not change their guard when a peer names it as the last hop', () => {
    const world = pathWorld();
    const guard = world.guards.pick('traffic');
    const paths = draw(world, { purpose: 'service-rend', target: guard });
    expect(namesAt(paths, 0)).toEqual(new Set([guard.nickname]));
    expect(paths.every((hops) => new Set(hops).size === 3)).toBe(true);
  });

  test.each(['', 'VanguardsLiteEnabled 0', 'UseEntryGuards 0', 'HSLayer3Nodes relay1,relay2,relay3,relay4'])(
    'among eight relays repeat only the guard, and never within three hops (%j)',
    (torrc) => {
      const world = pathWorld({ relays: fakeRelays(8), torrc });
      const named = ['client-hsdir', 'client-intro', 'service-hsdir', 'service-intro', 'service-rend'];
      const requests = [
        ...['stem', 'client-rend'].map((purpose) => ({ purpose })),
        ...named.flatMap((purpose) => world.relays.map((relay) => ({ purpose, target: { ...relay } }))),
      ];
      for (const hops of requests.flatMap((request) => draw(world, request, 30))) {
        const [guard, ...others] = hops.map(({ nickname }) => nickname);
        expect(new Set(others).size).toBe(others.length);
        expect(others.slice(0, 2)).not.toContain(guard);
      }
    },
  );

  test('end at an excluded relay unless StrictNodes is set', () => {
    const choose = (torrc) => pathWorld({ torrc }).selector.choose({ purpose: 'client-hsdir', target: fakeRelay(5) });
    expect(choose('ExcludeNodes relay5').hops).toHaveLength(4);
    expect(choose('ExcludeNodes relay5\nStrictNodes 1')).toMatch(/StrictNodes/);
  });
});
