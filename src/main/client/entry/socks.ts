import { NO_BYTES } from '../../../shared/bytes/encoding.ts';
import { Reader } from '../../../shared/bytes/reader.ts';
import { Writer } from '../../../shared/bytes/writer.ts';
import { PeerError } from '../../../shared/errors.ts';
import { ipFromBytes, ipToBytes, isIpv6 } from '../../../shared/policy/address.ts';
import {
  AddressType,
  Method,
  PASSWORD_VERSION,
  SOCKS_CONNECT,
  Socks4Code,
  Socks5Code,
} from '../../../shared/proxy/socks-constants.ts';
import type { StreamFailure } from '../streams/failure.ts';
import type { Answer, Request } from '../streams/request.ts';
import type { Dialect, Step } from './dialect.ts';
import { httpReply } from './http-connect.ts';

const COMMANDS = new Map<number, Request['command']>([
  [SOCKS_CONNECT, 'connect'],
  [0xf0, 'resolve'],
  [0xf1, 'reverse'],
]);
const MAX_NAME_BYTES = 255;
const NO_ADDRESS: Answer = { type: 'address', value: '0.0.0.0' };
/** A username that starts so carries parameters. Only format 0, with none, means anything to us. */
const EXTENSION_PREFIX = '<torS0X>';
/** The first letters of GET, HEAD, POST, PUT and CONNECT. */
const HTTP_INITIALS = Buffer.from('GHPC');

interface SocksSettings {
  readonly prefersNoAuth: boolean;
  readonly extendedErrors: boolean;
}

/** SOCKS4, 4a and 5, with Tor's RESOLVE and RESOLVE_PTR. */
export class SocksDialect implements Dialect {
  readonly #settings: SocksSettings;
  #expects: 'greeting' | 'password' | 'password or request' | 'request' = 'greeting';
  #credentials: Request['credentials'];

  constructor(settings: SocksSettings) {
    this.#settings = settings;
  }

  read(unread: Buffer): Step {
    try {
      return this.#parse(new Reader(unread));
    } catch (error) {
      if (error instanceof PeerError) return { is: 'incomplete' };
      throw error;
    }
  }

  success(answer = NO_ADDRESS): Buffer {
    if (this.#expects !== 'greeting') return socks5Reply(Socks5Code.SUCCEEDED, answer);
    return isIpv6(answer.value) ? socks4Reply(Socks4Code.REJECTED) : socks4Reply(Socks4Code.GRANTED, answer);
  }

  failure(failure: StreamFailure): Buffer {
    if (this.#expects === 'greeting') return socks4Reply(Socks4Code.REJECTED);
    return socks5Reply(failure.socksCode(this.#settings.extendedErrors));
  }

  #parse(reader: Reader): Step {
    const version = reader.u8();
    if (this.#expects === 'greeting') {
      if (version === 4) return readSocks4Request(reader);
      if (version === 5) return this.#readMethods(reader);
      if (!HTTP_INITIALS.includes(version)) return refusal(`SOCKS version ${version} is not known`, NO_BYTES);
      const advice = 'This is a SOCKS proxy, not an HTTP proxy. Use it as one, or configure an HTTPTunnelPort.';
      return refusal('this port is not an HTTP proxy', httpReply(501, advice));
    }
    // Some applications send a password although none was agreed on.
    if (version === PASSWORD_VERSION && this.#expects !== 'request') return this.#readPassword(reader);
    if (version === 5 && this.#expects !== 'password') return this.#readRequest(reader);
    return refusal('a SOCKS5 message came out of order', socks5Reply(Socks5Code.GENERAL));
  }

  #readMethods(reader: Reader): Step {
    const offered = reader.take(reader.u8());
    const preferred = this.#settings.prefersNoAuth ? [Method.NONE, Method.PASSWORD] : [Method.PASSWORD, Method.NONE];
    const method = preferred.find((candidate) => offered.includes(candidate));
    if (method === undefined) return refusal('no SOCKS5 method in common', Buffer.of(5, Method.UNACCEPTABLE));
    this.#expects = method === Method.PASSWORD ? 'password' : 'password or request';
    return { is: 'negotiation', used: reader.offset, reply: Buffer.of(5, method) };
  }

  #readPassword(reader: Reader): Step {
    const username = sizedText(reader);
    const password = sizedText(reader);
    if (username.startsWith(EXTENSION_PREFIX) && username !== `${EXTENSION_PREFIX}0`) {
      return refusal('the SOCKS5 username has extensions that we do not know', Buffer.of(PASSWORD_VERSION, 1));
    }
    this.#credentials = { username, password };
    this.#expects = 'request';
    return { is: 'negotiation', used: reader.offset, reply: Buffer.of(PASSWORD_VERSION, 0) };
  }

  #readRequest(reader: Reader): Step {
    const command = COMMANDS.get(reader.u8());
    reader.skip(1);
    const type = reader.u8();
    let host: string;
    if (type === AddressType.NAME) host = sizedText(reader);
    else if (type === AddressType.IPV4) host = ipFromBytes(reader.take(4));
    else if (type === AddressType.IPV6) host = ipFromBytes(reader.take(16));
    else return refusal(`SOCKS5 address type ${type} is not known`, socks5Reply(Socks5Code.BAD_ADDRESS_TYPE));
    const port = reader.u16();
    if (!command) return refusal('that SOCKS5 command is not supported', socks5Reply(Socks5Code.BAD_COMMAND));
    const request = { protocol: 'socks5', command, host, port, credentials: this.#credentials } as const;
    return { is: 'request', used: reader.offset, request };
  }
}

function readSocks4Request(reader: Reader): Step {
  const command = COMMANDS.get(reader.u8());
  const port = reader.u16();
  const address = ipFromBytes(reader.take(4));
  const username = reader.untilNul().toString('latin1');
  const isSocks4a = address.startsWith('0.0.0.') && address !== NO_ADDRESS.value;
  const host = isSocks4a ? reader.untilNul().toString('latin1') : address;
  const rejection = socks4Reply(Socks4Code.REJECTED);
  if (!command || command === 'reverse') return refusal('that SOCKS4 command is not supported', rejection);
  if (host.length > MAX_NAME_BYTES) return refusal('the SOCKS4a name is too long', rejection);
  const credentials = username ? { username, password: '' } : undefined;
  return { is: 'request', used: reader.offset, request: { protocol: 'socks4', command, host, port, credentials } };
}

function sizedText(reader: Reader): string {
  return reader.take(reader.u8()).toString('latin1');
}

function refusal(why: string, reply: Buffer): Step {
  return { is: 'refusal', why, reply };
}

function socks4Reply(code: number, { value } = NO_ADDRESS): Buffer {
  return new Writer().u8(0).u8(code).u16(0).bytes(ipToBytes(value)).finish();
}

function socks5Reply(code: number, { type, value } = NO_ADDRESS): Buffer {
  const reply = new Writer().u8(5).u8(code).u8(0);
  if (type === 'name') reply.u8(AddressType.NAME).sized8(Buffer.from(value, 'latin1'));
  else reply.u8(isIpv6(value) ? AddressType.IPV6 : AddressType.IPV4).bytes(ipToBytes(value));
  return reply.u16(0).finish();
}
