import { PeerError } from '../errors.ts';
import { isIpv6, parseEndpoint } from '../policy/address.ts';
import { parseSummary } from '../policy/port-summary.ts';
import type { Item } from './item.ts';
import { Protocols } from './protocols.ts';
import { type ConsensusEntry, type PackedRelays, packRelays } from './relay-table.ts';
import { grammar, type ItemRule, type Section, type Span, splitAt, tokenize } from './tokenizer.ts';

export type Flavor = 'ns' | 'microdesc';

/** Above the size of a descriptor, from which authorities copy lines. */
const MAX_ENTRY_BYTES = 32 * 1024;
const MAX_BANDWIDTH = 2 ** 32 - 1;

const COMMON_RULES: Record<string, ItemRule> = {
  a: { occurs: 'any', minArgs: 1 },
  s: { occurs: 'once' },
  v: { occurs: 'optional' },
  pr: { occurs: 'optional' },
  w: { occurs: 'optional' },
  p: { occurs: 'optional' },
};
const ENTRY = {
  ns: grammar('relay entry', MAX_ENTRY_BYTES, { r: { occurs: 'once', minArgs: 8 }, ...COMMON_RULES }),
  microdesc: grammar('relay entry', MAX_ENTRY_BYTES, {
    r: { occurs: 'once', minArgs: 7 },
    m: { occurs: 'once', minArgs: 1 },
    ...COMMON_RULES,
  }),
};

export function parseEntries(source: Buffer, span: Span, flavor: Flavor): PackedRelays {
  const entries: ConsensusEntry[] = [];
  const protocols = textIfValid(isProtocolList);
  const exitPorts = textIfValid((text) => parseSummary(text) !== undefined);
  for (const entrySpan of splitAt(source, 'r', span)) {
    const section = tokenize(source, ENTRY[flavor], entrySpan);
    const entry = readEntry(section, flavor, protocols(section.optional('pr')), exitPorts(section.optional('p')));
    const previous = entries.at(-1);
    if (previous && previous.rsaId.compare(entry.rsaId) >= 0) section.one('r').fail('is repeated or out of order');
    entries.push(entry);
  }
  return packRelays(entries);
}

function readEntry(section: Section, flavor: Flavor, protocols: string, exitPorts: string): ConsensusEntry {
  const r = section.one('r');
  const time = flavor === 'ns' ? 3 : 2;
  const ipv6 = section
    .all('a')
    .flatMap((item) => parseEndpoint(item.arg(0)) ?? [])
    .find(({ host }) => isIpv6(host));
  const w = section.optional('w');
  const bandwidth = w?.args.find((arg) => arg.startsWith('Bandwidth='))?.slice('Bandwidth='.length) ?? '0';
  if (!/^\d+$/.test(bandwidth) || Number(bandwidth) > MAX_BANDWIDTH) w?.fail('has a bad Bandwidth');
  return {
    nickname: r.nickname(0),
    rsaId: r.base64(1, 20),
    digest: flavor === 'ns' ? r.base64(2, 20) : section.one('m').base64(0, 32),
    publishedMs: r.time(time),
    orPorts: [{ host: r.ipv4(time + 2), port: r.port(time + 3) }, ...(ipv6 ? [ipv6] : [])],
    dirPort: r.port(time + 4),
    flags: section.one('s').args,
    version: section.optional('v')?.text ?? '',
    protocols,
    bandwidth: Number(bandwidth),
    isUnmeasured: w?.args.includes('Unmeasured=1') ?? false,
    exitPorts,
  };
}

/**
 * These lines are a relay's own words, so a bad one counts as absent: no relay may spoil the whole consensus.
 * Thousands of relays share a handful of them, and each is checked only when it is first seen.
 */
function textIfValid(isValid: (text: string) => boolean): (item: Item | undefined) => string {
  const results = new Map<string, string>();
  return (item) => {
    const text = item?.text ?? '';
    const result = results.get(text) ?? (isValid(text) ? text : '');
    results.set(text, result);
    return result;
  };
}

function isProtocolList(text: string): boolean {
  try {
    new Protocols(text);
    return true;
  } catch (error) {
    if (error instanceof PeerError) return false;
    throw error;
  }
}
