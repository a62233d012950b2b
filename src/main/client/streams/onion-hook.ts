import type { ClientCircuit } from '../circuits/client-circuit.ts';

/** How the client reaches onion services. Addresses are their 56 lower-case characters. */
export interface OnionConnector {
  isValid(address: string): boolean;
  /** A new circuit, joined to the service, which is the caller's from then on. Rejects with a StreamFailure. */
  connect(address: string, port: number, signal: AbortSignal): Promise<ClientCircuit>;
}
