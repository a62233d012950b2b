import { HandshakeType } from '../../shared/cells/constants.ts';
import { startFast } from '../../shared/crypto/handshakes/fast.ts';
import type { ClientHandshake } from '../../shared/crypto/handshakes/hop-keys.ts';
import { startNtor } from '../../shared/crypto/handshakes/ntor.ts';
import { startNtorV3 } from '../../shared/crypto/handshakes/ntor-v3.ts';
import type { Primitives } from '../../shared/crypto/handshakes/primitives.ts';
import type { RelayTarget } from '../../shared/relay-target.ts';

export interface HopWishes {
  /** For the hop that will carry streams. It is asked for only if the relay and the consensus have it. */
  readonly congestionControl?: boolean;
  /** By default CGO comes with congestion control, wherever the relay has it. */
  readonly cgo?: boolean;
}

export interface StartedHandshake extends ClientHandshake {
  readonly type: number;
}

/** Picks the handshake that a C tor client would, so that ours do not stand out. */
export function startHandshake(
  primitives: Primitives,
  target: RelayTarget,
  wishes: HopWishes,
  networkIncrement: number | undefined,
): StartedHandshake {
  const { rsaId, ed25519Id, ntorKey, protocols } = target;
  if (!ntorKey) return { type: HandshakeType.FAST, ...startFast() };
  const has = (name: string, version: number): boolean => protocols?.supports(name, version) ?? false;
  const sendmeIncrement = wishes.congestionControl && has('FlowCtrl', 2) ? networkIncrement : undefined;
  const hasCgo = has('Relay', 5) && has('Relay', 6);
  if (!ed25519Id || !has('Relay', 4) || (sendmeIncrement === undefined && !hasCgo)) {
    return { type: HandshakeType.NTOR, ...startNtor(primitives, { rsaId, ntorKey }) };
  }
  const cipher = hasCgo && sendmeIncrement !== undefined && wishes.cgo !== false ? 'cgo' : 'tor1';
  return {
    type: HandshakeType.NTOR_V3,
    ...startNtorV3(primitives, { ed25519Id, ntorKey }, { sendmeIncrement, cipher }),
  };
}
