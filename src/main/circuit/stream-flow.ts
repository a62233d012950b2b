import { NO_BYTES } from '../../shared/bytes/encoding.ts';
import { RelayCommand } from '../../shared/cells/constants.ts';
import { encodeXoff, encodeXon, parseXon } from '../../shared/cells/flow-messages.ts';
import { PeerError } from '../../shared/errors.ts';
import { TokenBucket } from '../runtime/token-bucket.ts';
import type { CircuitContext } from './context.ts';
import { smoothed } from './tuning.ts';

type Send = (command: number, body: Buffer) => void;

/** How one stream keeps either end from outrunning the other's reader. */
export interface StreamFlow {
  /** 0 if DATA may be sent now; Infinity until the peer says so. */
  waitMs(): number;
  sent(bytes: number): void;
  /** `buffered` is what the local reader has yet to take. */
  received(bytes: number, buffered: number, nowMs: number): void;
  drained(bytes: number, buffered: number): void;
  /** SENDME, XON or XOFF from the peer. False if an honest peer would have had no cause to send it. */
  control(command: number, body: Buffer): boolean;
  /** How many more DATA cells the peer may rightly send without hearing from us. */
  readonly cellsAllowed: number;
}

const WINDOW_CELLS = 500;
const WINDOW_INCREMENT = 50;
/** SENDMEs are held back while the reader is further behind than this. */
const READER_SLACK_BYTES = 10 * 509;

/** The fixed window of circuits without congestion control. */
export class StreamWindow implements StreamFlow {
  cellsAllowed = WINDOW_CELLS;
  #mayPackage = WINDOW_CELLS;
  readonly #send: Send;

  constructor(send: Send) {
    this.#send = send;
  }

  waitMs(): number {
    return this.#mayPackage > 0 ? 0 : Number.POSITIVE_INFINITY;
  }

  sent(): void {
    this.#mayPackage--;
  }

  received(_bytes: number, buffered: number): void {
    if (--this.cellsAllowed < 0) throw new PeerError('DATA beyond the stream window');
    this.drained(0, buffered);
  }

  drained(_bytes: number, buffered: number): void {
    while (buffered <= READER_SLACK_BYTES && this.cellsAllowed <= WINDOW_CELLS - WINDOW_INCREMENT) {
      this.cellsAllowed += WINDOW_INCREMENT;
      this.#send(RelayCommand.SENDME, NO_BYTES);
    }
  }

  control(command: number): boolean {
    if (command !== RelayCommand.SENDME) return false;
    this.#mayPackage += WINDOW_INCREMENT;
    if (this.#mayPackage > WINDOW_CELLS) throw new PeerError('stream SENDME for cells that were not sent');
    return true;
  }
}

/** A burst may pass the XOFF limit for this long, since the reader has not yet had its turn. */
const XOFF_GRACE_MS = 5;
/** An XOFF, its XON and advice on the rate, with one to spare. */
const SIGNALS_PER_LIMIT = 4;
const MAX_RATE = 2 ** 31 - 1;

/** XON and XOFF, for circuits with congestion control. Rates are in bytes per millisecond, as on the wire. */
export class StreamThrottle implements StreamFlow {
  readonly cellsAllowed = Number.POSITIVE_INFINITY;
  readonly #context: CircuitContext;
  readonly #send: Send;
  readonly #xoffBytes: number;
  #isStopped = false;
  #peersRate: TokenBucket | undefined;
  #hasSentXoff = false;
  #overLimitSinceMs: number | undefined;
  #receivedBytes = 0;
  #sentBytes = 0;
  #signalsReceived = 0;
  #xonsSent = 0;
  #drainRate = 0;
  #announcedRate = 0;
  #sampleSinceMs: number | undefined;
  #sampleBytes = 0;

  constructor(context: CircuitContext, send: Send, xoffBytes: number) {
    this.#context = context;
    this.#send = send;
    this.#xoffBytes = xoffBytes;
  }

  waitMs(): number {
    if (this.#isStopped) return Number.POSITIVE_INFINITY;
    return this.#peersRate ? this.#peersRate.msUntil(this.#context.clock.monotonicMs(), 1) : 0;
  }

  sent(bytes: number): void {
    this.#sentBytes += bytes;
    this.#peersRate?.spend(this.#context.clock.monotonicMs(), bytes);
  }

  received(bytes: number, buffered: number, nowMs: number): void {
    this.#receivedBytes += bytes;
    if (buffered <= this.#xoffBytes || this.#hasSentXoff) return;
    this.#overLimitSinceMs ??= nowMs;
    if (nowMs - this.#overLimitSinceMs <= XOFF_GRACE_MS) return;
    this.#hasSentXoff = true;
    // A sample that spanned the stall would announce a rate far below the reader's.
    this.#drainRate = 0;
    this.#sampleSinceMs = undefined;
    this.#context.stats.counts['flow_control.xoff_num_sent']++;
    this.#context.stats.sample('buffers.xoff_outbuf', buffered);
    this.#send(RelayCommand.XOFF, encodeXoff());
  }

  drained(bytes: number, buffered: number): void {
    if (buffered <= this.#xoffBytes) this.#overLimitSinceMs = undefined;
    this.#measure(bytes, buffered);
    if (this.#hasSentXoff ? buffered === 0 : this.#rateHasChanged()) {
      this.#hasSentXoff = false;
      this.#announcedRate = Math.round(this.#drainRate);
      this.#xonsSent++;
      this.#context.stats.counts['flow_control.xon_num_sent']++;
      this.#context.stats.sample('buffers.xon_outbuf', buffered);
      this.#send(RelayCommand.XON, encodeXon(this.#announcedRate));
    }
  }

  control(command: number, body: Buffer): boolean {
    const { stats, tuning } = this.#context;
    this.#isStopped = command === RelayCommand.XOFF;
    stats.extra[this.#isStopped ? 'xoffReceived' : 'xonReceived']++;
    if (!this.#isStopped) this.#followRate(1000 * parseXon(body));
    const limitBytes = Math.min(tuning.xoffExitBytes, tuning.xoffClientBytes, tuning.xonSampleBytes);
    return ++this.#signalsReceived * limitBytes <= SIGNALS_PER_LIMIT * this.#sentBytes;
  }

  #followRate(perSecond: number): void {
    if (perSecond === 0 || perSecond > MAX_RATE) this.#peersRate = undefined;
    else if (this.#peersRate) this.#peersRate.configure(perSecond, perSecond);
    else this.#peersRate = new TokenBucket(perSecond, perSecond, this.#context.clock.monotonicMs());
  }

  /** The reader's speed shows only while data waits for it. If it keeps up instead, try twice the rate. */
  #measure(bytes: number, buffered: number): void {
    const { xonSampleBytes, xonSmoothing } = this.#context.tuning;
    this.#sampleBytes += bytes;
    if (this.#sampleBytes > xonSampleBytes) {
      const elapsedMs = this.#sampleSinceMs === undefined ? 0 : this.#context.clock.monotonicMs() - this.#sampleSinceMs;
      const rate =
        elapsedMs > 0
          ? smoothed(this.#drainRate, Math.max(1, this.#sampleBytes / elapsedMs), xonSmoothing)
          : 2 * this.#drainRate;
      this.#drainRate = Math.min(rate, MAX_RATE);
      this.#sampleBytes = 0;
      this.#sampleSinceMs = undefined;
    }
    if (buffered === 0) {
      this.#sampleSinceMs = undefined;
    } else if (this.#sampleSinceMs === undefined) {
      this.#sampleSinceMs = this.#context.clock.monotonicMs();
      this.#sampleBytes = 0;
    }
  }

  /** Clients distrust more than one XON for each XOFF limit's worth that they sent, so one is kept in hand. */
  #rateHasChanged(): boolean {
    if (this.#announcedRate === 0 || this.#receivedBytes < (this.#xonsSent + 2) * this.#xoffBytes) return false;
    return (
      Math.abs(this.#drainRate - this.#announcedRate) * 100 >
      this.#context.tuning.xonChangePercent * this.#announcedRate
    );
  }
}
