import { PeerError } from '../../../shared/errors.ts';

/** How each message was dealt with. The names are those of tor's `tor_relay_NAME_total` metrics and their actions. */
export function newCounts() {
  return {
    est_intro: { success: 0, malformed: 0, unsuitable_circuit: 0, circuit_dead: 0 },
    est_rend: { success: 0, unsuitable_circuit: 0, single_hop: 0, malformed: 0, duplicate_cookie: 0, circuit_dead: 0 },
    intro1: {
      success: 0,
      circuit_dead: 0,
      malformed: 0,
      unknown_service: 0,
      rate_limited: 0,
      circuit_reused: 0,
      single_hop: 0,
    },
    rend1: { success: 0, unsuitable_circuit: 0, malformed: 0, unknown_cookie: 0, circuit_dead: 0 },
  };
}

export type RoleCounts = ReturnType<typeof newCounts>;

/** Counts a message, and closes the circuit that sent it. */
export function refuse<Action extends string>(counts: Record<Action, number>, action: Action, why: string): never {
  counts[action]++;
  throw new PeerError(why);
}
