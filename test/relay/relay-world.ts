import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { Memory } from '../../src/main/runtime/memory.ts';
import { NetworkParams } from '../../src/main/runtime/params.ts';
import { StateFile } from '../../src/main/runtime/state-file.ts';
import { parseOptions } from '../../src/shared/options/parse.ts';
import { Variable } from '../../src/shared/util/signal.ts';
import { recordingLog } from '../support/recording-log.ts';
import { seededRandom } from '../support/seeded.ts';
import { VirtualClock } from '../support/virtual-clock.ts';

/** What most parts of a relay depend on, on virtual time. */
export function relayWorld(torrc = '', clock = new VirtualClock()) {
  const log = recordingLog(clock);
  const options = new Variable(parseOptions(torrc));
  const params = new NetworkParams();
  return {
    clock,
    log,
    options,
    params,
    memory: new Memory(clock, log),
    random: seededRandom(1),
    reserve: { hasSpare: () => true },
    logged: (pattern) => log.lines.filter((line) => pattern.test(line)),
    reload: (changes) => options.set({ ...options.current, ...changes }),
    vote: (values) => params.update(new Map(Object.entries(values))),
  };
}

export function scratchDirectory() {
  const directory = mkdtempSync(join(tmpdir(), 'ramson-relay-'));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  return directory;
}

/** Adds a state file. Giving the `directory` of an earlier world makes this one a restart. */
export function withState(world, directory = scratchDirectory()) {
  const state = new StateFile({ ...world, directory });
  onTestFinished(() => state.close());
  return { ...world, state, directory, dataDirectory: directory };
}
