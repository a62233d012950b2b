import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { messageOf, OperatorError } from '../../../shared/errors.ts';
import { formatClientCredential, parseClientCredential } from '../../../shared/onion/client-keys.ts';
import { Signal } from '../../../shared/util/signal.ts';
import { expandHome, makePrivateDirectory } from '../../runtime/data-directory.ts';
import { replaceFileSync } from '../../runtime/files.ts';
import type { Log } from '../../runtime/log.ts';
import { readKeyFolder } from '../key-folder.ts';

const SUFFIX = '.auth_private';

export interface Credential {
  /** The 56 lower-case characters. */
  readonly address: string;
  /** An X25519 secret key. */
  readonly secret: Buffer;
  readonly name?: string | undefined;
  /** Whether it is kept in ClientOnionAuthDir. */
  readonly isPermanent: boolean;
}

/** Our keys for services that admit only authorised clients. */
export class ClientCredentials {
  /** Carries the address whose key was added, replaced or removed. */
  readonly changed = new Signal<string>();
  readonly #log: Log;
  #held = new Map<string, Credential & { readonly path?: string | undefined }>();
  #folder: string | undefined;

  constructor(log: Log) {
    this.#log = log;
  }

  get all(): Credential[] {
    return [...this.#held.values()];
  }

  get(address: string): Credential | undefined {
    return this.#held.get(address);
  }

  /** Replaces the permanent keys with those in ClientOnionAuthDir. If it throws, nothing has changed. */
  load(setting: string | undefined): void {
    const folder = setting && expandHome(setting);
    const held = new Map([...this.#held].filter(([, { isPermanent }]) => !isPermanent));
    if (folder) {
      makePrivateDirectory(folder, false, this.#log);
      const { keys, faults } = readKeyFolder(folder, SUFFIX, parseClientCredential);
      for (const fault of faults) this.#log.warn('rend', fault);
      for (const [path, credential] of keys) {
        const other = held.get(credential.address)?.path;
        if (other) throw new OperatorError(`${other} and ${path} are for the same onion service. Remove one.`);
        held.set(credential.address, { ...credential, path, isPermanent: true });
      }
    }
    const addresses = new Set([...this.#held.keys(), ...held.keys()]);
    this.#held = held;
    this.#folder = folder;
    for (const address of addresses) this.changed.emit(address);
  }

  /** True if it took the place of another key. */
  add(credential: Credential): boolean {
    const { address, secret, isPermanent } = credential;
    if (isPermanent && !this.#folder) throw new OperatorError('A permanent key needs ClientOnionAuthDir.');
    const old = this.#held.get(address);
    const path = isPermanent && this.#folder ? (old?.path ?? join(this.#folder, address + SUFFIX)) : undefined;
    if (path) changeFile(path, () => replaceFileSync(path, formatClientCredential(address, secret)));
    else this.remove(address);
    this.#held.set(address, { ...credential, path });
    this.changed.emit(address);
    return old !== undefined;
  }

  /** Deletes its file too. False if there was no such key. */
  remove(address: string): boolean {
    const path = this.#held.get(address)?.path;
    if (path) changeFile(path, () => rmSync(path, { force: true }));
    if (!this.#held.delete(address)) return false;
    this.changed.emit(address);
    return true;
  }
}

function changeFile(path: string, change: () => void): void {
  try {
    change();
  } catch (error) {
    throw new OperatorError(`Cannot change ${path}: ${messageOf(error)}`);
  }
}
