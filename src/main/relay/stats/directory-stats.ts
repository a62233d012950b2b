import { SECOND_MS } from '../../../shared/util/time.ts';
import type { ExchangeReport } from '../../directory/http/routes.ts';
import type { GeoIp } from '../../runtime/geoip.ts';
import type { Account } from '../../runtime/memory.ts';
import type { ReportSource } from './daily-report.ts';
import { Distinct, roundUp, Tally } from './tally.ts';

/** `served` counts the downloads that began, and `ok` those that finished. */
const OUTCOMES = ['served', 'ok', 'not-enough-sigs', 'unavailable', 'not-found', 'not-modified', 'busy'];
const DOWNLOAD_BIN = 4;
const MIN_DOWNLOADS_FOR_RATES = 16;
const MAX_RATES = 4096;
const QUANTILES = Object.entries({
  min: 0,
  d1: 0.1,
  d2: 0.2,
  q1: 0.25,
  d3: 0.3,
  d4: 0.4,
  md: 0.5,
  d6: 0.6,
  d7: 0.7,
  q3: 0.75,
  d8: 0.8,
  d9: 0.9,
  max: 1,
});

class Downloads {
  #complete = 0;
  #timeout = 0;
  /** In bytes a second, of the latest downloads. */
  readonly #rates: number[] = [];

  add({ end, bytesWritten, durationMs }: ExchangeReport): void {
    if (end !== 'complete') this.#timeout++;
    else this.#rates[this.#complete++ % MAX_RATES] = Math.round((bytesWritten * SECOND_MS) / Math.max(1, durationMs));
  }

  format(): string {
    const counts = `complete=${roundUp(this.#complete, DOWNLOAD_BIN)},timeout=${roundUp(this.#timeout, DOWNLOAD_BIN)}`;
    const rates = this.#rates.toSorted((a, b) => a - b);
    const quantiles = QUANTILES.map(([name, at]) => `${name}=${rates[Math.round(at * (rates.length - 1))]}`);
    return [counts, 'running=0', ...(rates.length >= MIN_DOWNLOADS_FOR_RATES ? quantiles : [])].join(',');
  }
}

function newDay() {
  return {
    addresses: new Tally(),
    requests: new Tally(),
    responses: new Tally(OUTCOMES),
    dirport: new Downloads(),
    begindir: new Downloads(),
  };
}

/** Consensus downloads by country, from which the size of the network's audience is estimated. */
export class DirectoryStats implements ReportSource {
  readonly name = 'dirreq-stats';
  readonly keywords = [
    'dirreq-stats-end',
    'dirreq-v3-ips',
    'dirreq-v3-reqs',
    'dirreq-v3-resp',
    'dirreq-v3-direct-dl',
    'dirreq-v3-tunneled-dl',
  ] as const;
  readonly isEnabled: () => boolean;
  readonly #geoip: GeoIp;
  readonly #seen: Distinct;
  #day = newDay();

  constructor(geoip: GeoIp, account: Account, isEnabled: () => boolean) {
    this.#geoip = geoip;
    this.#seen = new Distinct(account);
    this.isEnabled = isEnabled;
  }

  note(report: ExchangeReport): void {
    const { consensusOutcome, peer, end } = report;
    if (!consensusOutcome || !this.isEnabled()) return;
    if (consensusOutcome === 'ok') {
      this.#day.responses.add('served');
      this.#day[peer.via].add(report);
      if (end !== 'complete') return;
    }
    this.#day.responses.add(consensusOutcome);
    // Through another relay, the address is that relay's.
    if (consensusOutcome !== 'ok' || (peer.via === 'begindir' && !peer.isClient)) return;
    const country = this.#geoip.country(peer.address);
    this.#day.requests.add(country);
    if (this.#seen.add(peer.address)) this.#day.addresses.add(country);
  }

  values(): string[] {
    const { addresses, requests, responses, dirport, begindir } = this.#day;
    return [
      addresses.format('largest first'),
      requests.format('largest first'),
      responses.format('as declared'),
      dirport.format(),
      begindir.format(),
    ];
  }

  reset(): void {
    this.#seen.clear();
    this.#day = newDay();
  }
}
