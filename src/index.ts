import type { NodeOptions, TorNode } from './main/testnet/api.ts';
import { EmbeddedNode } from './main/testnet/embedded-node.ts';

export type {
  ConnectOptions,
  LogLine,
  NodeOptions,
  OnionService,
  OnionServiceOptions,
  Testnet,
  TestnetNode,
  TestnetOptions,
  TorNode,
  TorStream,
} from './main/testnet/api.ts';
export { ConnectError } from './main/testnet/connect-error.ts';
export { startTestnet } from './main/testnet/testnet.ts';
export { OperatorError } from './shared/errors.ts';
export { type InspectOptions, inspectDocuments } from './shared/inspect/inspect.ts';
export type { DocumentReport } from './shared/inspect/report.ts';

/** Starts a relay, a client or both inside this process. Resolves once its keys are loaded and its ports are open. */
export async function startNode(torrc: string, { publicNetwork, onLog }: NodeOptions = {}): Promise<TorNode> {
  return EmbeddedNode.start({ name: 'torrc', bytes: Buffer.from(torrc) }, { publicNetwork, onLog });
}
