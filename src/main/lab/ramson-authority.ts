import { toHex } from '../../shared/bytes/encoding.ts';
import type { ServerDescriptor } from '../../shared/documents/server-descriptor.ts';
import { formatEndpoint } from '../../shared/policy/address.ts';
import { SystemClock } from '../runtime/clock.ts';
import { Log } from '../runtime/log.ts';
import { Authority as TestnetAuthority } from '../testnet/authority.ts';
import type { Authority, AuthoritySettings } from './authority.ts';
import type { Lab } from './lab.ts';
import { waitUntil } from './wait.ts';

/** Ramson's own authority, inside this process. It needs no C tor, publishes at once, and carries no circuits. */
export class RamsonAuthority implements Authority {
  readonly #authority: TestnetAuthority;
  #isClosed = false;

  static async start(lab: Lab, settings: AuthoritySettings): Promise<RamsonAuthority> {
    const log = new Log();
    log.setSinks([
      {
        wants: (severity) => severity === 'warn' || severity === 'err',
        write: ({ message }) => console.error(message),
      },
    ]);
    const clock = new SystemClock((error) => log.bug("running the lab's authority", error));
    const pairs = settings.consensusParams.map((param) => param.split('='));
    const params = Object.fromEntries(pairs.map(([name, value]) => [name, Number(value)]));
    // Probes would add to the connections that a benchmark counts, and would drop a relay that is under stress.
    const own = { params, intervalSeconds: settings.votingIntervalSeconds, assumeReachable: true };
    return lab.own(new RamsonAuthority(await TestnetAuthority.start(own, { clock, log })));
  }

  private constructor(authority: TestnetAuthority) {
    this.#authority = authority;
  }

  get torrcLine(): string {
    return `DirAuthority ${this.#authority.dirAuthority}`;
  }

  /** Clients fetch only through an ORPort, and this authority has none. They never use the DirPort in these lines. */
  get clientLines(): string[] {
    return this.#authority.relays.flatMap(({ orPorts: [orPort], rsaId }) =>
      orPort ? [`FallbackDir ${formatEndpoint(orPort)} orport=${orPort.port} id=${toHex(rsaId)}`] : [],
    );
  }

  descriptorOf(fingerprint: string): ServerDescriptor | undefined {
    return this.#authority.relays.find(({ rsaId }) => toHex(rsaId) === fingerprint);
  }

  async list(fingerprints: readonly string[]): Promise<void> {
    for (const fingerprint of fingerprints) {
      await waitUntil(
        `a descriptor from ${fingerprint}`,
        () => this.#isClosed || this.descriptorOf(fingerprint) !== undefined,
      );
    }
    if (this.#isClosed) throw new Error('the lab is closed');
    await this.#authority.publish();
  }

  close(): unknown {
    this.#isClosed = true;
    return this.#authority.close();
  }
}
