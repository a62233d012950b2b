import { constants } from 'node:crypto';
import type { Socket } from 'node:net';
import { connect as connectTls, createSecureContext, type SecureContext, TLSSocket } from 'node:tls';
import type { LinkCredentials } from '../../shared/crypto/link-certs.ts';
import { randomHostname } from '../../shared/crypto/x509.ts';
import { PeerError } from '../../shared/errors.ts';
import { TLS_GROUPS, TLS12_CIPHERS, TLS13_SUITES } from '../../shared/link/tls-settings.ts';
import type { Endpoint } from '../../shared/policy/address.ts';
import { descriptorOf, onTlsError, readCounterOf, readInto } from '../runtime/socket-internals.ts';
import type { Transport, TransportEvents, Transports } from './transport.ts';

/** What a link costs while it holds no data, most of it inside OpenSSL and Node. */
export const NODE_LINK_BYTES = 56 * 1024;
/** Node keeps TLS buffers as large as the largest write and, by measurement, a quarter more than the largest read. */
const KEPT_PER_BYTE_READ = 1.25;
const MOST_READ_BYTES = 65_536;
/** A link's handshake takes this much each way, so it is part of what every link costs. */
const HANDSHAKE_BUFFER_BYTES = 4096;

export interface TlsSettings {
  /** The most plaintext in each record that we write. */
  readonly recordBytes?: number | undefined;
}

/** TLS by Node's `tls`, for hosts without the addon. */
export function tlsTransports(
  inbox: Buffer,
  connect: (to: Endpoint) => Socket,
  { recordBytes }: TlsSettings = {},
): Transports {
  const initiatorContext = createLinkContext();
  const responderContexts = new WeakMap<LinkCredentials, SecureContext>();
  return {
    linkBytes: NODE_LINK_BYTES,
    close() {},
    dial: (to) =>
      new TlsTransport(connect(to), { secureContext: initiatorContext, isResponder: false, inbox, recordBytes }),
    accept(socket, credentials) {
      const context =
        responderContexts.get(credentials) ??
        createLinkContext({ key: credentials.tlsKeyPem, cert: credentials.tlsCertPem });
      responderContexts.set(credentials, context);
      return new TlsTransport(socket.setNoDelay(true), {
        secureContext: context,
        isResponder: true,
        inbox,
        recordBytes,
      });
    },
  };
}

/** Links never resume or renegotiate: the link handshake is bound to this connection's certificate and secrets. */
function createLinkContext(identity?: { key: string; cert: string }): SecureContext {
  return createSecureContext({
    ...identity,
    // An empty list keeps Node from loading its root certificates, which Tor has no use for.
    ca: [],
    ciphers: `${TLS13_SUITES}:${TLS12_CIPHERS}`,
    ecdhCurve: TLS_GROUPS,
    honorCipherOrder: true,
    minVersion: 'TLSv1.2',
    secureOptions: constants.SSL_OP_NO_TICKET | constants.SSL_OP_NO_RENEGOTIATION | constants.SSL_OP_NO_COMPRESSION,
  });
}

interface TlsSetting extends TlsSettings {
  readonly secureContext: SecureContext;
  readonly isResponder: boolean;
  readonly inbox: Buffer;
}

class TlsTransport implements Transport {
  readonly #tcp: Socket;
  readonly #setting: TlsSetting;
  /** A socket that we dial gets it only once it is connected, since a proxy's handshake may come first. */
  #started: TLSSocket | undefined;
  #events: TransportEvents | undefined;
  #tcpBytesRead = 0;
  #largestRead = HANDSHAKE_BUFFER_BYTES;
  #largestWrite = HANDSHAKE_BUFFER_BYTES;

  constructor(tcp: Socket, setting: TlsSetting) {
    this.#tcp = tcp;
    this.#setting = setting;
  }

  get descriptor(): number {
    return descriptorOf(this.#started ?? this.#tcp);
  }

  start(events: TransportEvents): void {
    this.#events = events;
    const { secureContext, isResponder } = this.#setting;
    if (isResponder) {
      this.#begin(new TLSSocket(this.#tcp, { isServer: true, secureContext }), events);
      return;
    }
    const socket = this.#tcp.on('error', (error) => this.#events?.failed(error));
    socket.once('connect', () => {
      // The certificate means nothing to TLS here: CERTS binds it to the relay's identity.
      this.#begin(
        connectTls({ socket, secureContext, servername: randomHostname('com'), rejectUnauthorized: false }),
        events,
      );
      this.#events?.connected();
    });
  }

  write(bytes: Buffer, done: () => void): void {
    if (bytes.length > this.#largestWrite) {
      this.#events?.grew?.(bytes.length - this.#largestWrite);
      this.#largestWrite = bytes.length;
    }
    this.#tls.write(bytes, (error) => {
      if (error) this.#events?.failed(error);
      else if (this.#events) done();
    });
  }

  pause(): void {
    this.#started?.pause();
  }

  resume(): void {
    this.#started?.resume();
  }

  destroy(): void {
    this.#events = undefined;
    (this.#started ?? this.#tcp).destroy();
  }

  certificate(): Buffer {
    // Not getPeerX509Certificate, which on Node 20 takes the certificate out of the session.
    const der = (this.#setting.isResponder ? this.#tls.getX509Certificate() : this.#tls.getPeerCertificate())?.raw;
    if (!der) throw new PeerError('TLS has no certificate');
    return der;
  }

  exportKeyingMaterial(length: number, label: string, context: Buffer): Buffer {
    return this.#tls.exportKeyingMaterial(length, label, context);
  }

  get #tls(): TLSSocket {
    if (!this.#started) throw new Error('TLS has not begun');
    return this.#started;
  }

  #begin(tls: TLSSocket, events: TransportEvents): void {
    const { isResponder, recordBytes } = this.#setting;
    this.#started = tls;
    if (recordBytes !== undefined && !tls.setMaxSendFragment(recordBytes))
      throw new RangeError(`TLS has no records of ${recordBytes} bytes`);
    const fail = (error: Error): void => this.#events?.failed(error);
    const hangUp = (): void => fail(new PeerError('the peer closed the connection'));
    tls.on('error', fail).on('end', hangUp).on('close', hangUp);
    onTlsError(tls, fail);
    tls.once(isResponder ? 'secure' : 'secureConnect', () => {
      // OpenSSL would refuse each request to renegotiate and carry on, at a cost to us and none to the peer.
      if (tls.getProtocol() === 'TLSv1.2') tls.on('secure', () => fail(new PeerError('the peer asked to renegotiate')));
      this.#startReading(events);
      this.#events?.secured();
    });
  }

  #startReading(events: TransportEvents): void {
    const counter = readCounterOf(this.#tcp);
    readInto(this.#tls, this.#setting.inbox, (length, bytes) => {
      if (this.#largestRead < MOST_READ_BYTES) this.#measureRead(counter.bytesRead);
      events.received(length, bytes);
    });
  }

  #measureRead(total: number): void {
    const length = Math.min(total - this.#tcpBytesRead, MOST_READ_BYTES);
    this.#tcpBytesRead = total;
    if (length <= this.#largestRead) return;
    this.#events?.grew?.(Math.round((length - this.#largestRead) * KEPT_PER_BYTE_READ));
    this.#largestRead = length;
  }
}
