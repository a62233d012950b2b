import { expect, test } from 'vitest';
import { ReadPacer } from '../../src/main/link/read-pacer.ts';
import { createCore } from '../../src/main/node/core.ts';
import { loadNative } from '../../src/shared/native/load.ts';
import { parseOptions } from '../../src/shared/options/parse.ts';
import { Variable } from '../../src/shared/util/signal.ts';
import { recordingLog } from '../support/recording-log.ts';
import { VirtualClock } from '../support/virtual-clock.ts';

/** A source on which `run` has `links` take turns at arriving, four times a millisecond. */
function setUp(torrc = '') {
  const clock = new VirtualClock();
  const options = new Variable(parseOptions(`ORPort 1\n${torrc}`));
  const { scheduler } = createCore({ options, clock, log: recordingLog(), native: loadNative(), transports: {} });
  const pacer = new ReadPacer(clock, scheduler);
  const source = {
    isWaking: true,
    fullTurns: 0,
    arrived: [],
    waits: [],
    polls: 0,
    poll() {
      source.polls++;
      for (const { link, atMs } of source.arrived.splice(0)) {
        pacer.noteRead(link);
        source.waits.push(clock.monotonicMs() - atMs);
      }
      return source.fullTurns > 0 && source.fullTurns-- > 0;
    },
    setWaking: (isWaking) => Object.assign(source, { isWaking }),
  };
  const run = (linkCount, ms) => {
    const links = Array.from({ length: linkCount }, () => ({ readWindow: 0 }));
    Object.assign(source, { polls: 0, waits: [] });
    for (let step = 0; step < 4 * ms; step++) {
      source.arrived.push({ link: links[step % linkCount], atMs: clock.monotonicMs() });
      if (source.isWaking) pacer.serve(source);
      clock.advance(0.25);
    }
    return { polls: source.polls, longestWait: Math.max(...source.waits) };
  };
  return { clock, source, run };
}

test('a few links are read at once, however busy they are', () => {
  expect(setUp().run(8, 200)).toEqual({ polls: 800, longestWait: 0 });
});

test('many links are read once an interval, and at once again when they have gone quiet', () => {
  const { clock, source, run } = setUp();
  run(100, 50);
  expect(run(100, 200)).toEqual({ polls: 100, longestWait: 2 });
  clock.advance(50);
  expect([source.isWaking, source.arrived]).toEqual([true, []]);
  expect(run(1, 10)).toEqual({ polls: 40, longestWait: 0 });
});

test('a link that fills its turn does not wait for the next tick', () => {
  const { source, run } = setUp();
  run(100, 50);
  source.fullTurns = 30;
  expect(run(100, 2).polls).toBe(31);
});

test('Vanilla has no interval, so nothing waits', () => {
  expect(setUp('Schedulers Vanilla').run(100, 200)).toEqual({ polls: 800, longestWait: 0 });
});
