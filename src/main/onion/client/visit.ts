import { randomBytes } from 'node:crypto';
import { DestroyReason, RelayCommand } from '../../../shared/cells/constants.ts';
import { PeerError } from '../../../shared/errors.ts';
import type { IntroPoint } from '../../../shared/onion/descriptor/inner.ts';
import type { ClientIntroduction } from '../../../shared/onion/hs-ntor.ts';
import {
  COOKIE_BYTES,
  IntroduceStatus,
  parseIntroduceAck,
  startIntroduction,
} from '../../../shared/onion/introduce.ts';
import { SECOND_MS } from '../../../shared/util/time.ts';
import type { ClientCircuit } from '../../client/circuits/client-circuit.ts';
import { ANSWER_MS, nameRelay, type OnionCircuits } from '../circuits.ts';
import type { KnownDescriptor } from './descriptors.ts';

/** The service has a circuit of its own to build. */
const RENDEZVOUS_MS = 30 * SECOND_MS;

export type Setback = 'refused' | 'intro-failed' | 'intro-timeout' | 'rendezvous-failed';

interface Meeting {
  readonly circuit: ClientCircuit;
  readonly cookie: Buffer;
}

export interface VisitDeps {
  readonly circuits: OnionCircuits;
  /** Ours, or undefined while the consensus has congestion control switched off. */
  readonly sendmeIncrement: () => number | undefined;
  /** Takes over an introduction circuit that has done its work. */
  readonly retire: (circuit: ClientCircuit) => void;
}

/** The circuits of one effort to reach a service. A rendezvous point is kept for the next try after a refusal. */
export class Visit {
  readonly #deps: VisitDeps;
  readonly #address: string;
  readonly #isStable: boolean;
  readonly #ended = new AbortController();
  readonly #owned = new Set<ClientCircuit>();
  #meeting: Meeting | undefined;

  constructor(deps: VisitDeps, address: string, port: number) {
    this.#deps = deps;
    this.#address = address;
    this.#isStable = deps.circuits.isLongLived(port);
  }

  get hasEnded(): boolean {
    return this.#ended.signal.aborted;
  }

  /** A circuit joined to the service, which is the caller's from then on, or what went wrong. */
  async tryThrough(point: IntroPoint, descriptor: KnownDescriptor): Promise<ClientCircuit | Setback> {
    const [meeting, intro] = await Promise.all([this.#meet(), this.#build('client-intro', point)]);
    try {
      if (!meeting || meeting.circuit.origin.ending) return 'rendezvous-failed';
      return intro ? await this.#introduce(intro, meeting, point, descriptor) : 'intro-failed';
    } finally {
      if (intro && this.#owned.delete(intro)) this.#deps.retire(intro);
    }
  }

  end(): void {
    this.#ended.abort();
    for (const circuit of this.#owned) circuit.finish();
  }

  async #introduce(
    intro: ClientCircuit,
    meeting: Meeting,
    point: IntroPoint,
    descriptor: KnownDescriptor,
  ): Promise<ClientCircuit | Setback> {
    const { circuits } = this.#deps;
    const { circuit } = meeting;
    const increment = agreedIncrement(this.#deps.sendmeIncrement(), descriptor.sendmeIncrement);
    const handshake = prepare(point, descriptor, meeting, increment !== undefined);
    if (!handshake) return 'refused';
    // RENDEZVOUS2 can overtake the acknowledgement, and makes it needless.
    const joined = circuits.expect(circuit, RelayCommand.RENDEZVOUS2, (reply) => {
      circuit.origin.addOnionHop(handshake.finish(reply), 'client', increment);
      return true;
    });
    const acked = circuits.within(
      ANSWER_MS,
      intro,
      circuits.expect(intro, RelayCommand.INTRODUCE_ACK, parseIntroduceAck),
    );
    intro.origin.send(RelayCommand.INTRODUCE1, handshake.request);
    intro.origin.padAs('INTRODUCTION');
    intro.setOnionState('HSCI_INTRO_SENT', this.#address);
    try {
      const status = await Promise.race([acked, joined.then(() => IntroduceStatus.RELAYED)]);
      if (status === undefined) {
        // The service may have the cookie all the same, and would take it for a replay.
        circuit.close();
        return intro.origin.ending?.reason === DestroyReason.TIMEOUT ? 'intro-timeout' : 'intro-failed';
      }
      if (status !== IntroduceStatus.RELAYED) return 'refused';
      circuit.setOnionState('HSCR_ESTABLISHED_WAITING', this.#address);
      if (!(await circuits.within(RENDEZVOUS_MS, circuit, joined))) return 'rendezvous-failed';
      circuit.setOnionState('HSCR_JOINED', this.#address);
      this.#owned.delete(circuit);
      return circuit;
    } finally {
      handshake.abandon();
    }
  }

  async #meet(): Promise<Meeting | undefined> {
    const { circuits } = this.#deps;
    if (this.#meeting && !this.#meeting.circuit.origin.ending) return this.#meeting;
    const circuit = await this.#build('client-rend');
    if (!circuit) return undefined;
    const cookie = randomBytes(COOKIE_BYTES);
    circuit.origin.send(RelayCommand.ESTABLISH_RENDEZVOUS, cookie);
    const established = circuits.expect(circuit, RelayCommand.RENDEZVOUS_ESTABLISHED, () => {
      circuit.origin.padAs('RENDEZVOUS');
      circuit.setOnionState('HSCR_ESTABLISHED_IDLE', this.#address);
      return { circuit, cookie };
    });
    this.#meeting = await circuits.within(ANSWER_MS, circuit, established);
    return this.#meeting;
  }

  async #build(purpose: 'client-intro' | 'client-rend', point?: IntroPoint): Promise<ClientCircuit | undefined> {
    const request = {
      purpose,
      signal: this.#ended.signal,
      ...(point ? { target: point.relay, attempts: 1 } : { isStable: this.#isStable }),
    };
    const circuit = await this.#deps.circuits.build(request);
    if (!circuit) return undefined;
    this.#owned.add(circuit);
    circuit.setOnionState(point ? 'HSCI_CONNECTING' : 'HSCR_CONNECTING', this.#address);
    if (this.hasEnded) circuit.close();
    return circuit;
  }
}

/** The service's consensus may be one step from ours. */
function agreedIncrement(ours: number | undefined, theirs: number | undefined): number | undefined {
  return ours !== undefined && theirs !== undefined && Math.abs(ours - theirs) <= 1 ? theirs : undefined;
}

/** Undefined if the descriptor gave a key that cannot be used. */
function prepare(
  { authKey, encKey }: IntroPoint,
  { subcredential }: KnownDescriptor,
  { circuit, cookie }: Meeting,
  wantsCongestionControl: boolean,
): ClientIntroduction | undefined {
  const invitation = { cookie, rendezvousPoint: nameRelay(circuit.lastHop), wantsCongestionControl };
  try {
    return startIntroduction({ authKey, encKey, subcredential }, invitation);
  } catch (error) {
    if (error instanceof PeerError) return undefined;
    throw error;
  }
}
