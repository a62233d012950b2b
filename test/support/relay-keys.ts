import { mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { RelayKeys } from '../../src/main/relay/keys/relay-keys.ts';
import { NetworkParams } from '../../src/main/runtime/params.ts';
import { parseOptions } from '../../src/shared/options/parse.ts';
import { Variable } from '../../src/shared/util/signal.ts';
import { recordingLog } from './recording-log.ts';
import { VirtualClock } from './virtual-clock.ts';

/** An empty DataDirectory for the current test, and what `RelayKeys` needs around it. */
export function keySite(wallMs = undefined) {
  const dataDirectory = mkdtempSync(join(tmpdir(), 'ramson-keys-'));
  const keyDirectory = join(dataDirectory, 'keys');
  const clock = new VirtualClock(wallMs);
  const options = new Variable(parseOptions('ORPort 9001\nNickname test'));
  const [log, params, state] = [recordingLog(clock), new NetworkParams(), new Map()];
  const deps = { dataDirectory, keyDirectory, clock, options, log, params, state };
  onTestFinished(() => rmSync(dataDirectory, { recursive: true }));
  const path = (name) => join(keyDirectory, name);
  return {
    ...deps,
    path,
    files: () => Object.fromEntries(readdirSync(keyDirectory).map((name) => [name, readFileSync(path(name), 'hex')])),
    configure: (changes = {}) => options.set({ ...options.current, ...changes }),
    commandContext: () => ({ ...deps, options: options.current, nowMs: clock.wallMs() }),
    async open() {
      const keys = await RelayKeys.open(deps);
      onTestFinished(() => keys.close());
      return keys;
    },
  };
}
