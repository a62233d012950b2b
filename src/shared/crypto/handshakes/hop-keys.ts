export type CipherName = 'tor1' | 'cgo';

/** Each cipher's key stream ends with the 20 bytes of KH. */
export const KEY_STREAM_BYTES: Readonly<Record<CipherName, number>> = { tor1: 92, cgo: 180 };

/** What both ends of any circuit handshake agree on. The owner wipes `keyStream` once the ciphers are keyed. */
export interface HopKeys {
  /** tor1: `Df Db Kf Kb KH`, whatever the handshake. CGO: forward key and nonce, backward key and nonce, KH. */
  readonly keyStream: Buffer;
  readonly cipher: CipherName;
  /** Set exactly when congestion control was negotiated. */
  readonly sendmeIncrement: number | undefined;
}

/** The relay's end. A bad request is a PeerError instead. */
export interface HandshakeAnswer extends HopKeys {
  readonly reply: Buffer;
}

/** The client's end. */
export interface ClientHandshake {
  readonly request: Buffer;
  /** Call it once: it wipes the handshake's secrets. A bad reply is a PeerError. */
  finish(reply: Buffer): HopKeys;
}

export function tor1Keys(keyStream: Buffer): HopKeys {
  return { keyStream, cipher: 'tor1', sendmeIncrement: undefined };
}
