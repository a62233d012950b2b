import { inspect } from 'node:util';
import { toHex } from '../../shared/bytes/encoding.ts';
import { type FailureKind, StreamFailure } from '../client/streams/failure.ts';
import type { RunningNode } from '../node/node.ts';
import type { ConnectOptions, TorStream } from './api.ts';
import { handOver } from './as-socket.ts';
import { ChosenPaths, namesIn } from './chosen-paths.ts';
import { badArgument, ConnectError } from './connect-error.ts';
import { unlessAborted } from './waiting.ts';

/** The kinds are ours to change. The codes are not. */
const CODES: Partial<Record<FailureKind, ConnectError['code']>> = {
  refused: 'ECONNREFUSED',
  // How an onion service refuses a port.
  done: 'ECONNREFUSED',
  reset: 'ECONNRESET',
  'no-route': 'EHOSTUNREACH',
  'net-unreachable': 'EHOSTUNREACH',
  'resolve-failed': 'ENOTFOUND',
  'resolve-postponed': 'ENOTFOUND',
  'no-such-record': 'ENOTFOUND',
  timeout: 'ETIMEDOUT',
  'onion-bad-address': 'BAD_HOST',
  'exit-policy': 'EXIT_POLICY',
  'entry-policy': 'NOT_ALLOWED',
  'private-address': 'NOT_ALLOWED',
  destroyed: 'CIRCUIT_FAILED',
  'cannot-attach': 'CIRCUIT_FAILED',
  'onion-not-found': 'ONION_NOT_FOUND',
  'onion-bad-descriptor': 'ONION_UNREACHABLE',
  'onion-intro-failed': 'ONION_UNREACHABLE',
  'onion-intro-timeout': 'ONION_UNREACHABLE',
  'onion-rend-failed': 'ONION_UNREACHABLE',
  'onion-needs-auth': 'ONION_AUTH',
  'onion-wrong-auth': 'ONION_AUTH',
};

interface Deps {
  readonly running: Pick<RunningNode, 'client' | 'core'>;
  readonly stopped: AbortSignal;
  ready(signal: AbortSignal | undefined): Promise<void>;
}

/** The library's `connect`: its arguments, its stream and its errors. */
export class Connector {
  readonly #deps: Deps;
  readonly #paths: ChosenPaths;

  constructor(deps: Deps) {
    const { client, core } = deps.running;
    this.#deps = deps;
    this.#paths = new ChosenPaths({ ...client, clock: core.clock });
  }

  async connect(options: ConnectOptions): Promise<TorStream> {
    const { running, stopped } = this.#deps;
    stopped.throwIfAborted();
    if (running.core.options.current.HiddenServiceNonAnonymousMode) {
      throw badArgument('With HiddenServiceNonAnonymousMode, a node is no anonymous client.');
    }
    const destination = checkDestination(options);
    const names = options.via === undefined ? undefined : namesIn(options.via, destination.host);
    try {
      const onRequest = names && (await this.#build(names, options));
      const { stream, path } = await running.client.connect({ ...destination, onRequest });
      const relays = path.map(({ nickname, rsaId }) => ({ nickname, fingerprint: toHex(rsaId) }));
      return Object.assign(handOver(stream, running.core.clock, stopped), { path: relays });
    } catch (error) {
      if (!(error instanceof StreamFailure)) throw error;
      if (stopped.aborted) throw new ConnectError('NODE_CLOSED', 'the node has been closed');
      const { kind, isRemote, message } = error;
      const code = kind === 'protocol' && !isRemote ? 'BAD_HOST' : (CODES[kind] ?? 'FAILED');
      // Programs written before there was a code could only go by `kind`.
      throw Object.assign(new ConnectError(code, message), { kind, isRemote });
    }
  }

  async #build(names: readonly string[], { isolation, signal }: ConnectOptions) {
    await this.#deps.ready(signal);
    return unlessAborted(this.#paths.prepare(names, isolation), signal);
  }
}

function checkDestination(options: ConnectOptions) {
  const { host, port: given, isolation, signal } = options ?? {};
  if (typeof host !== 'string') throw badArgument(`host must be a string, not ${inspect(host)}.`);
  // Node's HTTP agent hands on a port as it was written in the URL.
  const port = Number(given);
  if (!Number.isInteger(port) || port < 1 || port > 0xffff) {
    const error = new RangeError(`port must be a whole number from 1 to 65535, not ${inspect(given)}.`);
    throw Object.assign(error, { code: 'BAD_ARGUMENT' });
  }
  return { host, port, isolation, signal };
}
