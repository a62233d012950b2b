import type { Readable } from 'node:stream';
import { NO_BYTES } from '../../../shared/bytes/encoding.ts';
import { messageOf, PeerError } from '../../../shared/errors.ts';

const MAX_HEAD_BYTES = 50_000;
const MAX_HEADERS = 100;
const HEAD_END = '\r\n\r\n';

export interface Head {
  readonly firstLine: string;
  /** By lower-case name. Of a repeated header the first counts. */
  readonly headers: ReadonlyMap<string, string>;
  readonly contentLength: number | undefined;
}

/** `length` is undefined for a body that runs to the end of the stream. */
export interface BodyRule {
  readonly length: number | undefined;
  readonly maxBytes: number;
}

export function formatHead(firstLine: string, headers: Readonly<Record<string, string | undefined>>): Buffer {
  const lines = Object.entries(headers).flatMap(([name, value]) => (value === undefined ? [] : `${name}: ${value}`));
  const printable = [firstLine, ...lines].map((line) => line.replace(/[^ -~]/g, '?'));
  return Buffer.from(printable.join('\r\n') + HEAD_END, 'latin1');
}

export function formatHttpDate(wallMs: number): string {
  return new Date(wallMs).toUTCString();
}

export function parseHttpDate(text: string | undefined): number | undefined {
  if (text === undefined || text.length > 40) return undefined;
  // The asctime form names no zone, and would be read as local time.
  const wallMs = Date.parse(text.endsWith('GMT') ? text : `${text} GMT`);
  return Number.isNaN(wallMs) ? undefined : wallMs;
}

/**
 * Reads one HTTP message. `bodyRule` is asked as soon as the head is in, and may throw. `onData` is told each arrival,
 * and the bytes now held. Every failure of the stream or of its content is a PeerError.
 */
export function readMessage(
  stream: Readable,
  bodyRule: (head: Head) => BodyRule,
  onData: (arrivedBytes: number, heldBytes: number) => void,
): Promise<{ head: Head; body: Buffer }> {
  return new Promise((resolve, reject) => {
    const input = new MessageInput(bodyRule);
    const step = (action: () => { head: Head; body: Buffer } | undefined): void => {
      try {
        const message = action();
        if (!message) return;
        resolve(message);
      } catch (error) {
        reject(error);
      }
      stream.off('data', onChunk).off('end', onEnd).off('close', onClose).off('error', onError);
    };
    const onChunk = (chunk: Buffer): void =>
      step(() => {
        const message = input.add(chunk);
        onData(chunk.length, input.heldBytes);
        return message;
      });
    const onEnd = (): void => step(() => input.end());
    const onError = (error: unknown): void =>
      step(() => {
        throw new PeerError(messageOf(error));
      });
    const onClose = (): void => onError('the connection closed early');
    if (stream.destroyed) return onClose();
    stream.on('data', onChunk).on('end', onEnd).on('close', onClose).on('error', onError).resume();
  });
}

/** One buffer that doubles, so that a peer who sends single bytes costs no more than one who sends them together. */
class MessageInput {
  #buffer = NO_BYTES;
  #length = 0;
  #start: { head: Head; rule: BodyRule; bodyAt: number } | undefined;
  readonly #bodyRule: (head: Head) => BodyRule;

  constructor(bodyRule: (head: Head) => BodyRule) {
    this.#bodyRule = bodyRule;
  }

  get heldBytes(): number {
    return this.#buffer.length;
  }

  add(chunk: Buffer): { head: Head; body: Buffer } | undefined {
    const searchFrom = Math.max(0, this.#length - HEAD_END.length);
    this.#append(chunk);
    this.#start ??= this.#findHead(searchFrom);
    if (!this.#start) return undefined;
    const { head, rule, bodyAt } = this.#start;
    if ((rule.length ?? this.#length - bodyAt) > rule.maxBytes) {
      throw new PeerError(`the body is over ${rule.maxBytes} bytes`);
    }
    if (rule.length === undefined || this.#length - bodyAt < rule.length) return undefined;
    return { head, body: this.#buffer.subarray(bodyAt, bodyAt + rule.length) };
  }

  end(): { head: Head; body: Buffer } {
    if (!this.#start) throw new PeerError('the connection ended before the HTTP headers did');
    if (this.#start.rule.length !== undefined) throw new PeerError('the body is shorter than its Content-Length');
    return { head: this.#start.head, body: this.#buffer.subarray(this.#start.bodyAt, this.#length) };
  }

  #append(chunk: Buffer): void {
    if (this.#length + chunk.length > this.#buffer.length) {
      const larger = Buffer.allocUnsafeSlow(Math.max(this.#length + chunk.length, this.#buffer.length * 2));
      this.#buffer.copy(larger, 0, 0, this.#length);
      this.#buffer = larger;
    }
    this.#length += chunk.copy(this.#buffer, this.#length);
  }

  #findHead(searchFrom: number): { head: Head; rule: BodyRule; bodyAt: number } | undefined {
    const endAt = this.#buffer.subarray(0, Math.min(this.#length, MAX_HEAD_BYTES)).indexOf(HEAD_END, searchFrom);
    if (endAt < 0) {
      if (this.#length >= MAX_HEAD_BYTES) throw new PeerError(`the HTTP headers are over ${MAX_HEAD_BYTES} bytes`);
      return undefined;
    }
    const head = parseHead(this.#buffer.toString('latin1', 0, endAt));
    return { head, rule: this.#bodyRule(head), bodyAt: endAt + HEAD_END.length };
  }
}

function parseHead(text: string): Head {
  const [firstLine = '', ...lines] = text.split('\r\n');
  if (lines.length > MAX_HEADERS) throw new PeerError(`over ${MAX_HEADERS} HTTP headers`);
  const headers = new Map<string, string>();
  for (const line of lines) {
    const colonAt = line.indexOf(':');
    const name = line.slice(0, colonAt).toLowerCase();
    if (colonAt > 0 && !headers.has(name)) headers.set(name, line.slice(colonAt + 1).trim());
  }
  const length = headers.get('content-length');
  if (length !== undefined && !/^\d{1,15}$/.test(length)) throw new PeerError('Content-Length is not a number');
  return { firstLine, headers, contentLength: length === undefined ? undefined : Number(length) };
}
