import { EndReason, nameOf } from '../../../shared/cells/constants.ts';

/** Each way in which a request can fail: its SOCKS5 code, its HTTP status, its control-port reason, and its words. */
const FAILURES = {
  misc: [0x01, 500, 'MISC', 'the exit gave no reason'],
  'resolve-failed': [0x04, 503, 'RESOLVEFAILED', 'the name could not be resolved'],
  'resolve-postponed': [0x04, 503, 'RESOLVEFAILED', 'the name cannot be resolved at present'],
  'no-such-record': [0x04, 503, 'RESOLVEFAILED', 'the name has no address of that family'],
  refused: [0x05, 403, 'CONNECTREFUSED', 'the connection was refused'],
  'exit-policy': [0x02, 403, 'EXITPOLICY', 'the exit policy forbids it'],
  destroyed: [0x01, 502, 'DESTROY', 'the circuit closed'],
  done: [0x05, 502, 'DONE', 'the stream was closed'],
  timeout: [0x06, 504, 'TIMEOUT', 'it took too long'],
  'no-route': [0x04, 503, 'NOROUTE', 'the exit has no route to it'],
  hibernating: [0x01, 502, 'HIBERNATING', 'the exit is hibernating'],
  internal: [0x01, 502, 'INTERNAL', 'internal error'],
  'resource-limit': [0x01, 502, 'RESOURCELIMIT', 'a resource limit was reached'],
  reset: [0x05, 403, 'CONNRESET', 'the connection was reset'],
  protocol: [0x01, 502, 'TORPROTOCOL', 'protocol violation'],
  'entry-policy': [0x02, 403, 'MISC', 'this port does not allow it'],
  'cannot-attach': [0x01, 502, 'CANT_ATTACH', 'no circuit can carry it'],
  'net-unreachable': [0x03, 503, 'NET_UNREACHABLE', 'the network is unreachable'],
  'private-address': [0x01, 403, 'PRIVATE_ADDR', 'the address is private'],
  'onion-not-found': [0xf0, 503, 'RESOLVEFAILED', 'the onion service has no descriptor'],
  'onion-bad-descriptor': [0xf1, 503, 'RESOLVEFAILED', "the onion service's descriptor is invalid"],
  'onion-intro-failed': [0xf2, 503, 'RESOLVEFAILED', 'every introduction to the onion service failed'],
  'onion-rend-failed': [0xf3, 504, 'TIMEOUT', 'the rendezvous with the onion service failed'],
  'onion-needs-auth': [0xf4, 403, 'MISC', 'the onion service requires client authorisation'],
  'onion-wrong-auth': [0xf5, 403, 'MISC', 'the onion service does not accept our client authorisation'],
  'onion-bad-address': [0xf6, 400, 'TORPROTOCOL', 'the onion address is invalid'],
  'onion-intro-timeout': [0xf7, 504, 'TIMEOUT', 'every introduction to the onion service timed out'],
} as const;

export type FailureKind = keyof typeof FAILURES;

const KINDS = Object.keys(FAILURES) as FailureKind[];
const FIRST_EXTENDED_CODE = 0xf0;

/** The first kind in the table with that control-port reason. */
function kindOf(reason: string): FailureKind {
  return KINDS.find((kind) => FAILURES[kind][2] === reason) ?? 'misc';
}

/** Why a request did not succeed, or why its stream ended. The message never names the destination. */
export class StreamFailure extends Error {
  override readonly name: string = 'StreamFailure';
  readonly kind: FailureKind;
  /** Whether the far end said so, in an END message. */
  readonly isRemote: boolean;

  constructor(kind: FailureKind, detail: string = FAILURES[kind][3], isRemote = false) {
    super(detail);
    this.kind = kind;
    this.isRemote = isRemote;
  }

  static fromEndReason(reason: number, isRemote: boolean): StreamFailure {
    return new StreamFailure(kindOf(nameOf(EndReason, reason)), undefined, isRemote);
  }

  get httpStatus(): number {
    return FAILURES[this.kind][1];
  }

  /** As in the REASON and REMOTE_REASON of a STREAM event. */
  get reason(): string {
    return FAILURES[this.kind][2];
  }

  socksCode(extendedErrors: boolean): number {
    const code = FAILURES[this.kind][0];
    return code < FIRST_EXTENDED_CODE || extendedErrors ? code : FAILURES[kindOf(this.reason)][0];
  }
}
