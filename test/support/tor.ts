import { afterAll, beforeAll, expect } from 'vitest';
import { Lab } from '../../src/main/lab/lab.ts';
import { Network } from '../../src/main/lab/network.ts';
import { TrafficServer } from '../../src/main/lab/traffic.ts';
import { unexpectedWarnings } from '../../src/main/lab/warnings.ts';
import { describeWithTools } from './tools.ts';

export { download, startEcho, upload } from '../../src/main/lab/traffic.ts';
export { waitUntil } from '../../src/main/lab/wait.ts';

export const MIB = 2 ** 20;

export const describeWithTor = (name, suite) => describeWithTools(['tor', 'tor-gencert'], name, suite);

/** Gives a suite a `lab` and a traffic `server`, which are there once its tests run and are cleaned up after them. */
export function useLab() {
  const world = {
    /** No process in the lab has logged a warning, apart from those that match `allowed`. */
    expectNoWarnings(...allowed) {
      const warnings = world.lab.daemons.flatMap((daemon) => unexpectedWarnings(daemon, allowed));
      expect(warnings, warnings.join('\n')).toEqual([]);
    },
  };
  beforeAll(async () => {
    world.lab = new Lab();
    world.server = world.lab.own(await TrafficServer.start());
  });
  afterAll(() => world.lab?.close());
  return world;
}

/** The same, with a `network` and `node(name)`. `spec` is a NetworkSpec, or an async function from the lab to one. */
export function useNetwork(spec) {
  const world = useLab();
  world.node = (name) => world.network.node(name);
  beforeAll(async () => {
    world.network = await Network.start(world.lab, typeof spec === 'function' ? await spec(world.lab) : spec);
  });
  return world;
}
