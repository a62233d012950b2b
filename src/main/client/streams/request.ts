export type EntryProtocol = 'socks4' | 'socks5' | 'http' | 'trans' | 'dns' | 'internal';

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
