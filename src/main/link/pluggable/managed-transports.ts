// Running pluggable transports: pt-spec, section 3.2.
import { join } from 'node:path';
import type { Options } from '../../../shared/options/options.ts';
import type { TransportPlugin } from '../../../shared/options/transports.ts';
import { isIpv6, parseIp } from '../../../shared/policy/address.ts';
import { Signal } from '../../../shared/util/signal.ts';
import { type ProcessDeps, type TransportLaunch, TransportProcess } from './transport-process.ts';

export type SourceOption = 'OutboundBindAddress' | 'OutboundBindAddressPT';
export type TransportProgram = Pick<TransportLaunch, 'names' | 'command' | 'args'>;

/** Each under a key of everything that it is started with, so that a reload restarts only those that it affects. */
export type Launches = readonly (readonly [key: string, launch: TransportLaunch])[];

/** Keeps the programs of one side's transports running. */
export class ManagedTransports {
  /** A program has come up, gone down or been stopped. */
  readonly changed = new Signal();
  readonly #deps: ProcessDeps;
  readonly #wanted: () => Launches;
  readonly #processes = new Map<string, TransportProcess>();
  #work = Promise.resolve();
  #isClosed = false;

  constructor(deps: ProcessDeps, wanted: () => Launches) {
    this.#deps = deps;
    this.#wanted = wanted;
  }

  get all(): TransportProcess[] {
    return [...this.#processes.values()];
  }

  get(key: string): TransportProcess | undefined {
    return this.#processes.get(key);
  }

  /** Starts and stops programs to match what is wanted now. */
  configure(): Promise<void> {
    this.#work = this.#work
      .then(() => this.#reconcile())
      .catch((error) => this.#deps.log.bug('starting pluggable transports', error));
    return this.#work;
  }

  close(): Promise<void> {
    this.#isClosed = true;
    return this.configure();
  }

  async #reconcile(): Promise<void> {
    const wanted = new Map(this.#isClosed ? [] : this.#wanted());
    const unwanted = [...this.#processes].filter(([key]) => !wanted.has(key));
    for (const [key] of unwanted) this.#processes.delete(key);
    await Promise.all(unwanted.map(([, process]) => process.close()));
    const started = [...wanted].filter(([key]) => !this.#processes.has(key));
    for (const [key, launch] of started)
      this.#processes.set(key, new TransportProcess(this.#deps, launch, () => this.changed.emit()));
    if (unwanted.length > 0 && !this.#isClosed) this.changed.emit();
  }
}

/** Lines that name the same program and arguments share one process. */
export function programsOf(plugins: readonly TransportPlugin[]): TransportProgram[] {
  const programs = new Map<string, TransportProgram>();
  for (const plugin of plugins) {
    if (plugin.command === undefined) continue;
    const key = JSON.stringify([plugin.command, plugin.args]);
    programs.set(key, { ...plugin, names: [...new Set([...(programs.get(key)?.names ?? []), ...plugin.names])] });
  }
  return [...programs.values()];
}

/** The variables that both sides are given. */
export function commonEnvironment(options: Pick<Options, SourceOption>, dataDirectory: string): Record<string, string> {
  const { OutboundBindAddressPT, OutboundBindAddress } = options;
  const sources = [...OutboundBindAddressPT, ...OutboundBindAddress].flatMap((text) => parseIp(text) ?? []);
  const [ipv4, ipv6] = [sources.find((ip) => !isIpv6(ip)), sources.find(isIpv6)];
  return {
    TOR_PT_MANAGED_TRANSPORT_VER: '1',
    TOR_PT_STATE_LOCATION: join(dataDirectory, 'pt_state/'),
    TOR_PT_EXIT_ON_STDIN_CLOSE: '1',
    ...(ipv4 && { TOR_PT_OUTBOUND_BIND_ADDRESS_V4: ipv4 }),
    ...(ipv6 && { TOR_PT_OUTBOUND_BIND_ADDRESS_V6: `[${ipv6}]` }),
  };
}
