import type { Endpoint } from './policy/address.ts';

export interface RelayIdentity {
  /** SHA-1 of the RSA identity key: the fingerprint. It is empty only to dial a bridge whose line gives none. */
  readonly rsaId: Buffer;
  readonly ed25519Id?: Buffer | undefined;
}

/** What it takes to open a link to a relay, or to extend a circuit to it. */
export interface RelayTarget extends RelayIdentity {
  readonly orPorts: readonly Endpoint[];
  /** Without it the relay can only be a first hop, through CREATE_FAST. */
  readonly ntorKey?: Buffer | undefined;
  readonly protocols?: { supports(name: string, version: number): boolean } | undefined;
  readonly nickname?: string | undefined;
}
