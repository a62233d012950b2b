import type { Duplex } from 'node:stream';
import type { PortFlag } from '../../../shared/options/ports.ts';
import type { RelayTarget } from '../../../shared/relay-target.ts';
import { toDuplex } from '../../circuit/duplex.ts';
import type { ClientStream } from './client-stream.ts';
import type { ClientStreams } from './client-streams.ts';
import type { Answer, Application, Request } from './request.ts';

const FLAGS: readonly PortFlag[] = ['IPv4Traffic', 'IPv6Traffic', 'DNSRequest', 'OnionTraffic', 'IsolateSOCKSAuth'];

export interface Destination {
  readonly host: string;
  readonly port: number;
  /** Streams with different values never share a circuit. */
  readonly isolation?: string | undefined;
  /** Gives up the attempt. It has no effect on a stream that has opened. */
  readonly signal?: AbortSignal | undefined;
  /** Handed the request before it has a circuit, and may attach it to one. */
  readonly onRequest?: ((request: ClientStream) => void) | undefined;
}

export interface Connection {
  readonly stream: Duplex;
  /** From the guard on. For a conflux set, its first leg; for an onion service, as far as the rendezvous point. */
  readonly path: readonly RelayTarget[];
}

/** Rejects with a StreamFailure, or with the reason of the signal. */
export function connect(streams: ClientStreams, destination: Destination): Promise<Connection> {
  const { host, port, isolation, signal, onRequest } = destination;
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted();
    if (!Number.isInteger(port) || port < 1 || port > 0xffff) throw new RangeError(`${port} is not a port`);
    const credentials = isolation === undefined ? undefined : { username: isolation, password: '' };
    const abort = (): void => {
      reject(signal?.reason);
      request?.close();
    };
    signal?.addEventListener('abort', abort);
    const settle = <T>(how: (value: T) => void, value: T): void => {
      signal?.removeEventListener('abort', abort);
      how(value);
    };
    const request = open(
      streams,
      { command: 'connect', host, port, credentials },
      {
        connected: (stream, { path }) => settle(resolve, { stream: toDuplex(stream), path }),
        failed: (failure) => settle(reject, failure),
      },
    );
    if (request?.isWaiting) onRequest?.(request);
  });
}

/** Has an exit look up a name, or the name of an address. Rejects with a StreamFailure. */
export function lookUp(streams: ClientStreams, command: 'resolve' | 'reverse', host: string): Promise<Answer> {
  return new Promise((resolved, failed) => open(streams, { command, host, port: 0 }, { resolved, failed }));
}

function open(streams: ClientStreams, request: Omit<Request, 'protocol'>, application: Application) {
  return streams.open({ ...request, protocol: 'internal' }, { flags: new Set(FLAGS), group: 'internal' }, application);
}
