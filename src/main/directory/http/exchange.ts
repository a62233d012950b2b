import { STATUS_CODES } from 'node:http';
import { type Duplex, pipeline, Readable } from 'node:stream';
import { NO_BYTES } from '../../../shared/bytes/encoding.ts';
import { PeerError } from '../../../shared/errors.ts';
import { isPrivateIp, parseIp } from '../../../shared/policy/address.ts';
import { HOUR_MS, SECOND_MS } from '../../../shared/util/time.ts';
import type { Allowance } from '../../runtime/bandwidth.ts';
import type { Clock } from '../../runtime/clock.ts';
import type { Account, Holder } from '../../runtime/memory.ts';
import { COMPRESSOR_BYTES, compressor, ENCODINGS, type Encoding, PLAIN_ENCODINGS } from './compression.ts';
import { type BodyRule, formatHead, formatHttpDate, type Head, readMessage } from './message.ts';
import type { ConsensusOutcome, DirPeer, DirReply, ExchangeReport, Spool } from './routes.ts';
import { SharedDocument } from './shared-document.ts';
import { Watchdog } from './watchdog.ts';

/** The stream, its promises and its timer. */
const EXCHANGE_BYTES = 4096;
const WRITE_BYTES = 16 * 1024;

interface ExchangeDeps {
  readonly clock: Clock;
  readonly account: Account;
  readonly stallMs: number;
  readonly allowance: Allowance | undefined;
  /** Charges a buffer once, however many read it. Returns the function that lets go. */
  pin(shared: Buffer): () => void;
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
    const best = (encodings: readonly Encoding[]) => encodings.find((name) => accepted.has(name)) ?? 'identity';
    if (Buffer.isBuffer(body) && body.length > WRITE_BYTES) {
      await this.#sendShared(reply, 'identity', body);
    } else if (typeof body === 'string' || Buffer.isBuffer(body)) {
      const bytes = Buffer.from(body);
      this.#charge(2 * bytes.length);
      await this.#write(Buffer.concat([this.#head(reply, 'identity', bytes.length), bytes]));
    } else if (body instanceof SharedDocument) {
      const encoding = best(ENCODINGS);
      await this.#sendShared(reply, encoding, await body.encoded(encoding));
    } else {
      await this.#sendSpool(reply, best(PLAIN_ENCODINGS), body);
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
    const isCompressed = encoding === 'deflate' || encoding === 'gzip';
    this.#charge(spool.heldBytes + (isCompressed ? COMPRESSOR_BYTES : 0));
    await this.#write(this.#head(reply, encoding, undefined));
    // A failure in the pipeline also ends the loop below, which reports it.
    const pieces: AsyncIterable<Buffer> = isCompressed
      ? pipeline(Readable.from(spool.pieces(), { highWaterMark: 0 }), compressor(encoding), () => {})
      : spool.pieces();
    for await (const piece of pieces) await this.#write(piece);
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
    for (let at = 0; at < bytes.length; at += WRITE_BYTES) {
      const piece = bytes.subarray(at, at + WRITE_BYTES);
      await this.#wait((done) => this.#stream.write(piece, done));
      this.#bytesWritten += piece.length;
      this.#watchdog.feed();
      this.#deps.onProgress();
      const { allowance, clock } = this.#deps;
      if (allowance?.spend(clock.monotonicMs(), piece.length) === false)
        await this.#wait((done) => allowance.wait(done));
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
