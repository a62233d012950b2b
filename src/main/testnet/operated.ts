import type { RunningNode } from '../node/node.ts';
import { startOperatorPart } from '../node/operator-part.ts';
import type { Logging } from '../operator/logging/logging.ts';
import { LifeCycle } from '../operator/process/life-cycle.ts';
import type { Configuration } from '../operator/torrc/configuration.ts';
import { prepareDataPaths } from '../runtime/data-directory.ts';

const NO_SERVICE_MANAGER = { ready() {}, reloading() {}, stopping() {} };

interface Deps {
  readonly node: RunningNode;
  readonly configuration: Configuration;
  readonly logging: Logging;
}

/** Serves the ControlPort and MetricsPort of a node that shares its process. What would end the process resolves `halted`. */
export async function operate({ node, configuration, logging }: Deps) {
  const { listeners, relayRole } = node;
  const { clock, log } = node.core;
  const lifeCycle = new LifeCycle({ configuration, logging, serviceManager: NO_SERVICE_MANAGER, clock, log });
  configuration.prepareWith(async (next) => {
    prepareDataPaths(next, log);
    await logging.configure(next, async () => {
      await listeners.bind(next);
      await relayRole.follow(next).catch(async (error) => {
        await listeners.bind(configuration.options.current);
        throw error;
      });
    });
  });
  const operator = await startOperatorPart({ node, configuration, lifeCycle });
  lifeCycle.start(node);
  return {
    halted: lifeCycle.ended,
    async close(): Promise<void> {
      lifeCycle.exit('Stopping.');
      await operator.close();
      await configuration.settled;
    },
  };
}
