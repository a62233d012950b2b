import { isIpv6, isPrivateIp } from './address.ts';
import { Policy, withoutRedundantRules } from './policy.ts';
import { type Action, type PolicyRule, parsePattern, parsePolicy, rejectAddress } from './rule.ts';

export interface ExitOptions {
  readonly ExitRelay: boolean | 'auto';
  readonly ExitPolicy: readonly PolicyRule[];
  readonly ReducedExitPolicy: boolean;
  readonly IPv6Exit: boolean;
  readonly ExitPolicyRejectPrivate: boolean;
  readonly ExitPolicyRejectLocalInterfaces: boolean;
  readonly BridgeRelay: boolean;
}

interface OwnAddresses {
  /** The addresses in our descriptor, refused under ExitPolicyRejectPrivate. */
  readonly published?: readonly string[];
  /** Those of interfaces, listeners and OutboundBindAddress, refused under ExitPolicyRejectLocalInterfaces. */
  readonly local?: readonly string[];
}

const DEFAULT_REJECTED_PORTS = '25 119 135-139 445 563 1214 4661-4666 6346-6429 6699 6881-6999';
const REDUCED_ACCEPTED_PORTS = `20-23 43 53 79-81 88 110 143 194 220 389 443 464 465 531 543-544 554 563 587 636 706 749
  873 902-904 981 989-995 1194 1220 1293 1500 1533 1677 1723 1755 1863 2082-2083 2086-2087 2095-2096 2102-2104 3128 3389
  3690 4321 4643 5050 5190 5222-5223 5228 5900 6660-6669 6679 6697 8000 8008 8074 8080 8082 8087-8088 8232-8233
  8332-8333 8443 8888 9418 9999 10000 11371 19294 19638 50002 64738`;

/** What follows the operator's own rules, unless ReducedExitPolicy is set. */
export function defaultExitRules(): PolicyRule[] {
  return [...forPorts('reject', DEFAULT_REJECTED_PORTS), ...forPorts('accept', '*')];
}

/** The policy that a relay with these options enforces and publishes. It decides every address and port. */
export function buildExitPolicy(options: ExitOptions, own: OwnAddresses = {}): Policy {
  const askedToExit = options.ExitPolicy.length > 0 || options.ReducedExitPolicy || options.IPv6Exit;
  if (!(options.ExitRelay === 'auto' ? askedToExit : options.ExitRelay)) return new Policy(forPorts('reject', '*'));
  const refused = [
    ...((options.ExitPolicyRejectPrivate && own.published) || []),
    ...((options.ExitPolicyRejectLocalInterfaces && own.local) || []),
  ].filter((ip) => !isPrivateIp(ip) && (options.IPv6Exit || !isIpv6(ip)));
  return new Policy(
    withoutRedundantRules([
      ...(options.IPv6Exit ? [] : parsePolicy('reject *6:*')),
      ...(options.ExitPolicyRejectPrivate ? parsePolicy('reject private:*') : []),
      ...refused.map(rejectAddress),
      ...options.ExitPolicy,
      ...closingRules(options),
    ]),
  );
}

function closingRules({ BridgeRelay, ReducedExitPolicy }: ExitOptions): PolicyRule[] {
  if (BridgeRelay) return forPorts('reject', '*');
  if (ReducedExitPolicy) return [...forPorts('accept', REDUCED_ACCEPTED_PORTS), ...forPorts('reject', '*')];
  return defaultExitRules();
}

function forPorts(action: Action, ranges: string): PolicyRule[] {
  return ranges.split(/\s+/).flatMap((range) => parsePattern(action, `*:${range}`));
}
