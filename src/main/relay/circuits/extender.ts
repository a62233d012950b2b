import { CellCommand, DestroyReason, HandshakeType, RelayCommand } from '../../../shared/cells/constants.ts';
import {
  type ExtendRequest,
  encodeCreate2,
  encodeCreated2,
  parseCreated2,
  parseExtend,
  parseExtend2,
  TAP_REPLY_BYTES,
} from '../../../shared/cells/create-cells.ts';
import type { LinkIdentity } from '../../../shared/crypto/link-certs.ts';
import { PeerError } from '../../../shared/errors.ts';
import { WrongIdentity } from '../../../shared/link/handshake.ts';
import type { Options } from '../../../shared/options/options.ts';
import { isIpv6, isPrivateIp, unmapIp } from '../../../shared/policy/address.ts';
import type { RelayIdentity, RelayTarget } from '../../../shared/relay-target.ts';
import type { Live } from '../../../shared/util/signal.ts';
import { type Channel, Usage } from '../../link/channel.ts';
import type { Channels } from '../../link/channels.ts';
import type { Clock } from '../../runtime/clock.ts';
import type { Log } from '../../runtime/log.ts';
import type { NextHop, RelayCircuit } from './relay-circuit.ts';

/** What a circuit keeps while it waits for a link, besides its create cell. */
const WAITING_BYTES = 512;

export interface ExtenderDeps {
  readonly clock: Clock;
  readonly log: Log;
  readonly channels: Pick<Channels, 'request'>;
  readonly options: Live<Pick<Options, 'AllowTAP' | 'ExtendAllowPrivateAddresses'>>;
  knownRelay(rsaId: Buffer): RelayIdentity | undefined;
  /** As in tor, we dial IPv6 only if we publish an IPv6 ORPort. */
  hasIpv6(): boolean;
}

/** EXTEND2 and the obsolete EXTEND: checks the request, finds the link, and passes the next hop's answer back. */
export class Extender {
  readonly #deps: ExtenderDeps;

  constructor(deps: ExtenderDeps) {
    this.#deps = deps;
  }

  extend(circuit: RelayCircuit, command: number, body: Buffer): void {
    if (!circuit.cameEarly) {
      this.#deps.log.peerFault('Dropping an extend request that did not come in RELAY_EARLY.');
      return;
    }
    if (circuit.next || circuit.role)
      throw new PeerError('EXTEND on a circuit that is already extended, or has a role');
    const isOld = command === RelayCommand.EXTEND;
    const request = isOld ? parseExtend(body) : parseExtend2(body);
    const target = this.#checkedTarget(circuit, request);
    // Kept as a string, since a small Buffer pins a whole slab of Node's pool.
    const create = (isOld ? request.skin.data : encodeCreate2(request.skin)).toString('latin1');
    circuit.previous.noteUsage(Usage.FULL_CIRCUITS);
    // As in tor, a relay does not dial itself.
    if (sharesIdentity(circuit.previous.role.own?.identity, target)) circuit.close(DestroyReason.CONNECTFAILED);
    else this.#findLink(circuit, target, isOld, create);
  }

  created(circuit: RelayCircuit, command: number, body: Buffer): void {
    const { next } = circuit;
    if (!next || next.isOpen || command !== next.answer)
      throw new PeerError('an answer to a create cell that we did not send');
    const isOld = command === CellCommand.CREATED;
    const reply = isOld ? RelayCommand.EXTENDED : RelayCommand.EXTENDED2;
    const answer = isOld ? body.subarray(0, TAP_REPLY_BYTES) : encodeCreated2(parseCreated2(body));
    if (!circuit.fits(reply, answer)) throw new PeerError('CREATED2 is too long for EXTENDED2');
    next.isOpen = true;
    circuit.send(reply, answer);
  }

  truncate(circuit: RelayCircuit): void {
    circuit.truncate(DestroyReason.REQUESTED);
    circuit.send(RelayCommand.TRUNCATED, Buffer.of(DestroyReason.REQUESTED));
  }

  #findLink(circuit: RelayCircuit, target: RelayTarget, isOld: boolean, create: string): void {
    const { channels, clock } = this.#deps;
    const next: NextHop = {
      answer: isOld ? CellCommand.CREATED : CellCommand.CREATED2,
      lane: undefined,
      isOpen: false,
      stopWaiting: undefined,
    };
    circuit.next = next;
    const found = (channel: Channel | Error): void => {
      next.stopWaiting?.();
      next.stopWaiting = undefined;
      if (channel instanceof Error) {
        circuit.close(channel instanceof WrongIdentity ? DestroyReason.OR_IDENTITY : DestroyReason.CONNECTFAILED);
        return;
      }
      channel.noteUsage(Usage.FULL_CIRCUITS);
      next.lane = channel.openLane(circuit);
      const command = isOld ? CellCommand.CREATE : CellCommand.CREATE2;
      if (next.lane) next.lane.sendBody(command, Buffer.from(create, 'latin1'), clock.monotonicMs());
      else circuit.close(DestroyReason.RESOURCELIMIT);
    };
    const stopWaiting = channels.request(target, found, circuit.previous.share.payer);
    if (next.lane || circuit.isClosed) return;
    circuit.charge(WAITING_BYTES + create.length);
    next.stopWaiting = () => {
      stopWaiting();
      circuit.release(WAITING_BYTES + create.length);
    };
  }

  #checkedTarget(circuit: RelayCircuit, { target, skin }: ExtendRequest): RelayTarget {
    const { options, knownRelay, hasIpv6 } = this.#deps;
    const { AllowTAP, ExtendAllowPrivateAddresses } = options.current;
    if (skin.type === HandshakeType.FAST || (skin.type === HandshakeType.TAP && !AllowTAP)) {
      throw new PeerError(`EXTEND with a handshake of type ${skin.type}`);
    }
    const { rsaId } = target;
    const ed25519Id = target.ed25519Id ?? knownRelay(rsaId)?.ed25519Id;
    if (sharesIdentity(circuit.previous.peer, { rsaId, ed25519Id }))
      throw new PeerError('EXTEND back to the previous hop');
    const orPorts = target.orPorts.filter(
      ({ host, port }) =>
        port !== 0 &&
        host !== '0.0.0.0' &&
        host !== '::' &&
        host === unmapIp(host) &&
        (ExtendAllowPrivateAddresses || !isPrivateIp(host)) &&
        (hasIpv6() || !isIpv6(host)),
    );
    if (orPorts.length === 0) throw new PeerError('EXTEND names no address that we may dial');
    return { rsaId, ed25519Id, orPorts };
  }
}

function sharesIdentity(relay: LinkIdentity | undefined, { rsaId, ed25519Id }: RelayIdentity): boolean {
  return relay !== undefined && (relay.rsaId.equals(rsaId) || ed25519Id?.equals(relay.ed25519Id) === true);
}
