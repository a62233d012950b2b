import type { KeyObject } from 'node:crypto';
import { join } from 'node:path';
import { wipe } from '../../../shared/crypto/digests.ts';
import { CURVE_KEY_BYTES } from '../../../shared/crypto/raw-keys.ts';
import { generateRsaKey } from '../../../shared/crypto/rsa.ts';
import { encodeTagged } from '../../../shared/crypto/tagged-file.ts';
import { type X25519KeyPair, x25519KeyPair } from '../../../shared/crypto/x25519.ts';
import type { Log } from '../../runtime/log.ts';
import {
  damaged,
  entryAt,
  isBlank,
  readRsaKey,
  readTagged,
  removeKeyFile,
  tolerating,
  warnOfFailure,
  writeKeyFile,
  writeRsaKey,
} from './key-files.ts';

const NTOR_LABEL = 'c25519v1: onion';

interface KeyKind<Key> {
  readonly fileName: string;
  generate(): Promise<Key>;
  read(path: string): Key | undefined;
  write(path: string, key: Key): Promise<void>;
  forget?(key: Key): void;
}

export const TAP_KEY: KeyKind<KeyObject> = {
  fileName: 'secret_onion_key',
  generate: () => generateRsaKey(),
  read: readRsaKey,
  write: writeRsaKey,
};

export const NTOR_KEY: KeyKind<X25519KeyPair> = {
  fileName: 'secret_onion_key_ntor',
  generate: async () => x25519KeyPair(),
  read(path) {
    const body = readTagged(path, NTOR_LABEL, 2 * CURVE_KEY_BYTES);
    if (!body) return undefined;
    const pair = x25519KeyPair(body.subarray(0, CURVE_KEY_BYTES));
    if (!pair.publicKey.equals(body.subarray(CURVE_KEY_BYTES))) throw damaged(path, 'its two halves do not match');
    return pair;
  },
  write(path, { secret, publicKey }) {
    const body = Buffer.concat([secret, publicKey]);
    const file = encodeTagged(NTOR_LABEL, body);
    wipe(body);
    return writeKeyFile(path, file);
  },
  forget: ({ secret }) => wipe(secret),
};

/** Bridges that share their keys behind a load balancer stop tor's rotation with a directory where the old key would go. */
export function isRotationStopped(path: string): boolean {
  return entryAt(`${path}.old`)?.isDirectory() ?? false;
}

/** An onion key, and the one before it, which clients with an older descriptor still use. */
export class OnionKey<Key> {
  readonly #kind: KeyKind<Key>;
  readonly #path: string;
  #current: Key;
  #previous: Key | undefined;

  private constructor(kind: KeyKind<Key>, path: string, current: Key, previous: Key | undefined) {
    this.#kind = kind;
    this.#path = path;
    this.#current = current;
    this.#previous = previous;
  }

  static async open<Key>(kind: KeyKind<Key>, keyDirectory: string, log: Log): Promise<OnionKey<Key>> {
    const path = join(keyDirectory, kind.fileName);
    const isLost = isBlank(path);
    if (isLost) log.warn('or', `The key file ${path} is empty, so a new onion key is being made. Our identity stays.`);
    const stored = isLost ? undefined : kind.read(path);
    const isStopped = isRotationStopped(path);
    if (isStopped) log.notice('or', `${path}.old is a directory, so that onion key will not be rotated.`);
    const previous = isStopped ? undefined : tolerating(() => kind.read(`${path}.old`), warnOfFailure(log));
    const current = stored ?? (await kind.generate());
    if (!stored) await kind.write(path, current);
    return new OnionKey(kind, path, current, previous);
  }

  get current(): Key {
    return this.#current;
  }

  get honoured(): Key[] {
    return this.#previous ? [this.#current, this.#previous] : [this.#current];
  }

  get mayRotate(): boolean {
    return !isRotationStopped(this.#path);
  }

  /** The published key is on disk at every moment, and the new one is not used before it is. */
  async rotate(): Promise<void> {
    if (!this.mayRotate) return;
    const next = await this.#kind.generate();
    await this.#kind.write(`${this.#path}.old`, this.#current);
    await this.#kind.write(this.#path, next);
    this.#setPrevious(this.#current);
    this.#current = next;
  }

  async expirePrevious(): Promise<void> {
    if (!this.#previous) return;
    if (this.mayRotate) await removeKeyFile(`${this.#path}.old`);
    this.#setPrevious(undefined);
  }

  #setPrevious(key: Key | undefined): void {
    if (this.#previous) this.#kind.forget?.(this.#previous);
    this.#previous = key;
  }
}
