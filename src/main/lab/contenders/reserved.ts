import { OperatorError } from '../../../shared/errors.ts';
import { findKeyword } from '../../../shared/options/names.ts';
import { wordsOf } from '../../../shared/options/setting.ts';

// The options that a user may not give a contender, in a torrc line or in its command.

const RESERVED = [
  {
    why: 'could lead off the loopback network, and these commands take no outside target',
    options: wordsOf(`Address AlternateBridgeAuthority AlternateDirAuthority AuthoritativeDirectory Bridge BridgeRelay
      ClientTransportPlugin DirAuthority DirServer FallbackDir HiddenServiceDir HiddenServicePort HTTPProxy HTTPSProxy
      MapAddress OutboundBindAddress OutboundBindAddressExit OutboundBindAddressOR OutboundBindAddressPT
      PublishServerDescriptor ResolvConf ServerDNSDetectHijacking ServerDNSResolvConfFile ServerDNSTestAddresses
      ServerTransportPlugin Socks4Proxy Socks5Proxy TCPProxy TestingTorNetwork UseBridges UseDefaultFallbackDirs`),
  },
  {
    why: 'is chosen for each process by the lab',
    options: wordsOf(`CacheDirectory ControlPort DataDirectory DirPort DNSPort ExtORPort HTTPTunnelPort KeyDirectory
      MetricsPort NATDPort Nickname ORPort PidFile RunAsDaemon SocksPort TransPort User`),
  },
];

/** One line that sets one option. A name that Ramson does not know is left to the program, which may have it. */
export function checkTorrcLine(line: string): void {
  if (/[^\P{Cc}\t]/u.test(line) || line.endsWith('\\')) throw new OperatorError('give one line at a time');
  if (/^%include/i.test(line)) throw new OperatorError('%include is not taken: give each line itself');
  const name = /^[+/]?(\w+)(?:[ \t]|$)/.exec(line)?.[1];
  if (!name) throw new OperatorError('the line must be an option, a space and its value, such as "NumCPUs 2"');
  refuseIfReserved(name, true);
}

/** tor takes any option among its arguments. A short word there is more likely a flag of some other program. */
export function checkArguments(args: readonly string[]): void {
  for (const word of args) {
    if (word === '--public-network') throw new OperatorError('these commands never join the public network');
    const name = /^(?:--?)?[+/]?(\w+)$/.exec(word)?.[1];
    if (name) refuseIfReserved(name, name.length > 3);
  }
}

/** tor ignores case and a leading `__`, and takes the start of a name for the whole. */
function refuseIfReserved(written: string, mayBeShortened: boolean): void {
  const lower = written.replace(/^__(?=.)/, '').toLowerCase();
  const keyword = findKeyword(lower);
  const isWhole = !mayBeShortened || (typeof keyword === 'object' && keyword.name.toLowerCase() === lower);
  for (const { why, options } of RESERVED) {
    const meant = options.find((name) =>
      isWhole ? name.toLowerCase() === lower : name.toLowerCase().startsWith(lower),
    );
    if (meant) throw new OperatorError(`${meant} ${why}`);
  }
}
