import { RelayCommand } from '../../../shared/cells/constants.ts';
import { wipe } from '../../../shared/crypto/digests.ts';
import { ephemeralSigner } from '../../../shared/crypto/ed25519.ts';
import { x25519KeyPair } from '../../../shared/crypto/x25519.ts';
import type { IntroPoint } from '../../../shared/onion/descriptor/inner.ts';
import { encodeEstablishIntro, type IntroLimit } from '../../../shared/onion/establish-intro.ts';
import type { RelayTarget } from '../../../shared/relay-target.ts';
import { between, type Random } from '../../../shared/util/random.ts';
import { SECOND_MS } from '../../../shared/util/time.ts';
import type { ClientCircuit } from '../../client/circuits/client-circuit.ts';
import type { Clock } from '../../runtime/clock.ts';
import type { Account } from '../../runtime/memory.ts';
import type { NetworkParams } from '../../runtime/params.ts';
import { ANSWER_MS, nameRelay, type OnionCircuits } from '../circuits.ts';
import type { ServiceCounts } from './counts.ts';

/** Whatever the consensus says. A point that has passed its own limit by this factor is closed. */
const MAX_INTRODUCTIONS = 65_536;
const OVERRUN_FACTOR = 2;
/** An introduction is remembered by this much of its MAC: as a string, since a client could make numbers collide. */
const TAG_BYTES = 12;
const REMEMBERED_BYTES = 64;

export interface IntroPointDeps {
  readonly clock: Clock;
  readonly random: Random;
  readonly account: Account;
  readonly params: NetworkParams;
  readonly circuits: OnionCircuits;
  readonly counts: ServiceCounts;
  readonly address: string;
  readonly onIntroduction: (point: ServiceIntroPoint, body: Buffer) => void;
}

/** One of a service's introduction points: its keys, its circuit, and the introductions that those keys have opened. */
export class ServiceIntroPoint {
  readonly published: IntroPoint;
  /** A service's circuits to one relay, the first included. */
  launches = 0;
  hasBeenOpen = false;
  readonly #deps: IntroPointDeps;
  readonly #signer = ephemeralSigner();
  readonly #encryption = x25519KeyPair();
  readonly #seen = new Set<string>();
  readonly #closed = new AbortController();
  readonly #expiresMs: number;
  readonly #maxIntroductions: number;
  #circuit: ClientCircuit | undefined;
  #isLaunching = false;

  constructor(deps: IntroPointDeps, relay: RelayTarget) {
    const { clock, random, params } = deps;
    const draw = (name: string, low: number, high: number): number =>
      between(random, params.get(`hs_intro_min_${name}`, low), params.get(`hs_intro_max_${name}`, high));
    this.#deps = deps;
    this.published = { relay: nameRelay(relay), authKey: this.#signer.publicKey, encKey: this.#encryption.publicKey };
    this.#expiresMs = clock.monotonicMs() + draw('lifetime', 18 * 3600, 24 * 3600) * SECOND_MS;
    this.#maxIntroductions = Math.min(Math.max(draw('introduce2', 16_384, 32_768), 1), MAX_INTRODUCTIONS);
  }

  get encSecret(): Buffer {
    return this.#encryption.secret;
  }

  get isClosed(): boolean {
    return this.#closed.signal.aborted;
  }

  get lacksCircuit(): boolean {
    return !this.#isLaunching && (this.#circuit?.isFinished ?? true);
  }

  get isWorn(): boolean {
    return this.#deps.clock.monotonicMs() >= this.#expiresMs || this.#seen.size >= this.#maxIntroductions;
  }

  /** Builds a circuit to `relay`, which is this point's relay as the consensus now has it, and registers there. */
  async launch(relay: RelayTarget, limit: IntroLimit | undefined): Promise<void> {
    const { clock, circuits, counts, address, onIntroduction } = this.#deps;
    const startMs = clock.monotonicMs();
    const isFirstTry = this.launches++ === 0;
    this.#isLaunching = true;
    try {
      const request = { purpose: 'service-intro', target: relay, isFirstTry, signal: this.#closed.signal } as const;
      const circuit = await circuits.reachPoint(request);
      this.#circuit = circuit;
      if (!circuit || this.isClosed) return circuit?.close();
      const { origin } = circuit;
      const sentLimit = relay.protocols?.supports('HSIntro', 5) ? limit : undefined;
      circuit.setOnionState('HSSI_CONNECTING', address);
      origin.send(RelayCommand.ESTABLISH_INTRO, encodeEstablishIntro(this.#signer, origin.binding, sentLimit));
      const established = circuits.expect(circuit, RelayCommand.INTRO_ESTABLISHED, () => {
        this.hasBeenOpen = true;
        counts.introBuildTimes.add(clock.monotonicMs() - startMs);
        counts.openIntroCircuits++;
        origin.closed.on(() => counts.openIntroCircuits--);
        circuit.setOnionState('HSSI_ESTABLISHED', address);
        origin.onMessage = (command, body) => {
          if (command === RelayCommand.INTRODUCE2) onIntroduction(this, body);
          return command === RelayCommand.INTRODUCE2;
        };
      });
      await circuits.within(ANSWER_MS, circuit, established);
    } finally {
      this.#isLaunching = false;
    }
  }

  hasSeen(body: Buffer): boolean {
    return this.#seen.has(tagOf(body));
  }

  /** Only for an introduction whose MAC was right, so that noise neither fills the table nor wears the point out. */
  remember(body: Buffer): void {
    this.#seen.add(tagOf(body));
    this.#deps.account.charge(REMEMBERED_BYTES);
    if (this.#seen.size >= OVERRUN_FACTOR * this.#maxIntroductions) this.close();
  }

  close(): void {
    this.#closed.abort();
    this.#circuit?.close();
    this.#deps.account.release(this.#seen.size * REMEMBERED_BYTES);
    this.#seen.clear();
    wipe(this.#encryption.secret);
  }
}

function tagOf(body: Buffer): string {
  return body.toString('latin1', Math.max(0, body.length - TAG_BYTES));
}
