import { type Endpoint, formatEndpoint } from '../policy/address.ts';
import { parseHostAndPort } from './proxies.ts';
import { badValue, wordsOf } from './setting.ts';
import { isTransportName } from './transports.ts';

export interface BridgeLine {
  readonly address: Endpoint;
  /** In upper case. Without one, whoever answers at the address is the bridge. */
  readonly fingerprint: string | undefined;
  readonly transport: string | undefined;
  /** For the transport, as pt-spec's section 3.5 has them: `key=value;key=value`, with `\` escapes. */
  readonly args: string;
}

const DEFAULT_PORT = 443;
/** They travel in SOCKS5's user name and password. */
const MAX_ARGS_BYTES = 2 * 255;
const FORM = '[TRANSPORT] IP[:PORT] [FINGERPRINT] [KEY=VALUE...]';

/** Its complaints quote nothing, since a bridge's line is a secret. */
export function parseBridgeLine(line: string): BridgeLine {
  const words = wordsOf(line);
  const transport = isTransportName(words[0] ?? '') ? words.shift() : undefined;
  const place = words.shift() ?? '';
  const address = parseHostAndPort(place, DEFAULT_PORT);
  if (!address || /^localhost/i.test(place)) badValue(`expected ${FORM}; the address is missing or is no IP address`);
  const isPair = (word: string): boolean => word.indexOf('=') > 0;
  // Without a transport, the fingerprint may be written in groups.
  const digits = words.splice(0, transport ? Number(!isPair(words[0] ?? '')) : words.length).join('');
  if (!/^(?:[0-9a-f]{40})?$/i.test(digits)) badValue(`expected ${FORM}; the fingerprint is not 40 hex digits`);
  if (!words.every(isPair)) badValue(`expected ${FORM}; one of the transport's arguments is not KEY=VALUE`);
  const args = words.map((pair) => pair.replace(/[;\\]/g, '\\$&')).join(';');
  if (Buffer.byteLength(args) > MAX_ARGS_BYTES) badValue(`the transport's arguments are over ${MAX_ARGS_BYTES} bytes`);
  return { address, fingerprint: /[^0]/.test(digits) ? digits.toUpperCase() : undefined, transport, args };
}

/** By their addresses as text. Of two lines with one address the later counts, as in tor. */
export function bridgesByAddress(lines: readonly string[]): Map<string, BridgeLine> {
  return new Map(lines.map(parseBridgeLine).map((bridge) => [formatEndpoint(bridge.address), bridge]));
}
