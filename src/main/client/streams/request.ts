import type { PortFlag } from '../../../shared/options/ports.ts';
import type { Endpoint } from '../../../shared/policy/address.ts';
import type { Stream } from '../../circuit/stream.ts';
import type { ClientCircuit } from '../circuits/client-circuit.ts';
import type { StreamFailure } from './failure.ts';
import { canonicalHost } from './host-names.ts';

type EntryProtocol = 'socks4' | 'socks5' | 'http' | 'trans' | 'natd' | 'dns' | 'internal';

/** What an application asks for. */
export interface Request {
  readonly protocol: EntryProtocol;
  readonly command: 'connect' | 'resolve' | 'reverse';
  /** A name or an address, unchecked. */
  readonly host: string;
  readonly port: number;
  /** Never checked against anything: they only keep streams apart. */
  readonly credentials?: { readonly username: string; readonly password: string } | undefined;
}

/** The address that a name resolved to, or the name of an address. */
export interface Answer {
  readonly type: 'address' | 'name';
  readonly value: string;
}

/** Where a request came in. */
export interface Entrance {
  readonly flags: ReadonlySet<PortFlag>;
  /** The port's SessionGroup, or something that is that port's alone. */
  readonly group: string | number;
  /** The application's end of the connection. */
  readonly source?: Endpoint | undefined;
}

/** Streams may share a circuit only if their keys are equal. */
export function isolationKey(request: Request, { flags, group, source }: Entrance): string {
  const under = <T>(flag: PortFlag, value: T): [T] | undefined => (flags.has(flag) ? [value] : undefined);
  return JSON.stringify([
    group,
    under('IsolateClientAddr', source?.host),
    under('IsolateSOCKSAuth', request.credentials),
    under('IsolateClientProtocol', request.protocol),
    under('IsolateDestAddr', canonicalHost(request.host)),
    under('IsolateDestPort', request.port),
  ]);
}

/** Hears how a request went: exactly one of these is called, possibly before the request's `start` returns. */
export interface Application {
  connected?(stream: Stream, circuit: ClientCircuit): void;
  resolved?(answer: Answer): void;
  failed(failure: StreamFailure): void;
}
