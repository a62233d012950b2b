import { ipToBytes, isIpv6, isPrivateIp, unmapIp } from './address.ts';
import { type Action, type Family, MAX_PORT, type PolicyRule } from './rule.ts';

/** A rule with its address as 32-bit words, so that matching is a few integer operations. */
interface CompiledRule extends PolicyRule {
  readonly words: readonly number[];
}

/** An ordered list of rules, of which the first that matches decides. */
export class Policy {
  readonly rules: readonly PolicyRule[];
  readonly #byFamily: Record<Family, readonly CompiledRule[]>;

  constructor(rules: readonly PolicyRule[]) {
    this.rules = rules;
    const compiled = rules.map(compile);
    this.#byFamily = { 4: compiled.filter((r) => r.family === 4), 6: compiled.filter((r) => r.family === 6) };
  }

  /** Undefined if no rule matches. An IPv4-mapped address is judged as the IPv4 address that it reaches. */
  decide(ip: string, port = 1): Action | undefined {
    const address = unmapIp(ip);
    const words = toWords(address);
    for (const rule of this.#byFamily[isIpv6(address) ? 6 : 4]) {
      if (hasPort(rule, port) && samePrefix(rule.words, words, rule.bits)) return rule.action;
    }
    return undefined;
  }

  /** What no rule matches is allowed, as in tor; port 0 never is. */
  allows(ip: string, port = 1): boolean {
    return port !== 0 && this.decide(ip, port) !== 'reject';
  }

  /** Whether some address may be allowed on this port: the test to make before a name is resolved. */
  mayAllowPort(port: number, family?: Family): boolean {
    if (family === undefined) return this.mayAllowPort(port, 4) || this.mayAllowPort(port, 6);
    const decisive = this.#byFamily[family].find((r) => hasPort(r, port) && (r.action === 'accept' || r.bits === 0));
    return port !== 0 && decisive?.action !== 'reject';
  }

  /** Whether this is `reject *:*` in effect, for one family or for both. */
  rejectsEverything(family?: Family): boolean {
    if (family === undefined) return this.rejectsEverything(4) && this.rejectsEverything(6);
    return this.#byFamily[family].find((rule) => rule.action === 'accept' || matchesAll(rule))?.action === 'reject';
  }

  /** The test for the Exit flag: ports 80 and 443 are each open to a whole IPv4 /8, which must be public by default. */
  earnsExitFlag(countPrivate = false): boolean {
    const blocks = Array.from({ length: 256 }, (_, first) => first).filter(
      (first) => countPrivate || !isPrivateIp(`${first}.0.0.0`),
    );
    return [80, 443].every((port) => blocks.some((first) => this.#opensBlock(first, port)));
  }

  #opensBlock(firstByte: number, port: number): boolean {
    const block = [firstByte << 24];
    const decisive = this.#byFamily[4].find(
      (rule) =>
        hasPort(rule, port) &&
        samePrefix(rule.words, block, Math.min(rule.bits, 8)) &&
        (rule.action === 'reject' || rule.bits <= 8),
    );
    return decisive?.action === 'accept';
  }
}

/** The same decisions from fewer rules. */
export function withoutRedundantRules(rules: readonly PolicyRule[]): PolicyRule[] {
  const reachable: (CompiledRule & { source: PolicyRule })[] = [];
  for (const source of rules) {
    const rule = { ...compile(source), source };
    if (!reachable.some((earlier) => covers(earlier, rule))) reachable.push(rule);
  }
  // A rule also goes if a later one says the same of all that it matches, and nothing between them objects.
  return reachable
    .filter((rule, index) => {
      const next = reachable
        .slice(index + 1)
        .find((later) => (later.action === rule.action ? covers(later, rule) : overlaps(later, rule)));
      return next?.action !== rule.action;
    })
    .map(({ source }) => source);
}

/** Field by field, since a spread that adds one costs microseconds, and a peer's policy may have thousands of rules. */
function compile({ action, family, address, bits, minPort, maxPort }: PolicyRule): CompiledRule {
  return { action, family, address, bits, minPort, maxPort, words: toWords(address) };
}

function toWords(ip: string): number[] {
  if (!isIpv6(ip)) return [ip.split('.').reduce((word, part) => (word << 8) | Number(part), 0)];
  const bytes = ipToBytes(ip);
  return [0, 4, 8, 12].map((at) => bytes.readInt32BE(at));
}

function samePrefix(a: readonly number[], b: readonly number[], bits: number): boolean {
  for (let index = 0, left = bits; left > 0; index++, left -= 32) {
    if (((a[index] ?? 0) ^ (b[index] ?? 0)) >>> Math.max(0, 32 - left) !== 0) return false;
  }
  return true;
}

function hasPort(rule: PolicyRule, port: number): boolean {
  return rule.minPort <= port && port <= rule.maxPort;
}

function matchesAll(rule: PolicyRule): boolean {
  return rule.bits === 0 && rule.minPort === 1 && rule.maxPort === MAX_PORT;
}

function overlaps(a: CompiledRule, b: CompiledRule): boolean {
  const sharePorts = a.minPort <= b.maxPort && b.minPort <= a.maxPort;
  return sharePorts && a.family === b.family && samePrefix(a.words, b.words, Math.min(a.bits, b.bits));
}

function covers(outer: CompiledRule, inner: CompiledRule): boolean {
  const allPorts = hasPort(outer, inner.minPort) && hasPort(outer, inner.maxPort);
  return allPorts && outer.bits <= inner.bits && overlaps(outer, inner);
}
