import { describe, expect } from 'vitest';
import { HOUR_MS, MINUTE_MS } from '../../src/shared/util/time.ts';
import { clientTest } from './client-world.ts';

const SOON = 'DormantClientTimeout 10 minutes\nLearnCircuitBuildTimeout 0\n';
const dormancyTest = (name, torrc, body, stored = {}) => clientTest(name, SOON + torrc, body, { stored });
const saved = ({ state }) => {
  state.beforeSave.emit();
  return [state.get('Dormant'), state.get('MinutesSinceUserActivity')];
};
/** Whether it is dormant after each of these further waits. */
async function dormantAfter(world, ...minutes) {
  const seen = [];
  for (const wait of minutes) {
    await world.run(wait * MINUTE_MS);
    seen.push(world.dormancy.current);
  }
  return seen;
}

describe('going dormant', () => {
  dormancyTest('an unused client stops building ahead, until a request wakes it', '', async (world) => {
    expect([await dormantAfter(world, 9.5), saved(world)]).toEqual([[false], ['0', '9']]);
    expect([await dormantAfter(world, 1), saved(world)]).toEqual([[true], ['1', undefined]]);
    for (const circuit of world.circuits) circuit.close();
    await world.run(MINUTE_MS);
    expect(world.circuits).toEqual([]);
    expect((await world.socks('198.51.100.1')).code).toBe(0);
    expect([world.dormancy.current, saved(world)]).toEqual([false, ['0', undefined]]);
    expect(world.circuits.length).toBeGreaterThan(1);
  });

  dormancyTest('a connection wakes it before it says anything', '', async (world) => {
    world.dormancy.enter();
    world.accept();
    expect(world.dormancy.current).toBe(false);
  });

  dormancyTest('a connection that SocksPolicy refuses does not', 'SocksPolicy reject *:*', async (world) => {
    world.dormancy.enter();
    world.accept();
    expect(world.dormancy.current).toBe(true);
  });

  dormancyTest('an idle stream keeps it awake', '', async (world) => {
    const { stream } = await world.open();
    expect(await dormantAfter(world, 15)).toEqual([false]);
    stream.destroy();
    expect(await dormantAfter(world, 8, 3)).toEqual([false, true]);
  });

  dormancyTest('or only its data does', 'DormantTimeoutDisabledByIdleStreams 0', async (world) => {
    const { stream } = await world.open();
    await world.run(6 * MINUTE_MS);
    stream.write('a');
    expect(await dormantAfter(world, 9, 3)).toEqual([false, true]);
    stream.write('b');
    expect(await dormantAfter(world, 0.05)).toEqual([false]);
  });

  dormancyTest('a controller overrules an idle stream and the options', 'DormantTimeoutEnabled 0', async (world) => {
    expect(await dormantAfter(world, 11)).toEqual([false]);
    const { stream } = await world.open();
    stream.write('a');
    await world.run(100);
    world.dormancy.enter();
    expect(await dormantAfter(world, 0.1)).toEqual([true]);
    stream.destroy();
    expect(await dormantAfter(world, 2)).toEqual([true]);
  });

  dormancyTest('a new onion service wakes it, and keeps it awake', '', async (world) => {
    world.dormancy.enter();
    world.services.size = 1;
    world.services.added.emit();
    world.dormancy.enter();
    expect(await dormantAfter(world, 0, 11)).toEqual([false, false]);
  });

  dormancyTest('a jump of the clock is not idle time', '', async (world) => {
    const { wallMs } = world.clock;
    world.clock.wallMs = () => wallMs.call(world.clock) + HOUR_MS;
    expect(await dormantAfter(world, 2)).toEqual([false]);
  });

  dormancyTest('after an hour unused it is idle, though awake', 'DormantTimeoutEnabled 0', async (world) => {
    await world.run(59 * MINUTE_MS);
    expect(world.dormancy.isIdle).toBe(false);
    await world.run(2 * MINUTE_MS);
    expect([world.dormancy.isIdle, world.dormancy.current]).toEqual([true, false]);
  });
});

describe('starting', () => {
  const CASES = [
    ['', {}, false],
    ['', { Dormant: '1' }, true],
    ['', { Dormant: '0', MinutesSinceUserActivity: '9' }, false],
    ['', { Dormant: '0', MinutesSinceUserActivity: '10' }, true],
    ['', { Dormant: 'x', MinutesSinceUserActivity: '-' }, false],
    ['DormantOnFirstStartup 1', {}, true],
    ['DormantOnFirstStartup 1', { Dormant: 'auto' }, true],
    ['DormantOnFirstStartup 1', { Dormant: '0' }, false],
    ['DormantCanceledByStartup 1', { Dormant: '1' }, false],
    ['DormantCanceledByStartup 1', { Dormant: '0', MinutesSinceUserActivity: '10' }, false],
    ['DormantTimeoutEnabled 0', { Dormant: '1' }, false],
    ['ORPort 9001', { Dormant: '1' }, false],
  ];
  for (const [torrc, stored, isDormant] of CASES) {
    const check = async (world) => {
      await world.run(1000);
      expect([world.dormancy.current, [...world.core.channels.all].length === 0]).toEqual([isDormant, isDormant]);
    };
    dormancyTest(`with "${torrc}" and ${JSON.stringify(stored)}`, torrc, check, stored);
  }
});
