import { STATUS_CODES } from 'node:http';
import type { Duplex } from 'node:stream';
import { NO_BYTES } from '../../../shared/bytes/encoding.ts';
import { PeerError } from '../../../shared/errors.ts';
import { isPrivateIp, parseIp } from '../../../shared/policy/address.ts';
import { HOUR_MS, SECOND_MS } from '../../../shared/util/time.ts';
import type { Allowance } from '../../runtime/allowance.ts';
import type { Clock } from '../../runtime/clock.ts';
import type { Account, Holder } from '../../runtime/memory.ts';
import { ENCODINGS, type Encoding } from './compression.ts';
import type { CompressionTurns } from './compression-turns.ts';
import { type BodyRule, formatHead, formatHttpDate, type Head, readMessage } from './message.ts';
import { ownersOf } from './places.ts';
import type { ConsensusOutcome, DirPeer, DirReply, ExchangeReport, Spool } from './routes.ts';
import { SharedDocument } from './shared-document.ts';
import { type Compressed, SpoolEncoder } from './spool-encoder.ts';
import { Watchdog } from './watchdog.ts';

/** The stream, its promises and its timer. */
const EXCHANGE_BYTES = 4096;
const WRITE_BYTES = 16 * 1024;
const USUAL_COMPRESSED_PIECE_BYTES = 192 * 1024;
/** A head, or a refusal, does not wait for bandwidth. */
const UNPACED_BYTES = 512;

interface ExchangeDeps {
  readonly clock: Clock;
  readonly account: Account;
  readonly stallMs: number;
  readonly allowance: Allowance | undefined;
  /** Charges a buffer once, however many read it. Returns the function that lets go. */
  pin(shared: Buffer): () => void;
  readonly turns: CompressionTurns;
  onProgress(): void;
  onEnd(report: ExchangeReport): void;
}

/** One request and its answer: the stream, and all the memory held for it. Only one write is ever outstanding. */
export class Exchange implements Holder {
  readonly peer: DirPeer;
  readonly #stream: Duplex;
  readonly #deps: ExchangeDeps;
  readonly #watchdog: Watchdog;
  readonly #startedMs: number;
  #chargedBytes = 0;
  #largestPieceBytes = 0;
  #bytesRead = 0;
  #bytesWritten = 0;
  #consensusOutcome: ConsensusOutcome | undefined;
  #unpin: (() => void) | undefined;
  #wake: (() => void) | undefined;
  #isEnded = false;

  constructor(stream: Duplex, peer: DirPeer, deps: ExchangeDeps) {
    this.peer = peer;
    this.#stream = stream;
    this.#deps = deps;
    this.#startedMs = deps.clock.monotonicMs();
    this.#watchdog = new Watchdog(deps.clock, deps.stallMs, HOUR_MS, () => this.#end('timeout'));
    this.#charge(EXCHANGE_BYTES);
    stream.on('error', () => this.shed()).on('close', () => this.shed());
  }

  oldestDataMs(): number {
    return this.#watchdog.fedMs;
  }

  shed(): void {
    this.#end('abandoned');
  }

  /** Arriving bytes are not progress: the whole request must come within the stall time. */
  read(bodyRule: (head: Head) => BodyRule): Promise<{ head: Head; body: Buffer }> {
    let chargedBytes = 0;
    return readMessage(this.#stream, bodyRule, (arrivedBytes, heldBytes) => {
      this.#bytesRead += arrivedBytes;
      // Twice, since the head is also held as text.
      this.#charge(2 * heldBytes - chargedBytes);
      chargedBytes = 2 * heldBytes;
    });
  }

  /** Rejects with a PeerError if the exchange ends first. */
  async send(reply: DirReply, accepted: ReadonlySet<string>): Promise<void> {
    this.#consensusOutcome = reply.consensusOutcome;
    const { body = NO_BYTES } = reply;
    const encoding = ENCODINGS.find((name) => accepted.has(name)) ?? 'identity';
    if (Buffer.isBuffer(body) && body.length > WRITE_BYTES) {
      await this.#sendShared(reply, 'identity', body);
    } else if (typeof body === 'string' || Buffer.isBuffer(body)) {
      const bytes = Buffer.from(body);
      this.#charge(2 * bytes.length);
      await this.#write(Buffer.concat([this.#head(reply, 'identity', bytes.length), bytes]));
    } else if (body instanceof SharedDocument) {
      await this.#sendShared(reply, encoding, await body.encoded(encoding));
    } else {
      // They differ only in the checksum, and Node computes gzip's for us.
      await this.#sendSpool(reply, encoding === 'deflate' && accepted.has('gzip') ? 'gzip' : encoding, body);
    }
    await this.#wait((done) => this.#stream.end(done));
    this.#end('complete');
  }

  async #sendShared(reply: DirReply, encoding: Encoding, bytes: Buffer): Promise<void> {
    await this.#write(this.#head(reply, encoding, encoding === 'identity' ? bytes.length : undefined));
    this.#charge(WRITE_BYTES);
    if (!this.#isEnded) this.#unpin = this.#deps.pin(bytes);
    await this.#write(bytes);
  }

  async #sendSpool(reply: DirReply, encoding: Encoding, spool: Spool): Promise<void> {
    this.#charge(spool.heldBytes);
    await this.#write(this.#head(reply, encoding, undefined));
    if (encoding === 'identity') for (const piece of spool.pieces(WRITE_BYTES)) await this.#writeOwn(piece);
    else await this.#sendCompressed(encoding, spool);
  }

  /** The plain bytes and the compressor exist only during our turn, so however many read there is one of each. */
  async #sendCompressed(encoding: Compressed, spool: Spool): Promise<void> {
    // Ahead of our turn, so that a crowd of readers is told 503 before its pieces are made.
    this.#hold(Math.min(spool.estimatedBytes, USUAL_COMPRESSED_PIECE_BYTES));
    const { turns } = this.#deps;
    const { scratch } = turns;
    const pieces = spool.pieces(scratch.length, scratch)[Symbol.iterator]();
    const encoder = new SpoolEncoder(encoding);
    let { opening } = encoder;
    for (;;) {
      const piece = await turns.take(ownersOf(this.peer), async () => {
        const next = this.#isEnded ? undefined : pieces.next();
        // The copy also lets go of the compressor's larger buffer.
        return next && !next.done ? Buffer.concat([opening, await encoder.encode(next.value)]) : undefined;
      });
      if (!piece) return this.#write(Buffer.concat([opening, encoder.closing]));
      opening = NO_BYTES;
      await this.#writeOwn(piece);
    }
  }

  #writeOwn(piece: Buffer): Promise<void> {
    // The stream may hold a copy of one write.
    this.#hold(piece.length + WRITE_BYTES);
    return this.#write(piece);
  }

  #hold(pieceBytes: number): void {
    if (pieceBytes <= this.#largestPieceBytes) return;
    this.#charge(pieceBytes - this.#largestPieceBytes);
    this.#largestPieceBytes = pieceBytes;
  }

  #head(reply: DirReply, encoding: Encoding, length: number | undefined): Buffer {
    const nowMs = this.#deps.clock.wallMs();
    const { status, cacheSeconds } = reply;
    const address = parseIp(this.peer.address);
    const bodyHeaders = {
      'Content-Type': 'text/plain',
      'X-Your-Address-Is': address && !isPrivateIp(address) ? address : undefined,
      'Content-Encoding': encoding,
      'Content-Length': length?.toString(),
      Expires: cacheSeconds ? formatHttpDate(nowMs + cacheSeconds * SECOND_MS) : undefined,
      Pragma: cacheSeconds ? undefined : 'no-cache',
    };
    return formatHead(`HTTP/1.0 ${status} ${reply.reason ?? STATUS_CODES[status]}`, {
      Date: formatHttpDate(nowMs),
      ...(reply.body === undefined ? {} : bodyHeaders),
      ...reply.headers,
    });
  }

  async #write(bytes: Buffer): Promise<void> {
    const { allowance, clock } = this.#deps;
    for (let at = 0; at < bytes.length; ) {
      const isPaced = allowance && this.#bytesWritten + bytes.length > UNPACED_BYTES;
      const turnBytes = isPaced ? allowance.turn(clock.monotonicMs()) : WRITE_BYTES;
      if (turnBytes === 0) {
        await this.#wait((done) => allowance?.wait(done));
        continue;
      }
      const piece = bytes.subarray(at, at + Math.min(turnBytes, WRITE_BYTES));
      at += piece.length;
      allowance?.spend(clock.monotonicMs(), piece.length);
      await this.#wait((done) => this.#stream.write(piece, done));
      this.#bytesWritten += piece.length;
      this.#watchdog.feed();
      this.#deps.onProgress();
    }
  }

  /** A destroyed stream need not call back, so the end of the exchange wakes the waiter too. */
  async #wait(start: (done: (error?: Error | null) => void) => void): Promise<void> {
    if (!this.#isEnded) {
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
        start((error) => (error ? this.shed() : resolve()));
      });
    }
    if (this.#isEnded) throw new PeerError('the reader went away');
  }

  #charge(bytes: number): void {
    if (this.#isEnded) return;
    this.#chargedBytes += bytes;
    this.#deps.account.charge(bytes);
  }

  #end(end: ExchangeReport['end']): void {
    if (this.#isEnded) return;
    this.#isEnded = true;
    this.#watchdog.cancel();
    this.#deps.account.release(this.#chargedBytes);
    this.#deps.allowance?.cancelWait();
    this.#unpin?.();
    this.#wake?.();
    this.#stream.destroy();
    this.#deps.onEnd({
      peer: this.peer,
      bytesRead: this.#bytesRead,
      bytesWritten: this.#bytesWritten,
      durationMs: this.#deps.clock.monotonicMs() - this.#startedMs,
      end,
      consensusOutcome: this.#consensusOutcome,
    });
  }
}
