import { randomInt } from 'node:crypto';
import { createServer, type Server } from 'node:net';
import { OperatorError } from '../../shared/errors.ts';
import { LOOPBACK } from './torrc.ts';

// Below the range that systems draw from for outgoing connections, which could take a port before its owner binds it.
const FIRST_PORT = 12_000;
const BLOCK_PORTS = 32;
const BLOCKS = 600;
const MOST_TRIES = 1000;

/**
 * Hands out ports for others to bind. It claims them in blocks, by listening on a block's first port, so networks
 * that run at the same time never pick the same one, and a process that dies holds nothing.
 */
export class PortBlocks {
  /** By first port. */
  readonly #claims = new Map<number, Server>();
  readonly #unused = new Set<number>();
  readonly #spared: number | undefined;

  /** `spared` is a port that the user has chosen for something else. */
  constructor(spared?: number) {
    this.#spared = spared;
  }

  async take(): Promise<number> {
    for (let tries = 0; tries < MOST_TRIES; tries++) {
      const [port] = this.#unused;
      if (port === undefined) await this.#claimBlock(randomInt(BLOCKS));
      else if (this.#unused.delete(port) && (await isFree(port))) return port;
    }
    throw new OperatorError('Found no free port on the loopback interface. Is that interface up?');
  }

  /** Takes a port that an earlier run was given. False if it is another's now. */
  async retake(port: number): Promise<boolean> {
    const block = Math.floor((port - FIRST_PORT) / BLOCK_PORTS);
    if (block >= 0 && block < BLOCKS) await this.#claimBlock(block);
    return this.#unused.delete(port) && isFree(port);
  }

  close(): void {
    for (const claim of this.#claims.values()) claim.close();
    this.#claims.clear();
  }

  async #claimBlock(block: number): Promise<void> {
    const first = FIRST_PORT + block * BLOCK_PORTS;
    const claim = first === this.#spared || this.#claims.has(first) ? undefined : await tryListening(first);
    if (!claim) return;
    this.#claims.set(first, claim.unref());
    for (let port = first + 1; port < first + BLOCK_PORTS; port++) if (port !== this.#spared) this.#unused.add(port);
  }
}

function tryListening(port: number): Promise<Server | undefined> {
  return new Promise((resolve) => {
    const server = createServer((socket) => socket.destroy());
    server.on('error', () => resolve(undefined)).listen(port, LOOPBACK, () => resolve(server));
  });
}

export async function isFree(port: number): Promise<boolean> {
  const server = await tryListening(port);
  if (server) await new Promise((resolve) => server.close(resolve));
  return server !== undefined;
}
