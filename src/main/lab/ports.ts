import { randomInt } from 'node:crypto';
import { createServer, type Server } from 'node:net';
import { OperatorError } from '../../shared/errors.ts';

export const LOOPBACK = '127.0.0.1';

// Below the range that systems draw from for outgoing connections, which could take a port before its owner binds it.
const FIRST_PORT = 12_000;
const BLOCK_PORTS = 32;
const BLOCKS = 600;
const MOST_TRIES = 1000;

/**
 * Hands out ports for other processes to bind. It claims them in blocks, by listening on a block's first port,
 * so labs that run at the same time never pick the same one, and a lab that dies holds nothing.
 */
export class PortBlocks {
  readonly #claims: Server[] = [];
  readonly #unused: number[] = [];

  async take(): Promise<number> {
    for (let tries = 0; tries < MOST_TRIES; tries++) {
      const port = this.#unused.shift();
      if (port === undefined) await this.#claimBlock();
      else if (await isFree(port)) return port;
    }
    throw new OperatorError('Found no free port on the loopback interface. Is that interface up?');
  }

  close(): void {
    for (const claim of this.#claims.splice(0)) claim.close();
  }

  async #claimBlock(): Promise<void> {
    const first = FIRST_PORT + randomInt(BLOCKS) * BLOCK_PORTS;
    const claim = await tryListening(first);
    if (!claim) return;
    this.#claims.push(claim.unref());
    for (let port = first + 1; port < first + BLOCK_PORTS; port++) this.#unused.push(port);
  }
}

function tryListening(port: number): Promise<Server | undefined> {
  return new Promise((resolve) => {
    const server = createServer((socket) => socket.destroy());
    server.on('error', () => resolve(undefined)).listen(port, LOOPBACK, () => resolve(server));
  });
}

async function isFree(port: number): Promise<boolean> {
  const server = await tryListening(port);
  if (server) await new Promise((resolve) => server.close(resolve));
  return server !== undefined;
}
