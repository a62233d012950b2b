import type { Duplex } from 'node:stream';
import { PeerError } from '../../../shared/errors.ts';
import { Signal } from '../../../shared/util/signal.ts';
import type { Allowance } from '../../runtime/allowance.ts';
import type { Clock } from '../../runtime/clock.ts';
import type { Log } from '../../runtime/log.ts';
import type { Memory } from '../../runtime/memory.ts';
import { TurnBudget } from '../../runtime/turn-budget.ts';
import { CompressionTurns } from './compression-turns.ts';
import { Exchange } from './exchange.ts';
import { type Head, parseHttpDate } from './message.ts';
import { ownersOf, Places } from './places.ts';
import type { DirHandler, DirPeer, DirReply, ExchangeReport, Spool } from './routes.ts';
import { SharedDocument } from './shared-document.ts';
import { DEFAULT_STALL_MS } from './watchdog.ts';

interface DirServerDeps {
  readonly clock: Clock;
  readonly log: Log;
  readonly memory: Memory;
  /** Whether the bandwidth limits leave too little for an answer of this size. */
  readonly isShortOfBandwidth?: ((peer: DirPeer, bytes: number) => boolean) | undefined;
  /** How long a peer may take over its request, or leave the answer unread. */
  readonly stallMs?: (() => number) | undefined;
}

interface Route {
  readonly method: string;
  readonly prefix: string;
  readonly handler: DirHandler;
  readonly maxBodyBytes: number;
}

const MAX_EXCHANGES = 2048;
/** A request of two cells can name thousands of descriptors. */
const MS_PER_TURN = 3;
/** Documents are refused from here on, so that serving them is never what gets a circuit closed. */
const BUSY_MEMORY_FRACTION = 0.7;
/** Readers may have this much all the same, so that whoever fills the memory with other things does not shut them out. */
const RESERVED_MEMORY_FRACTION = 0.05;
const LARGEST_READER_BYTES = 256 * 1024;
/** An onion service's usual descriptor is smaller than this. */
const ALWAYS_SERVED_BYTES = 16 * 1024;
const DEFAULT_MAX_BODY_BYTES = 128 * 1024;
const TYPICAL_COMPRESSION_RATIO = 3;

/** The HTTP/1.0 server behind BEGIN_DIR and the DirPort: one request per stream. */
export class DirServer {
  readonly accepted = new Signal<Duplex>();
  readonly exchanged = new Signal<ExchangeReport>();
  #routes: readonly Route[] = [];
  readonly #places: Places;
  readonly #budget: TurnBudget;
  readonly #readerCounts = new Map<Buffer, number>();
  readonly #deps: DirServerDeps;
  readonly #unregister: () => void;
  readonly #turns = new CompressionTurns();
  #isClosed = false;

  constructor(deps: DirServerDeps) {
    this.#deps = deps;
    this.#places = new Places(deps.clock);
    this.#budget = new TurnBudget(deps.clock, MS_PER_TURN);
    this.#unregister = deps.memory.addHolders(() => this.#places.all);
  }

  /** Longer prefixes are asked first, and of equal ones the latest. Returns the function that removes the route. */
  route(
    method: 'GET' | 'POST',
    prefix: string,
    handler: DirHandler,
    maxBodyBytes = DEFAULT_MAX_BODY_BYTES,
  ): () => void {
    const route = { method, prefix, handler, maxBodyBytes };
    this.#routes = [route, ...this.#routes].sort((a, b) => b.prefix.length - a.prefix.length);
    return () => {
      this.#routes = this.#routes.filter((other) => other !== route);
    };
  }

  /** Takes over the stream, and destroys it in the end. `allowance` paces a stream that no link paces. */
  serve(stream: Duplex, peer: DirPeer, allowance?: Allowance): void {
    const { clock, log, memory } = this.#deps;
    if (this.#isClosed) {
      stream.on('error', () => {}).destroy();
      return;
    }
    this.accepted.emit(stream);
    const exchange: Exchange = new Exchange(stream, peer, {
      clock,
      allowance,
      account: memory.accounts.directory,
      stallMs: this.#deps.stallMs?.() ?? DEFAULT_STALL_MS,
      pin: (shared) => this.#pin(shared),
      turns: this.#turns,
      onProgress: () => {
        this.#places.noteProgress(exchange);
        // Thousands of answers can be queued before the event loop turns and the limit is next checked.
        memory.enforce();
      },
      onEnd: (report) => {
        this.#places.delete(exchange);
        this.#budget.cancel(exchange);
        this.exchanged.emit(report);
      },
    });
    this.#places.add(exchange);
    if (!this.#places.makeRoom(exchange, () => this.#places.all.size <= MAX_EXCHANGES)) {
      exchange.shed();
      return;
    }
    this.#answer(exchange)
      .then(({ reply, accepted }) => exchange.send(reply, accepted))
      .catch((error: unknown) => {
        if (!(error instanceof PeerError)) log.bug('answering a directory request', error);
        exchange.shed();
      });
  }

  close(): void {
    this.#isClosed = true;
    this.#unregister();
    for (const exchange of this.#places.all) exchange.shed();
  }

  async #answer(exchange: Exchange): Promise<{ reply: DirReply; accepted: ReadonlySet<string> }> {
    try {
      const { head, body } = await exchange.read((head) => {
        const { method, path } = parseRequestLine(head);
        const limits = this.#matching(method, path).map((route) => route.maxBodyBytes);
        if (method === 'POST' && limits.length === 0) throw new PeerError('This server takes no such upload');
        return { length: head.contentLength ?? 0, maxBytes: Math.max(0, ...limits) };
      });
      const { method, path, accepted } = parseRequestLine(head);
      const ifModifiedSinceMs = parseHttpDate(head.headers.get('if-modified-since'));
      const request = { headers: head.headers, ifModifiedSinceMs, body, peer: exchange.peer };
      for (const { prefix, handler } of this.#matching(method, path)) {
        const reply = await this.#budget.run(exchange, ownersOf(exchange.peer), () =>
          handler({ ...request, rest: path.slice(prefix.length) }),
        );
        if (reply) return { reply: this.#unlessBusy(reply, exchange, accepted.size > 0), accepted };
      }
      return { reply: { status: method === 'GET' ? 404 : 400 }, accepted };
    } catch (error) {
      if (!(error instanceof PeerError)) throw error;
      this.#deps.log.debug('dirserv', 'Refusing a directory request: ', error.message);
      return { reply: { status: 400, reason: error.message.slice(0, 200) }, accepted: new Set() };
    }
  }

  #matching(method: string, path: string): Route[] {
    return this.#routes.filter((route) => route.method === method && path.startsWith(route.prefix));
  }

  #unlessBusy(reply: DirReply, exchange: Exchange, isCompressed: boolean): DirReply {
    const { body } = reply;
    if (body === undefined || typeof body === 'string') return reply;
    if (Buffer.isBuffer(body) && body.length <= ALWAYS_SERVED_BYTES) return reply;
    const { memory, isShortOfBandwidth } = this.#deps;
    const plainBytes = sizeOf(body);
    const wireBytes = isCompressed ? plainBytes / TYPICAL_COMPRESSION_RATIO : plainBytes;
    // As in tor, only directory documents are refused for want of bandwidth. Pages and onion descriptors wait for it.
    // One who comes while others use the DirPort is served too, and shares its bandwidth with them.
    const isPaced = Buffer.isBuffer(body) || this.#places.isNewOnDirPort(exchange);
    const hasRoom = (): boolean =>
      memory.total < memory.limit * BUSY_MEMORY_FRACTION ||
      this.#places.all.size * LARGEST_READER_BYTES <= memory.limit * RESERVED_MEMORY_FRACTION;
    const isBusy =
      (!isPaced && isShortOfBandwidth?.(exchange.peer, wireBytes)) || !this.#places.makeRoom(exchange, hasRoom);
    if (!isBusy) return reply;
    const consensusOutcome = reply.consensusOutcome && 'busy';
    return { status: 503, reason: 'Directory busy, try again later', consensusOutcome };
  }

  #pin(shared: Buffer): () => void {
    const count = (change: number): void => {
      const after = addTo(this.#readerCounts, shared, change);
      if (after === 0 || after === change) this.#deps.memory.accounts.directory.charge(change * shared.length);
    };
    count(1);
    return () => count(-1);
  }
}

function sizeOf(body: Buffer | SharedDocument | Spool): number {
  if (Buffer.isBuffer(body)) return body.length;
  return body instanceof SharedDocument ? body.bytes.length : body.estimatedBytes;
}

function parseRequestLine(head: Head): { method: string; path: string; accepted: ReadonlySet<string> } {
  // A request that came through a proxy names the host as well.
  const [, method, url] = /^(GET|POST) +(?:https?:\/\/[^/ ]*)?(\/[!-~]*) +HTTP\/1\.\d$/.exec(head.firstLine) ?? [];
  if (method === undefined || url === undefined) throw new PeerError('Bad request');
  const listed = head.headers.get('accept-encoding')?.split(',', 16) ?? [];
  const accepted = new Set(listed.map((name) => name.trim().toLowerCase()));
  accepted.delete('identity');
  if (url.endsWith('.z')) accepted.add('deflate');
  const path = url.replace(/\.z$/, '');
  return { method, path: path.startsWith('/tor/') ? path : `/tor${path}`, accepted };
}

/** Returns the new count. One that reaches zero leaves the map. */
function addTo<Key>(counts: Map<Key, number>, key: Key, change: number): number {
  const count = (counts.get(key) ?? 0) + change;
  if (count === 0) counts.delete(key);
  else counts.set(key, count);
  return count;
}
