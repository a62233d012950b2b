import { DestroyReason, RelayCommand } from '../../../shared/cells/constants.ts';
import { PeerError } from '../../../shared/errors.ts';
import { type IntroLimit, verifyEstablishIntro } from '../../../shared/onion/establish-intro.ts';
import {
  encodeIntroduceAck,
  IntroduceStatus,
  LEGACY_KEY_ID_BYTES,
  parseIntroduceHeader,
} from '../../../shared/onion/introduce.ts';
import { peerOf } from '../../../shared/policy/address.ts';
import { StringMap } from '../../../shared/util/string-map.ts';
import type { Clock } from '../../runtime/clock.ts';
import type { NetworkParams } from '../../runtime/params.ts';
import { TokenBucket } from '../../runtime/token-bucket.ts';
import type { RelayCircuit } from '../circuits/relay-circuit.ts';
import { type RoleCounts, refuse } from './counts.ts';

const REGISTRATION_BYTES = 768;
/** How many of the relays that last brought an introduction are remembered for each service. */
const RECENT_SENDERS = 16;
/** How many introductions from other relays may pass a limit that those have reached. */
const MAX_OVERDRAFT = 8;
const NO_EXTENSIONS = Buffer.of(0);

interface Registration {
  readonly circuit: RelayCircuit;
  /** What the service asked for. Undefined follows the consensus. */
  readonly limit: IntroLimit | 'none' | undefined;
  bucket?: TokenBucket;
  readonly recentSenders: string[];
  passedWhileBlocked: number;
}

interface Deps {
  readonly clock: Clock;
  readonly params: NetworkParams;
  readonly counts: Pick<RoleCounts, 'est_intro' | 'intro1'>;
}

/** The introduction point role: it passes clients' introductions to the services that have registered here. */
export class IntroPointRole {
  readonly #deps: Deps;
  readonly #byKey = new StringMap<Registration>();
  /** These take no role, because after a refusal tor extends the circuit to the next introduction point. */
  readonly #haveIntroduced = new WeakSet<RelayCircuit>();

  constructor(deps: Deps) {
    this.#deps = deps;
  }

  establish(circuit: RelayCircuit, body: Buffer): void {
    const counts = this.#deps.counts.est_intro;
    if (!circuit.isFresh) refuse(counts, 'unsuitable_circuit', 'ESTABLISH_INTRO on a circuit that is in use');
    const request = unlessMalformed(() => verifyEstablishIntro(body, circuit.binding));
    if (request instanceof PeerError) refuse(counts, 'malformed', request.message);
    const key = request.authKey.toString('latin1');
    this.#byKey.get(key)?.circuit.close(DestroyReason.FINISHED);
    this.#byKey.set(key, { circuit, limit: request.limit, recentSenders: [], passedWhileBlocked: 0 });
    circuit.charge(REGISTRATION_BYTES);
    circuit.role = 'introduction';
    circuit.onClosed(() => this.#byKey.delete(key));
    circuit.send(RelayCommand.INTRO_ESTABLISHED, NO_EXTENSIONS);
    counts.success++;
  }

  introduce(circuit: RelayCircuit, body: Buffer): void {
    const counts = this.#deps.counts.intro1;
    if (body.length < LEGACY_KEY_ID_BYTES) refuse(counts, 'malformed', 'INTRODUCE1 is too short');
    if (!circuit.isFresh || this.#haveIntroduced.has(circuit)) {
      refuse(counts, 'circuit_reused', 'INTRODUCE1 on a circuit that is in use');
    }
    if (circuit.previous.isClient) refuse(counts, 'single_hop', 'INTRODUCE1 straight from a client');
    this.#haveIntroduced.add(circuit);
    const action = this.#pass(body, peerOf(circuit.previous.remote.host));
    counts[action]++;
    const { RELAYED, MALFORMED, UNKNOWN_SERVICE } = IntroduceStatus;
    const status = action === 'success' ? RELAYED : action === 'malformed' ? MALFORMED : UNKNOWN_SERVICE;
    circuit.send(RelayCommand.INTRODUCE_ACK, encodeIntroduceAck(status));
  }

  /** Nothing that a client sends may cost the service its circuit: not a long message, and not a full queue. */
  #pass(body: Buffer, sender: string): keyof RoleCounts['intro1'] {
    const header = unlessMalformed(() => parseIntroduceHeader(body));
    if (header instanceof PeerError) return 'malformed';
    const service = this.#byKey.get(header.authKey.toString('latin1'));
    if (!service) return 'unknown_service';
    if (!service.circuit.fits(RelayCommand.INTRODUCE2, body)) return 'malformed';
    if (!this.#admits(service, sender)) return 'rate_limited';
    service.circuit.send(RelayCommand.INTRODUCE2, body);
    return 'success';
  }

  /**
   * A client is known only by the relay that it came through. One from a relay that has brought none of the latest
   * introductions may overdraw the limits a little, and those who reached them wait until that is made up.
   */
  #admits(service: Registration, sender: string): boolean {
    const { circuit, recentSenders } = service;
    const overdraft = recentSenders.length > 0 && !recentSenders.includes(sender) ? MAX_OVERDRAFT : 0;
    if (circuit.isBlocked && service.passedWhileBlocked >= overdraft) return false;
    if (!this.#isWithinLimit(service, overdraft)) return false;
    service.passedWhileBlocked = circuit.isBlocked ? service.passedWhileBlocked + 1 : 0;
    if (recentSenders.push(sender) > RECENT_SENDERS) recentSenders.shift();
    return true;
  }

  #isWithinLimit(service: Registration, overdraft: number): boolean {
    const limit = service.limit ?? this.#consensusLimit();
    if (limit === 'none') return true;
    const nowMs = this.#deps.clock.monotonicMs();
    service.bucket ??= new TokenBucket(limit.perSecond, limit.burst, nowMs);
    service.bucket.configure(limit.perSecond, limit.burst);
    if (service.bucket.available(nowMs) + Math.min(overdraft, limit.burst) < 1) return false;
    service.bucket.spend(nowMs, 1);
    return true;
  }

  #consensusLimit(): IntroLimit | 'none' {
    const { params } = this.#deps;
    if (!params.flag('HiddenServiceEnableIntroDoSDefense', false)) return 'none';
    return {
      perSecond: params.get('HiddenServiceEnableIntroDoSRatePerSec', 25),
      burst: params.get('HiddenServiceEnableIntroDoSBurstPerSec', 200),
    };
  }
}

function unlessMalformed<T>(parse: () => T): T | PeerError {
  try {
    return parse();
  } catch (error) {
    if (error instanceof PeerError) return error;
    throw error;
  }
}
