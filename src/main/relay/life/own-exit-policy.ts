import type { Options } from '../../../shared/options/options.ts';
import { parseIp } from '../../../shared/policy/address.ts';
import { buildExitPolicy, type ExitOptions } from '../../../shared/policy/exit-policy.ts';
import type { Policy } from '../../../shared/policy/policy.ts';
import { type Live, Signal } from '../../../shared/util/signal.ts';
import type { HijackVerdict } from '../dns/hijack-check.ts';
import type { OwnAddress } from './own-address.ts';

type LocalOption = 'ORPort' | 'DirPort' | 'OutboundBindAddress' | 'OutboundBindAddressOR' | 'OutboundBindAddressExit';

interface OwnExitPolicyDeps {
  readonly options: Live<ExitOptions & Pick<Options, LocalOption>>;
  readonly address: Pick<OwnAddress, 'addresses' | 'rechecked'>;
  readonly hijacking: Live<HijackVerdict>;
  readonly interfaceAddresses: () => readonly string[];
}

/** The exit policy that is enforced and published: the configured one, with our own addresses refused. */
export class OwnExitPolicy implements Live<Policy> {
  readonly changed = new Signal();
  readonly #deps: OwnExitPolicyDeps;
  readonly #stops: (() => void)[];
  #current: Policy;
  #interfaces: readonly string[] = [];

  constructor(deps: OwnExitPolicyDeps) {
    this.#deps = deps;
    this.#current = this.#build();
    const causes = [deps.options.changed, deps.address.rechecked, deps.hijacking.changed];
    this.#stops = causes.map((cause) => cause.on(() => this.#update()));
  }

  get current(): Policy {
    return this.#current;
  }

  close(): void {
    for (const stop of this.#stops) stop();
  }

  #update(): void {
    const policy = this.#build();
    if (JSON.stringify(policy.rules) === JSON.stringify(this.#current.rules)) return;
    this.#current = policy;
    this.changed.emit();
  }

  #build(): Policy {
    const { address, hijacking, interfaceAddresses } = this.#deps;
    const options = this.#deps.options.current;
    if (hijacking.current.useless) return buildExitPolicy({ ...options, ExitRelay: false });
    const sources = [
      ...options.OutboundBindAddress,
      ...options.OutboundBindAddressOR,
      ...options.OutboundBindAddressExit,
    ];
    const found = interfaceAddresses();
    // Every host has one, so none means that the look failed, as it does when descriptors run out.
    if (found.length > 0) this.#interfaces = [...found];
    const local = [
      ...[...options.ORPort, ...options.DirPort].map(({ host }) => host),
      ...sources.flatMap((text) => parseIp(text) ?? []),
      ...this.#interfaces,
    ];
    return buildExitPolicy(options, { published: address.addresses, local });
  }
}
