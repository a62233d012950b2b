import { createSocket, type Socket as DatagramSocket } from 'node:dgram';
import { once } from 'node:events';
import { chmodSync, lstatSync, rmSync } from 'node:fs';
import { createServer, type Server } from 'node:net';
import { dirname, isAbsolute } from 'node:path';
import { isMainThread } from 'node:worker_threads';
import { OperatorError } from '../../shared/errors.ts';
import type { PortSpec, TcpPortSpec } from '../../shared/options/ports.ts';
import { isIpv6 } from '../../shared/policy/address.ts';
import { ownedDirectoryMode } from './data-directory.ts';

/** The system lowers this to its own limit. */
const BACKLOG = 65_535;
/** Without `exclusive`, a worker of node:cluster would bind later, in another process, and share the port. */
const LISTENING = { backlog: BACKLOG, exclusive: true };
const MAX_UNIX_PATH_BYTES = 107;

export async function listenForStreams(spec: PortSpec, isGroupWritable: boolean): Promise<Server> {
  const server = createServer({ pauseOnConnect: true, allowHalfOpen: true });
  if (spec.path === undefined) {
    server.listen({ host: spec.host, port: portOf(spec), ipv6Only: isIpv6(spec.host), ...LISTENING });
    await once(server, 'listening');
    return server;
  }
  const mode = spec.flags.has('WorldWritable') ? 0o666 : isGroupWritable ? 0o660 : 0o600;
  prepareUnixPath(spec.path, mode, spec.flags.has('RelaxDirModeCheck'));
  try {
    listenPrivately(server, spec.path);
    if (server.listening) chmodSync(spec.path, mode);
    await once(server, 'listening');
  } catch (error) {
    server.close();
    throw error;
  }
  return server;
}

export async function listenForDatagrams(spec: TcpPortSpec): Promise<DatagramSocket> {
  const socket = createSocket(isIpv6(spec.host) ? { type: 'udp6', ipv6Only: true } : { type: 'udp4' });
  try {
    await once(socket.bind({ port: portOf(spec), address: spec.host, exclusive: true }), 'listening');
  } catch (error) {
    socket.close();
    throw error;
  }
  return socket;
}

/** Whoever connected before the socket had its mode would stay connected. Only the main thread can set the umask. */
function listenPrivately(server: Server, path: string): void {
  const umask = isMainThread ? process.umask(0o077) : undefined;
  try {
    // Node takes a path that is all digits for a port.
    server.listen({ path: isAbsolute(path) ? path : `./${path}`, ...LISTENING });
  } finally {
    if (umask !== undefined) process.umask(umask);
  }
}

function portOf({ port }: TcpPortSpec): number {
  return port === 'auto' ? 0 : port;
}

/** Some systems ignore the mode of a socket, so its directory has to keep out those whom the mode would. */
function prepareUnixPath(path: string, mode: number, isRelaxed: boolean): void {
  if (Buffer.byteLength(path) > MAX_UNIX_PATH_BYTES) {
    throw new OperatorError(`the path is longer than ${MAX_UNIX_PATH_BYTES} bytes`);
  }
  const forbidden = isRelaxed ? 0o022 : mode & 0o060 ? 0o027 : 0o077;
  if (!(mode & 0o006) && ownedDirectoryMode(dirname(path)) & forbidden) {
    const allowed = (0o777 & ~forbidden).toString(8);
    throw new OperatorError(`its directory must have mode ${allowed} or stricter (see the flag RelaxDirModeCheck)`);
  }
  const old = lstatSync(path, { throwIfNoEntry: false });
  if (old && !old.isSocket()) throw new OperatorError('something that is not a socket is already there');
  rmSync(path, { force: true });
}
