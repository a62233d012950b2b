import { randomBytes } from 'node:crypto';
import { toBase32 } from '../../../shared/bytes/encoding.ts';
import { between, type Random } from '../../../shared/util/random.ts';
import type { Log } from '../../runtime/log.ts';
import type { Nameservers } from './nameservers.ts';

const SUFFIXES = ['.invalid', '.test', '', '.com', '.org', '.net'];
const NAMES_PER_SUFFIX = 2;
/** An address is a forgery once it has answered for more made-up names than this. */
const TOLERATED_ANSWERS = 5;

export interface HijackVerdict {
  /** Addresses that the nameservers give for names that do not exist. */
  readonly forged: ReadonlySet<string>;
  /** They give those addresses for most real names too. */
  readonly useless: boolean;
}

export const HONEST: HijackVerdict = { forged: new Set(), useless: false };

/** Asks for names that cannot exist, and then for `realNames`, to see whether the nameservers make answers up. */
export async function checkForHijacking(
  { nameservers, log, random }: { nameservers: Nameservers; log: Log; random: Random },
  realNames: readonly string[],
): Promise<HijackVerdict> {
  const addressesOf = async (name: string): Promise<Set<string>> => {
    const replies = await Promise.all([nameservers.query('A', name), nameservers.query('AAAA', name)]);
    return new Set(replies.flatMap((reply) => reply.records));
  };
  const madeUp = SUFFIXES.flatMap((suffix) =>
    Array.from({ length: NAMES_PER_SUFFIX }, () => toBase32(randomBytes(10)).slice(between(random, 0, 7)) + suffix),
  );
  const counts = new Map<string, number>();
  for (const addresses of await Promise.all(madeUp.map(addressesOf))) {
    for (const address of addresses) counts.set(address, (counts.get(address) ?? 0) + 1);
  }
  const forged = new Set([...counts].filter(([, count]) => count > TOLERATED_ANSWERS).map(([address]) => address));
  if (forged.size === 0) return HONEST;
  log.notice(
    'edge',
    `Your DNS provider answers ${[...forged].join(', ')} for names that do not exist. `,
    'Such answers will be treated as "not found".',
  );
  const answers = await Promise.all(realNames.map(addressesOf));
  const redirected = answers.filter((addresses) => [...addresses].some((address) => forged.has(address))).length;
  const useless = redirected > realNames.length / 2;
  if (useless) {
    log.warn(
      'edge',
      `Your DNS provider also redirects ${redirected} of the ${realNames.length} ServerDNSTestAddresses. `,
      'This relay will not be an exit until that stops.',
    );
  }
  return { forged, useless };
}
