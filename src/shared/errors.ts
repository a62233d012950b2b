import { getSystemErrorName } from 'node:util';

/** A peer broke the protocol. It ends that stream, circuit or link, and is never counted as our bug. */
export class PeerError extends Error {
  override readonly name: string = 'PeerError';
}

/** The operator can put this right. The message names the cause, and is shown without a stack trace. */
export class OperatorError extends Error {
  override readonly name: string = 'OperatorError';
}

/** A job was lost with its worker thread. Its caller gives up as it would on a bug, but it is not counted as one. */
export class LostJob extends Error {
  override readonly name: string = 'LostJob';
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The system's code for an error, such as `ENOENT`. */
export function codeOf(error: unknown): string | undefined {
  return error instanceof Error && 'code' in error && typeof error.code === 'string' ? error.code : undefined;
}

/** For an errno from the addon, an error like Node's own. */
export function systemError(errno: number): Error {
  const code = getSystemErrorName(-errno);
  return Object.assign(new Error(code), { code });
}
