import { ExpandedKey } from '../../../shared/crypto/expanded-key.ts';
import { OperatorError } from '../../../shared/errors.ts';
import { onionAddress } from '../../../shared/onion/address.ts';
import type { ServiceOptions } from '../../../shared/options/table/services.ts';
import { Signal } from '../../../shared/util/signal.ts';
import { expandHome } from '../../runtime/data-directory.ts';
import { readFrontends } from './ob-config.ts';
import { OnionService, type ServiceDeps } from './service.ts';
import { openServiceDirectory, toIdentityKey } from './service-directory.ts';
import { checkSettings, DEFAULT_SETTINGS, type ServiceSettings, settingsFromTorrc } from './settings.ts';

export interface ServiceRequest extends Partial<ServiceSettings> {
  readonly ports: ServiceSettings['ports'];
  /** A HiddenServiceDir, for its key and its authorised clients. */
  readonly directory?: string | undefined;
  /** A 64-byte expanded Ed25519 key. With neither this nor a directory, the service gets a new address. */
  readonly secretKey?: Buffer | undefined;
}

/** A node's onion services: those of its torrc, and those that a controller or a program has added. */
export class OnionServices {
  readonly added = new Signal();
  readonly #deps: ServiceDeps;
  readonly #configured = new Map<string, OnionService>();
  readonly #added = new Map<string, OnionService>();
  #isClosed = false;

  constructor(deps: ServiceDeps) {
    this.#deps = deps;
  }

  get size(): number {
    return this.#configured.size + this.#added.size;
  }

  get all(): OnionService[] {
    return [...this.#configured.values(), ...this.#added.values()];
  }

  get areSingleHop(): boolean {
    return this.#deps.circuits.isSingleHop;
  }

  get(address: string): OnionService | undefined {
    return this.#configured.get(address) ?? this.#added.get(address);
  }

  /** Throws an OperatorError if the request is bad, or the address is already served. */
  add({ directory, secretKey, ...given }: ServiceRequest): OnionService {
    if (this.#isClosed) throw new OperatorError('The node has stopped.');
    if (directory && secretKey) throw new OperatorError('An onion service takes a directory or a key, not both.');
    const settings = checkSettings({ ...DEFAULT_SETTINGS, ...given });
    const { key, clients } = directory
      ? openServiceDirectory(expandHome(directory), false, this.#deps.log, this.areSingleHop)
      : { key: secretKey ? toIdentityKey(secretKey, 'The key') : ExpandedKey.generate(), clients: [] };
    if (this.get(onionAddress(key.publicKey))) throw new OperatorError('Onion address collision');
    const service = new OnionService(this.#deps, key, { ...settings, clients: [...settings.clients, ...clients] });
    this.#added.set(service.address, service);
    this.added.emit();
    return service;
  }

  /** False unless it came from `add`. Streams that are open run to their end. */
  remove(address: string): boolean {
    this.#added.get(address)?.close();
    return this.#added.delete(address);
  }

  /** Follows the torrc, and reads each directory again. A service that stays keeps its circuits. All or nothing. */
  configure(list: readonly ServiceOptions[]): void {
    const wanted = new Map<string, { key: ExpandedKey; settings: ServiceSettings }>();
    for (const options of list) {
      const path = expandHome(options.HiddenServiceDir ?? '');
      const frontends = options.HiddenServiceOnionBalanceInstance ? readFrontends(path) : [];
      const isGroupReadable = options.HiddenServiceDirGroupReadable;
      const { key, clients } = openServiceDirectory(path, isGroupReadable, this.#deps.log, this.areSingleHop);
      const address = onionAddress(key.publicKey);
      if (wanted.has(address) || this.#added.has(address)) {
        throw new OperatorError(`The HiddenServiceDir ${path} has the same key as another service.`);
      }
      wanted.set(address, { key, settings: checkSettings(settingsFromTorrc(options, { clients, frontends })) });
    }
    for (const [address, service] of this.#configured) {
      if (!wanted.has(address) && this.#configured.delete(address)) service.close();
    }
    for (const [address, { key, settings }] of wanted) {
      const running = this.#configured.get(address);
      running?.configure(settings);
      if (running) key.wipe();
      else this.#configured.set(address, new OnionService(this.#deps, key, settings));
      if (!running) this.added.emit();
    }
  }

  close(): void {
    this.#isClosed = true;
    this.configure([]);
    for (const address of this.#added.keys()) this.remove(address);
  }
}
