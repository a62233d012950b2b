import type { Duplex } from 'node:stream';
import { PeerError } from '../../../shared/errors.ts';
import { HOUR_MS } from '../../../shared/util/time.ts';
import type { Clock } from '../../runtime/clock.ts';
import type { Account } from '../../runtime/memory.ts';
import { decompress, ENCODINGS, PLAIN_ENCODINGS } from './compression.ts';
import { formatHead, type Head, parseHttpDate, readMessage } from './message.ts';
import { DEFAULT_STALL_MS, Watchdog } from './watchdog.ts';

export interface DirRequest {
  readonly path: string;
  /** Makes it a POST. */
  readonly body?: Buffer | string | undefined;
  readonly headers?: Readonly<Record<string, string | undefined>>;
  /** On an anonymous circuit, offer and take only the encodings that every client does. */
  readonly anonymous?: boolean;
  /** Before and after decompression. */
  readonly maxBodyBytes?: number;
  /** How long the server may stay silent. */
  readonly stallMs?: number;
  /** Charged for the answer while it arrives. */
  readonly account?: Account;
  /** Called when the head of the answer has arrived. */
  readonly onStatus?: ((status: number) => void) | undefined;
}

export interface DirResponse {
  readonly status: number;
  readonly reason: string;
  /** By lower-case name. */
  readonly headers: ReadonlyMap<string, string>;
  /** Decompressed. */
  readonly body: Buffer;
  /** Our clock minus the server's, if it sent a date. */
  readonly skewMs: number | undefined;
}

const MAX_BODY_BYTES = 2 ** 24 - 1;

/** Makes one request and destroys the stream. Any status resolves; what else goes wrong rejects with a PeerError. */
export async function dirRequest(stream: Duplex, request: DirRequest, clock: Clock): Promise<DirResponse> {
  const { maxBodyBytes: maxBytes = MAX_BODY_BYTES, stallMs = DEFAULT_STALL_MS } = request;
  const encodings = request.anonymous ? PLAIN_ENCODINGS : ENCODINGS;
  const watchdog = new Watchdog(clock, stallMs, HOUR_MS, () => stream.destroy(new PeerError('the server is too slow')));
  // The reader reports errors until the message is complete, and after that they do not matter.
  stream.on('error', () => {});
  let chargedBytes = 0;
  const onData = (_arrivedBytes: number, heldBytes: number): void => {
    watchdog.feed();
    request.account?.charge(heldBytes - chargedBytes);
    chargedBytes = heldBytes;
  };
  try {
    const payload = typeof request.body === 'string' ? Buffer.from(request.body) : request.body;
    const requestHead = formatHead(`${payload ? 'POST' : 'GET'} ${request.path} HTTP/1.0`, {
      'Accept-Encoding': payload ? undefined : encodings.join(', '),
      ...request.headers,
      'Content-Length': payload?.length.toString(),
    });
    let skewMs: number | undefined;
    const bodyRule = (head: Head) => {
      const dateMs = parseHttpDate(head.headers.get('date'));
      if (dateMs !== undefined) skewMs = clock.wallMs() - dateMs;
      const { status } = parseStatus(head);
      request.onStatus?.(status);
      return { length: head.contentLength ?? (status === 200 ? undefined : 0), maxBytes };
    };
    const answer = readMessage(stream, bodyRule, onData);
    stream.write(payload ? Buffer.concat([requestHead, payload]) : requestHead);
    const { head, body } = await answer;
    const named = head.headers.get('content-encoding') ?? 'identity';
    const encoding = encodings.find((offered) => offered === named);
    if (!encoding) throw new PeerError('the answer has an encoding that we did not offer');
    return { ...parseStatus(head), headers: head.headers, skewMs, body: await decompress(body, encoding, maxBytes) };
  } finally {
    request.account?.release(chargedBytes);
    watchdog.cancel();
    stream.destroy();
  }
}

function parseStatus(head: Head): { status: number; reason: string } {
  const [, status, reason = ''] = /^HTTP\/1\.[01] ([1-5]\d\d)(?: (.{0,256}).*)?$/.exec(head.firstLine) ?? [];
  if (status === undefined) throw new PeerError('the answer is not HTTP');
  return { status: Number(status), reason };
}
