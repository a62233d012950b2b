import type { StreamFailure } from '../streams/failure.ts';
import type { Answer, Request } from '../streams/request.ts';

/** What the start of the unread bytes turned out to be. `used` counts the bytes that it took. */
export type Step =
  | { readonly is: 'incomplete' }
  | { readonly is: 'negotiation'; readonly used: number; readonly reply: Buffer }
  | { readonly is: 'request'; readonly used: number; readonly request: Request }
  | { readonly is: 'refusal'; readonly why: string; readonly reply: Buffer };

/** One connection's proxy handshake, without the socket. */
export interface Dialect {
  read(unread: Buffer): Step;
  success(answer?: Answer): Buffer;
  failure(failure: StreamFailure): Buffer;
}
