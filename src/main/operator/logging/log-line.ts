import { badValue, splitCommas, trimSpace } from '../../../shared/options/setting.ts';
import { DOMAINS, type Domain, SEVERITIES, type Severity } from '../../runtime/log.ts';

export type LogFilter = Readonly<Record<Severity, ReadonlySet<Domain>>>;
type LogTarget = { readonly is: 'stdout' | 'stderr' | 'syslog' } | { readonly is: 'file'; readonly path: string };

/** The value of a `Log` line, such as `[handshake]debug [~net,~mm]info notice file /var/log/tor/log`. */
export function parseLogLine(line: string): { filter: LogFilter; target: LogTarget } {
  const filter = {
    debug: new Set<Domain>(),
    info: new Set<Domain>(),
    notice: new Set<Domain>(),
    warn: new Set<Domain>(),
    err: new Set<Domain>(),
  };
  let rest = trimSpace(line);
  let plainRanges = 0;
  do {
    const [whole = '', domainList, range = ''] = /^(?:\[([^\]]*)\]\s*)?(\S*)/.exec(rest) ?? [];
    const domains = domainList === undefined ? DOMAINS : parseDomains(domainList);
    for (const severity of parseRange(range)) for (const domain of domains) filter[severity].add(domain);
    if (domainList === undefined && ++plainRanges > 1)
      badValue('only one range of severities may be without [domains]');
    rest = trimSpace(rest.slice(whole.length));
  } while (!/^(?:$|file|stdout|stderr|syslog)/i.test(rest));
  return { filter, target: parseTarget(rest) };
}

function parseRange(range: string): Severity[] {
  const [least = '', most = 'err', ...more] = range.toLowerCase().split('-');
  const [from = -1, to = -1] = [least, most].map((word) => (SEVERITIES as readonly string[]).indexOf(word));
  if (from < 0 || to < 0 || more.length > 0) {
    badValue(`"${range}" is not a severity (${SEVERITIES.join(', ')}), stdout, stderr, syslog or file`);
  }
  return SEVERITIES.slice(from, to + 1);
}

function parseDomains(list: string): Domain[] {
  const named = (word: string): readonly Domain[] =>
    word === '*' ? DOMAINS : [DOMAINS.find((domain) => domain === word) ?? badValue(`there is no domain "${word}"`)];
  const words = splitCommas(list.toLowerCase());
  if (words.length === 0) badValue('there is no domain between [ and ]');
  const excluded = words.filter((word) => word.startsWith('~')).flatMap((word) => named(word.slice(1)));
  const included = words.filter((word) => !word.startsWith('~')).flatMap(named);
  return (included.length > 0 ? included : DOMAINS).filter((domain) => !excluded.includes(domain));
}

function parseTarget(text: string): LogTarget {
  const is = text.toLowerCase() || 'stdout';
  if (is === 'stdout' || is === 'stderr' || is === 'syslog') return { is };
  const path = /^file\s+(.+)$/is.exec(text)?.[1];
  return path ? { is: 'file', path } : badValue(`"${text}" is not stdout, stderr, syslog or file PATH`);
}
