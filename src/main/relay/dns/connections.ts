// How DNS messages travel: RFC 1035, section 4.2, and RFC 7766 for several queries on one TCP connection.
import { createSocket } from 'node:dgram';
import { connect } from 'node:net';
import { Writer } from '../../../shared/bytes/writer.ts';
import { type Endpoint, isIpv6 } from '../../../shared/policy/address.ts';

const LENGTH_BYTES = 2;

export interface Connection {
  send(message: Buffer): void;
  close(): void;
}

/** Neither is called during a call to the connection. */
export interface ConnectionEvents {
  received(message: Buffer): void;
  failed(error: Error): void;
}

export type Connect = (to: Endpoint, events: ConnectionEvents) => Connection;

/** The system picks the source port at random, and lets in only what comes from that server's address and port. */
export const connectUdp: Connect = ({ host, port }, { received, failed }) => {
  const socket = createSocket(isIpv6(host) ? 'udp6' : 'udp4');
  let early: Buffer[] | undefined = [];
  let isWanted = true;
  // Without a callback, Node says nothing of a send that fails.
  const send = (message: Buffer): void => socket.send(message, (error) => error && failed(error));
  socket.on('message', received).on('error', (error) => (early ? settle(error) : failed(error)));
  const settle = (error?: Error): void => {
    const waiting = early ?? [];
    early = undefined;
    if (!isWanted) socket.close();
    else if (error) failed(error);
    else for (const message of waiting) send(message);
  };
  socket.once('connect', settle).connect(port, host);
  return {
    send: (message) => (early ? early.push(message) : send(message)),
    close() {
      isWanted = false;
      if (!early) socket.close();
    },
  };
};

export const connectTcp: Connect = (to, { received, failed }) => {
  const socket = connect({ ...to, noDelay: true });
  let length: number | undefined;
  socket.on('readable', () => {
    while (!socket.destroyed && length !== 0) {
      const bytes: Buffer | null = socket.read(length ?? LENGTH_BYTES);
      if (bytes?.length !== (length ?? LENGTH_BYTES)) return;
      if (length !== undefined) received(bytes);
      length = length === undefined ? bytes.readUInt16BE() : undefined;
    }
    if (length === 0) failed(new Error('an empty message'));
  });
  socket.on('error', failed).on('end', () => failed(new Error('the connection was closed')));
  return { send: (message) => socket.write(new Writer().sized16(message).finish()), close: () => socket.destroy() };
};
