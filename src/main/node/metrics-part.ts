import { capacityMetrics } from '../operator/metrics/capacity-metrics.ts';
import { ConnectionMetrics } from '../operator/metrics/connection-metrics.ts';
import { MetricsPort } from '../operator/metrics/metrics-port.ts';
import { NodeMetrics } from '../operator/metrics/node-metrics.ts';
import { onionMetrics } from '../operator/metrics/onion-metrics.ts';
import { ProcessMetrics } from '../operator/metrics/process-metrics.ts';
import { relayMetrics } from '../operator/metrics/relay-metrics.ts';
import { threadLoads, threadMetrics } from '../operator/metrics/thread-metrics.ts';
import type { RunningNode } from './node.ts';

export function createMetricsPart(node: RunningNode) {
  const { core, client, countCircuits, directory, listeners, workers } = node;
  const ofProcess = new ProcessMetrics(core.clock);
  const ofConnections = new ConnectionMetrics({ listeners, outbound: core.outbound });
  const ofNode = new NodeMetrics({
    ...core,
    directory,
    workers,
    bootstrap: client.bootstrap,
    flow: core.context.stats,
    countCircuits,
  });
  const collect = async () => [
    ...(await ofProcess.collect()),
    ...threadMetrics(threadLoads(core.transports, core.channels)),
    ...ofConnections.collect(),
    ...ofNode.collect(),
    ...capacityMetrics(core.memory.capacity, core.channels),
    ...onionMetrics(node.onion.services.all),
    ...(node.relay ? relayMetrics({ ...node.relay, directory, options: core.options }) : []),
  ];
  const port = new MetricsPort({ ...core, listeners, collect });
  return {
    close(): void {
      for (const part of [port, ofNode, ofConnections, ofProcess]) part.close();
    },
  };
}
