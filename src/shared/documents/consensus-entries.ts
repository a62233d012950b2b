import { isIpv6, parseEndpoint } from '../policy/address.ts';
import { readExitPorts, readProtocols } from './fields.ts';
import type { Item } from './item.ts';
import { type ConsensusEntry, type PackedRelays, packRelays } from './relay-table.ts';
import { grammar, type ItemRule, type Section, type Span, splitAt, tokenize } from './tokenizer.ts';

export type Flavor = 'ns' | 'microdesc';

const MAX_ENTRY_BYTES = 16 * 1024;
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
  const protocols = readEachTextOnce(readProtocols);
  const exitPorts = readEachTextOnce(readExitPorts);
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

/** Thousands of relays share a handful of lines, so each is checked only when it is first seen. */
function readEachTextOnce(check: (item: Item) => unknown): (item: Item | undefined) => string {
  const checked = new Set<string>();
  return (item) => {
    const text = item?.text ?? '';
    if (item && !checked.has(text)) {
      check(item);
      checked.add(text);
    }
    return text;
  };
}
