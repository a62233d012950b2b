import { isIpv6 } from '../../../shared/policy/address.ts';
import type { GeoIp } from '../../runtime/geoip.ts';
import type { Account } from '../../runtime/memory.ts';
import type { ReportSource } from './daily-report.ts';
import { Distinct, Tally } from './tally.ts';

const KEYWORDS = {
  bridge: ['bridge-stats-end', 'bridge-ips', 'bridge-ip-versions', 'bridge-ip-transports'],
  entry: ['entry-stats-end', 'entry-ips'],
} as const;
const NO_TRANSPORT = '<OR>';

function newDay() {
  return { countries: new Tally(), versions: new Tally(['v4', 'v6']), transports: new Tally() };
}

/** The clients that connect to a bridge, or to an entry relay, in a day. */
export class ClientStats implements ReportSource {
  readonly name: string;
  readonly keywords: ReportSource['keywords'];
  readonly isEnabled: () => boolean;
  readonly #geoip: GeoIp;
  readonly #seen: Distinct;
  #day = newDay();

  constructor(role: keyof typeof KEYWORDS, geoip: GeoIp, account: Account, isEnabled: () => boolean) {
    this.name = `${role}-stats`;
    this.keywords = KEYWORDS[role];
    this.#geoip = geoip;
    this.#seen = new Distinct(account);
    this.isEnabled = isEnabled;
  }

  note(ip: string, transport = NO_TRANSPORT): void {
    if (!this.isEnabled() || !this.#seen.add(`${ip} ${transport}`)) return;
    this.#day.countries.add(this.#geoip.country(ip));
    this.#day.versions.add(isIpv6(ip) ? 'v6' : 'v4');
    this.#day.transports.add(transport);
  }

  values(): [countries: string, versions: string, transports: string] {
    const { countries, versions, transports } = this.#day;
    return [countries.format('largest first'), versions.format('as declared'), transports.format('by label')];
  }

  reset(): void {
    this.#seen.clear();
    this.#day = newDay();
  }
}
