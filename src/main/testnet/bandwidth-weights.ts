import type { ConsensusEntry } from '../../shared/documents/relay-table.ts';

const SCALE = 10_000;

/** The bandwidth of relays that are guards, neither, exits, and both. The letters are dir-spec's. */
interface Totals {
  readonly G: number;
  readonly M: number;
  readonly E: number;
  readonly D: number;
}

/** How much of guards stays in guard position, of exits in exit position, and where relays that are both go. */
type Solution = Record<'Wgg' | 'Wee' | 'Wgd' | 'Wmd' | 'Wed', number>;

/** The `bandwidth-weights` line (dir-spec 3.8.3), which evens out the load on the three positions of a circuit. */
export function bandwidthWeights(entries: readonly Pick<ConsensusEntry, 'flags' | 'bandwidth'>[]): Map<string, number> {
  const totals = { G: 1, M: 1, E: 1, D: 1 };
  for (const { flags, bandwidth } of entries) {
    const isExit = flags.includes('Exit') && !flags.includes('BadExit');
    totals[flags.includes('Guard') ? (isExit ? 'D' : 'G') : isExit ? 'E' : 'M'] += bandwidth;
  }
  const { Wgg, Wee, Wgd, Wmd, Wed } = solve(totals);
  const [Wmg, Wme] = [SCALE - Wgg, SCALE - Wee];
  return new Map([
    ...Object.entries({
      Wgg,
      Wee,
      Wgd,
      Wmd,
      Wed,
      Wmg,
      Wme,
      Wbd: Wmd,
      Wbg: Wmg,
      Wbe: Wme,
      Wgm: Wgg,
      Wem: Wee,
      Weg: Wed,
    }),
    ...['Wbm', 'Wdb', 'Web', 'Wgb', 'Wmb', 'Wmm'].map((name): [string, number] => [name, SCALE]),
  ]);
}

function solve(totals: Totals): Solution {
  const { G, M, E, D } = totals;
  const third = (G + M + E + D) / 3;
  if (E >= third && G >= third) {
    const each = share(1, 3);
    return { Wgg: SCALE - share(2 * G - E - M, 3 * G), Wee: share(E + G + M, 3 * E), Wgd: each, Wmd: each, Wed: each };
  }
  if (E < third && G < third) return solveBothScarce(totals);
  if (E < third) return solveExitsScarce(totals, third);
  // Scarce guards are the same problem with the two ends of the circuit swapped.
  const swapped = solveExitsScarce({ G: E, M, E: G, D }, third);
  return { Wgg: swapped.Wee, Wee: swapped.Wgg, Wgd: swapped.Wed, Wmd: swapped.Wmd, Wed: swapped.Wgd };
}

function solveExitsScarce({ G, M, E, D }: Totals, third: number): Solution {
  if (E + D < third) return { Wgg: SCALE - Math.max(0, share(G - M, 2 * G)), Wee: SCALE, Wgd: 0, Wmd: 0, Wed: SCALE };
  const Wed = share(D - 2 * E + G + M, 3 * D);
  const rest = Math.trunc((SCALE - Wed) / 2);
  return { Wgg: share(G + M, 2 * G), Wee: SCALE, Wgd: rest, Wmd: rest, Wed };
}

function solveBothScarce({ G, M, E, D }: Totals): Solution {
  const inPlace = { Wgg: SCALE, Wee: SCALE };
  if (Math.min(G, E) + D < Math.max(G, E))
    return { ...inPlace, Wgd: E < G ? 0 : SCALE, Wmd: 0, Wed: E < G ? SCALE : 0 };
  const balancedWed = share(D - 2 * E + 4 * G - 2 * M, 3 * D);
  const rest = Math.trunc((SCALE - balancedWed) / 2);
  const balanced = { Wgg: SCALE, Wee: share(E - G + M, E), Wgd: rest, Wmd: rest, Wed: balancedWed };
  if (Object.values(balanced).every((weight) => weight >= 0 && weight <= SCALE)) return balanced;
  const Wed = Math.min(SCALE, share(D - 2 * E + G + M, 3 * D));
  const Wmd = Math.max(0, share(D - 2 * M + G + E, 3 * D));
  return { ...inPlace, Wgd: SCALE - Wed - Wmd, Wmd, Wed };
}

function share(part: number, whole: number): number {
  return Math.trunc((SCALE * part) / whole);
}
