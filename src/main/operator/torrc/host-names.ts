// As in tor, a host name in a port or proxy line stands for one address, which is found each time that the options are read.
import { lookup } from 'node:dns/promises';
import { codeOf, messageOf } from '../../../shared/errors.ts';
import type { OptionName, Settings } from '../../../shared/options/options.ts';
import { PROXY_OPTIONS } from '../../../shared/options/proxies.ts';
import { aboutSetting, badValue, type Setting, STOP_AT_FIRST } from '../../../shared/options/setting.ts';
import { isIpv6, parseIp } from '../../../shared/policy/address.ts';
import { LISTENER_OPTIONS } from '../../runtime/listeners.ts';

/** Each gives what comes before the host, the host, and the rest. A target that is one word is a port, not a name. */
const LISTENER = /^(\s*)([\w.-]{1,254})(:(?:\d+|auto)(?:\s.*)?)$/is;
const SERVICE_TARGET = /^(\s*\d+\s+)(?=\S*[.:])([\w.-]{1,254})((?::\d+)?\s*)$/;
const PROXY = /^(haproxy +|)([\w.-]{1,254})((?::\d+)?)$/i;
const EXTERNAL_TRANSPORT = /^(\s*\S+\s+socks[45]\s+)([\w.-]{1,254})(:\d+(?:\s.*)?)$/s;

/** Gives a name's addresses, in the system's order. */
export type LookUp = (name: string) => Promise<readonly { readonly address: string }[]>;

const askSystem: LookUp = (name) => lookup(name, { all: true, verbatim: true });

/** Fills in `resolved`. A line whose name has no address is an objection; if `attempt` goes on, it is left out. */
export async function withAddresses(given: Settings, attempt = STOP_AT_FIRST, lookUp = askSystem): Promise<Settings> {
  // A name with several addresses must give the same one on each line.
  const answers = new Map<string, ReturnType<LookUp>>();
  const once: LookUp = (name) => {
    const answer = answers.get(name) ?? lookUp(name);
    answers.set(name, answer);
    return answer;
  };
  const settings = new Map(given);
  for (const [option, lines] of given) {
    if (!lines.some((line) => patternFor(option, line))) continue;
    const kept: Setting[] = [];
    for (const line of lines) {
      const pattern = patternFor(option, line);
      try {
        const resolved = pattern && (await resolve(line.value, pattern, once));
        kept.push(resolved ? { ...line, resolved } : line);
      } catch (error) {
        attempt(() => badValue(aboutSetting(line, messageOf(error))));
      }
    }
    settings.set(option, kept);
  }
  return settings;
}

function patternFor(option: OptionName, { name, value }: Setting): RegExp | undefined {
  if (option !== 'ControlSocket' && LISTENER_OPTIONS.some((listener) => listener === option)) return LISTENER;
  if (name === 'HiddenServicePort') return SERVICE_TARGET;
  if (option === 'ClientTransportPlugin') return EXTERNAL_TRANSPORT;
  const lacksProtocol = option === 'TCPProxy' && !/^haproxy /i.test(value);
  return PROXY_OPTIONS.some((proxy) => proxy === option) && !lacksProtocol ? PROXY : undefined;
}

/** For the text of a HiddenServicePort. Rejects with an OperatorError. */
export async function withTargetAddress(line: string): Promise<string> {
  return (await resolve(line, SERVICE_TARGET, askSystem)) ?? line;
}

/** Undefined if the line has no name. */
async function resolve(line: string, pattern: RegExp, lookUp: LookUp): Promise<string | undefined> {
  const [, before, name = '', after] = pattern.exec(line) ?? [];
  // The system would read a mistyped 192.168.1 as 192.168.0.1.
  if (!/[a-z]/i.test(name) || name === 'unix' || name.toLowerCase() === 'localhost') return undefined;
  // RFC 7686: the query would tell the name servers which onion service we want.
  if (/\.onion\.*$/i.test(name)) badValue('a .onion address cannot be used here, since it is not reached through Tor');
  const found = await lookUp(name).catch((error) => badValue(`cannot look up "${name}": ${causeOf(error)}`));
  const addresses = found.flatMap(({ address }) => parseIp(address) ?? []);
  const ip = addresses.find((address) => !isIpv6(address)) ?? addresses[0] ?? badValue(`"${name}" has no address`);
  return `${before}${isIpv6(ip) ? `[${ip}]` : ip}${after}`;
}

function causeOf(error: unknown): string {
  const code = codeOf(error);
  return code === 'ENOTFOUND'
    ? 'there is no such host'
    : code === 'EAI_AGAIN'
      ? 'no name server answered'
      : messageOf(error);
}
