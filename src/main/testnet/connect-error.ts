import { OperatorError } from '../../shared/errors.ts';

type Code =
  | 'ECONNREFUSED'
  | 'ECONNRESET'
  | 'EHOSTUNREACH'
  | 'ENOTFOUND'
  | 'ETIMEDOUT'
  | 'BAD_HOST'
  | 'EXIT_POLICY'
  | 'NOT_ALLOWED'
  | 'CIRCUIT_FAILED'
  | 'ONION_NOT_FOUND'
  | 'ONION_UNREACHABLE'
  | 'ONION_AUTH'
  | 'NODE_CLOSED'
  | 'FAILED';

/** A stream could not be opened. Where Node has a code for the same thing, `code` is Node's. */
export class ConnectError extends Error {
  override readonly name: string = 'ConnectError';
  readonly code: Code;

  constructor(code: Code, message: string) {
    super(message);
    this.code = code;
  }
}

export function nodeClosed(why: string): OperatorError {
  return Object.assign(new OperatorError(why), { code: 'NODE_CLOSED' });
}

export function badArgument(message: string): OperatorError {
  return Object.assign(new OperatorError(message), { code: 'BAD_ARGUMENT' });
}
