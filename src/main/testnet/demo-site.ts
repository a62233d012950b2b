import { randomBytes } from 'node:crypto';
import { createServer, get, type IncomingMessage, type Server } from 'node:http';
import { buffer } from 'node:stream/consumers';
import type { Endpoint } from '../../shared/policy/address.ts';
import type { TorNode, TorStream } from './api.ts';
import { listen } from './sockets.ts';
import { LOOPBACK } from './torrc.ts';

const GREETING = Buffer.from('Hello from a Ramson test network.\n');

type Page = '/' | '/data';

export interface Visit {
  readonly path: TorStream['path'];
  readonly bytes: number;
  /** From the request to the last byte. */
  readonly seconds: number;
}

/** A web server on loopback, so that a new network has something to fetch: a greeting, and random bytes at /data. */
export class DemoSite {
  readonly #data: Buffer;
  readonly #server: Server = createServer((request, response) => response.end(this.#page(request.url)));

  constructor(dataBytes: number) {
    this.#data = randomBytes(dataBytes);
  }

  listen(): Promise<Endpoint> {
    return listen(this.#server, LOOPBACK);
  }

  /** Fetches a page through the network, and checks every byte. */
  async visit(client: TorNode, { host, port }: Endpoint, page: Page, signal: AbortSignal): Promise<Visit> {
    const stream = await client.connect({ host, port, signal });
    const startMs = performance.now();
    const response = await new Promise<IncomingMessage>((resolve, reject) => {
      get({ host, port, path: page, signal, createConnection: () => stream }, resolve).on('error', reject);
    });
    const body = await buffer(response);
    if (!body.equals(this.#page(page))) throw new Error('the page changed on its way through the network');
    return { path: stream.path, bytes: body.length, seconds: (performance.now() - startMs) / 1000 };
  }

  close(): void {
    this.#server.close().closeAllConnections();
  }

  #page(url: string | undefined): Buffer {
    return url === '/data' ? this.#data : GREETING;
  }
}
