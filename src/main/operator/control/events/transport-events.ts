// TRANSPORT_LAUNCHED, PT_LOG and PT_STATUS: control-spec, sections 4.1.20, 4.1.28 and 4.1.29.
import { ControlRefusal } from '../../../client/circuits/controlled.ts';
import type { TransportNews } from '../../../link/pluggable/transport-news.ts';
import { asWord, fields, parseRawPairs, quote } from '../syntax.ts';
import type { EventSources } from './subscriptions.ts';

const SEVERITIES = ['debug', 'info', 'notice', 'warning', 'error'];
/** Printable ASCII, but for the space and both quotation marks. */
const PLAIN = /^[!#-&(-~]*$/;
const TORS_ESCAPES: Readonly<Record<string, string>> = { '\\011': '\\t', '\\012': '\\n', '\\015': '\\r', "'": "\\'" };

export function transportEvents({ launched, said }: TransportNews): EventSources {
  const saying =
    (wanted: 'LOG' | 'STATUS'): EventSources[string] =>
    ({ on }) =>
      on(said, ({ program, keyword, rest }) =>
        keyword === wanted ? describeSaying(program, keyword, rest) : undefined,
      );
  return {
    TRANSPORT_LAUNCHED: ({ on }) =>
      on(launched, ({ side, name, endpoint }) => fields([side, asWord(name), endpoint.host, endpoint.port])),
    PT_LOG: saying('LOG'),
    PT_STATUS: saying('STATUS'),
  };
}

/** The line is taken apart and written anew, so that no byte of a transport's can be more than part of a value. */
export function describeSaying(program: string, keyword: 'LOG' | 'STATUS', rest: string): string | undefined {
  const pairs = readPairs(rest);
  const find = (name: string): string | undefined => pairs.find(({ key }) => key === name)?.value;
  if (pairs.length === 0 || pairs.some(({ key, value }) => value === undefined || !PLAIN.test(key))) return undefined;
  if (keyword === 'LOG' && (find('MESSAGE') === undefined || !SEVERITIES.includes(find('SEVERITY') ?? '')))
    return undefined;
  // A transport may not speak in another's name.
  const own = pairs.filter(({ key }) => key.toUpperCase() !== 'PT');
  return [{ key: 'PT', value: Buffer.from(program).toString('latin1') }, ...own]
    .map(({ key, value = '' }) => `${key}=${PLAIN.test(value) ? value : quoteAsTor(value)}`)
    .join(' ');
}

function readPairs(bytes: string): ReturnType<typeof parseRawPairs> {
  try {
    return parseRawPairs(bytes);
  } catch (error) {
    if (error instanceof ControlRefusal) return [];
    throw error;
  }
}

function quoteAsTor(bytes: string): string {
  return quote(bytes, 'latin1').replace(/\\(?:01[125]|.)|'/g, (found) => TORS_ESCAPES[found] ?? found);
}
