import { closeSync, openSync } from 'node:fs';
import { availableParallelism, devNull } from 'node:os';
import { codeOf } from '../../shared/errors.ts';
import type { System } from '../../shared/native/system.ts';
import type { SocketShortage } from './socket-shortage.ts';

/** For the torrc, logs, state, keys, the cache and controllers. */
const FOR_FILES = 48;
/** Threads start when there is work, and each has an event loop of its own. */
const FOR_EACH_CPU = 4;
const MOST_CPUS = 16;

interface Deps {
  readonly system: Pick<System, 'hasFreeDescriptors'> | undefined;
  readonly shortage: Pick<SocketShortage, 'record'>;
}

/** How many file descriptors no peer can make us use. */
export function reservedDescriptors(): number {
  return FOR_FILES + FOR_EACH_CPU * Math.min(availableParallelism(), MOST_CPUS);
}

/**
 * Keeps connections from taking the last file descriptors, so that a full relay can still be reloaded, watched and
 * stopped. It asks the system and counts nothing, so it holds whoever owns the descriptors.
 */
export class DescriptorReserve {
  readonly #size = reservedDescriptors();
  readonly #deps: Deps;

  constructor(deps: Deps) {
    this.#deps = deps;
  }

  /** Ask before opening a socket for a peer. */
  mayOpen(): boolean {
    return this.#makeRoom(this.#size + 1);
  }

  /** Ask on accepting one. The operator's own connections may take a quarter of the reserve. */
  mayKeep(isOperator: boolean): boolean {
    return this.#makeRoom(isOperator ? this.#size - (this.#size >> 2) : this.#size);
  }

  /** For a socket that we can do without, which must not be why a link is closed or refused. */
  hasSpare(): boolean {
    return this.#hasFree(2 * this.#size);
  }

  #makeRoom(count: number): boolean {
    if (this.#hasFree(count)) return true;
    this.#deps.shortage.record('descriptors');
    return this.#hasFree(count);
  }

  #hasFree(count: number): boolean {
    return this.#deps.system?.hasFreeDescriptors(count) ?? canOpen(count);
  }
}

function canOpen(count: number): boolean {
  const held: number[] = [];
  try {
    while (held.length < count) held.push(openSync(devNull, 'r'));
    return true;
  } catch (error) {
    return codeOf(error) !== 'EMFILE' && codeOf(error) !== 'ENFILE';
  } finally {
    for (const fd of held) closeSync(fd);
  }
}
