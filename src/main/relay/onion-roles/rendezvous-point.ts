import { randomBytes } from 'node:crypto';
import { NO_BYTES } from '../../../shared/bytes/encoding.ts';
import { DestroyReason, RelayCommand } from '../../../shared/cells/constants.ts';
import { sha256 } from '../../../shared/crypto/digests.ts';
import { COOKIE_BYTES } from '../../../shared/onion/introduce.ts';
import { StringMap } from '../../../shared/util/string-map.ts';
import type { RelayCircuit } from '../circuits/relay-circuit.ts';
import { type RoleCounts, refuse } from './counts.ts';

const COOKIE_ENTRY_BYTES = 384;

interface Deps {
  readonly counts: Pick<RoleCounts, 'est_rend' | 'rend1'>;
  readonly defences: { admitSingleHopRendezvous(): boolean };
}

/** The rendezvous point role: it joins a service's circuit to that of the client whose cookie it brings. */
export class RendezvousPointRole {
  readonly #deps: Deps;
  readonly #waiting = new StringMap<RelayCircuit>();
  readonly #salt = randomBytes(COOKIE_BYTES);

  constructor(deps: Deps) {
    this.#deps = deps;
  }

  establish(circuit: RelayCircuit, cookie: Buffer): void {
    const { defences } = this.#deps;
    const counts = this.#deps.counts.est_rend;
    if (!circuit.isFresh) refuse(counts, 'unsuitable_circuit', 'ESTABLISH_RENDEZVOUS on a circuit that is in use');
    if (circuit.previous.isClient && !defences.admitSingleHopRendezvous()) {
      counts.single_hop++;
      return;
    }
    if (cookie.length !== COOKIE_BYTES) refuse(counts, 'malformed', 'a rendezvous cookie of the wrong length');
    const key = this.#keyOf(cookie);
    if (this.#waiting.has(key)) refuse(counts, 'duplicate_cookie', 'a rendezvous cookie that is in use');
    this.#waiting.set(key, circuit);
    circuit.charge(COOKIE_ENTRY_BYTES);
    circuit.role = 'rendezvous';
    circuit.onClosed(() => {
      if (this.#waiting.get(key) === circuit) this.#waiting.delete(key);
    });
    circuit.send(RelayCommand.RENDEZVOUS_ESTABLISHED, NO_BYTES);
    counts.success++;
  }

  join(circuit: RelayCircuit, body: Buffer): void {
    const counts = this.#deps.counts.rend1;
    if (!circuit.isFresh) refuse(counts, 'unsuitable_circuit', 'RENDEZVOUS1 on a circuit that is in use');
    if (body.length < COOKIE_BYTES) refuse(counts, 'malformed', 'RENDEZVOUS1 is too short');
    const key = this.#keyOf(body.subarray(0, COOKIE_BYTES));
    const client = this.#waiting.get(key);
    if (!client) {
      // The client may simply have given up, so this is not counted as a violation.
      counts.unknown_cookie++;
      circuit.close(DestroyReason.TORPROTOCOL);
      return;
    }
    this.#waiting.delete(key);
    circuit.role = 'rendezvous';
    circuit.joinTo(client);
    client.send(RelayCommand.RENDEZVOUS2, body.subarray(COOKIE_BYTES));
    counts.success++;
  }

  /** A Map compares its keys in variable time, and a cookie is a secret. */
  #keyOf(cookie: Buffer): string {
    return sha256(this.#salt, cookie).toString('latin1');
  }
}
