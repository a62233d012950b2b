import { toHex } from '../bytes/encoding.ts';
import { OperatorError } from '../errors.ts';
import type { Endpoint } from './address.ts';
import { Policy } from './policy.ts';
import { type PolicyRule, parsePattern, splitList } from './rule.ts';

export function isNickname(text: string): boolean {
  return /^[A-Za-z0-9]{1,19}$/.test(text);
}

/** The upper-case fingerprint in `[$]HEX`, which may be followed by `=nickname` or `~nickname`. */
export function parseFingerprint(text: string): string | undefined {
  return /^\$?([0-9a-fA-F]{40})(?:[=~][A-Za-z0-9]{1,19})?$/.exec(text)?.[1]?.toUpperCase();
}

interface RouterSetCandidate {
  readonly rsaId: Uint8Array;
  readonly nickname?: string | undefined;
  readonly orPorts: readonly Endpoint[];
}

/** The value of options such as ExitNodes: fingerprints, nicknames, address patterns and `{cc}` country codes. */
export class RouterSet {
  /** As they were written. */
  readonly entries: readonly string[];
  readonly #fingerprints = new Set<string>();
  readonly #nicknames = new Set<string>();
  readonly #countries = new Set<string>();
  readonly #addresses: Policy;

  /** From a comma-separated list. Throws an OperatorError that names a malformed entry. */
  constructor(list = '') {
    this.entries = splitList(list);
    const patterns: PolicyRule[] = [];
    for (const entry of this.entries) {
      const fingerprint = parseFingerprint(entry);
      if (fingerprint) this.#fingerprints.add(fingerprint);
      else if (isNickname(entry)) this.#nicknames.add(entry.toLowerCase());
      else if (/^\{..\}$/.test(entry)) this.#countries.add(entry.slice(1, 3).toLowerCase());
      else if (/^[*[\d]/.test(entry) && /[.:*]/.test(entry)) patterns.push(...parsePattern('reject', entry));
      else throw new OperatorError(`"${entry}" is not a fingerprint, nickname, address pattern or {country code}`);
    }
    this.#addresses = new Policy(patterns);
  }

  get isEmpty(): boolean {
    return this.entries.length === 0;
  }

  /** Whether `has` needs a GeoIP database. */
  get namesCountries(): boolean {
    return this.#countries.size > 0;
  }

  /** A relay's country is that of its first address, and `??` where `countryOf` does not know it. */
  has(relay: RouterSetCandidate, countryOf?: (ip: string) => string | undefined): boolean {
    if (this.isEmpty) return false;
    const [first] = relay.orPorts;
    return (
      this.#fingerprints.has(toHex(relay.rsaId)) ||
      this.#nicknames.has(relay.nickname?.toLowerCase() ?? '') ||
      relay.orPorts.some(({ host, port }) => this.#addresses.decide(host, port) !== undefined) ||
      (this.namesCountries && this.#countries.has((first && countryOf?.(first.host)?.toLowerCase()) ?? '??'))
    );
  }

  toString(): string {
    return this.entries.join(',');
  }
}
