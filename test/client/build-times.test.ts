import { describe, expect, test } from 'vitest';
import { BuildTimes } from '../../src/main/client/circuits/build-times.ts';
import { fakeState, pathWorld } from './path-world.ts';

function learned(given) {
  const world = pathWorld({ relays: [], ...given });
  const times = new BuildTimes(world);
  const samples = Array.from({ length: 1000 }, () => 300 / (1 - world.random()) ** (1 / 2.5));
  for (const ms of samples) times.addSample(ms);
  return { ...world, times, samples };
}

describe('build time-outs', () => {
  test('are a minute until a hundred circuits have been timed', () => {
    const times = new BuildTimes(pathWorld({ relays: [] }));
    for (let count = 0; count < 99; count++) times.addSample(200 + count);
    expect([times.needsSamples, times.timeoutMs(3)]).toEqual([true, 60_000]);
    times.addSample(250);
    expect(times.needsSamples).toBe(false);
    expect(times.timeoutMs(3)).toBeLessThan(300);
  });

  test('let about 80% of circuits through, and grow with the length', () => {
    const { times, samples } = learned();
    expect(samples.filter((ms) => ms < times.timeoutMs(3)).length / samples.length).toBeCloseTo(0.8, 1);
    expect(times.timeoutMs(4) / times.timeoutMs(3)).toBeCloseTo(10 / 6);
    expect(times.closeMs(3)).toBe(60_000);
  });

  test("survive a restart in tor's histogram", () => {
    const { times, state } = learned();
    state.beforeSave.emit();
    const counts = state.getAll('CircuitBuildTimeBin').map((line) => Number(/^\d*5 (\d+)$/.exec(line)[1]));
    expect([String(counts.reduce((a, b) => a + b))]).toEqual(state.getAll('TotalBuildTimes'));
    const restarted = new BuildTimes(pathWorld({ relays: [], state }));
    expect(restarted.timeoutMs(3) / times.timeoutMs(3)).toBeCloseTo(1, 1);
  });

  test('a damaged histogram gives no more than a thousand samples', () => {
    const state = fakeState({ CircuitBuildTimeBin: ['0 5', 'x', '15 99999999999'] });
    const times = new BuildTimes(pathWorld({ relays: [], state }));
    expect([times.sampleCount, times.timeoutMs(3)]).toEqual([1000, 15]);
  });

  test('start afresh when nearly everything times out, and then double', () => {
    const { times } = learned();
    const afterTimeouts = () => {
      for (let count = 0; count < 18; count++) times.addOutcome(true);
      return times.timeoutMs(3);
    };
    expect([afterTimeouts(), afterTimeouts()]).toEqual([60_000, 120_000]);
    for (let count = 0; count < 100; count++) times.addSample(200 + count);
    expect(times.closeMs(3)).toBe(60_000);
  });

  test('are fixed when learning is off', () => {
    const { times } = learned({ torrc: 'LearnCircuitBuildTimeout 0\nCircuitBuildTimeout 20' });
    expect([times.timeoutMs(3), times.needsSamples]).toEqual([20_000, false]);
  });
});
