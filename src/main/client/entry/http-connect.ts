import { STATUS_CODES } from 'node:http';
import { NO_BYTES } from '../../../shared/bytes/encoding.ts';
import { isLoopbackIp, parseIp, parsePort } from '../../../shared/policy/address.ts';
import type { Dialect, Step } from './dialect.ts';

const AUTHORITY = /^(\[[^\]]*\]|[^:]*)(?::(\d+))?$/;
const MAX_HOST_LENGTH = 255;

/** `text` is always our own, never the application's. */
export function httpReply(status: number, text?: string): Buffer {
  const headers = text === undefined ? '' : `Content-Type: text/plain\r\nContent-Length: ${text.length + 1}\r\n`;
  return Buffer.from(`HTTP/1.0 ${status} ${STATUS_CODES[status]}\r\n${headers}\r\n${text ? `${text}\n` : ''}`);
}

export const HTTP_CONNECT: Dialect = {
  read: readRequest,
  success: () => httpReply(200),
  failure: (failure) => httpReply(failure.httpStatus, failure.message),
};

function readRequest(unread: Buffer): Step {
  const end = /\r?\n\r?\n/.exec(unread.toString('latin1'));
  if (!end) return { is: 'incomplete' };
  const [requestLine = '', ...lines] = end.input.slice(0, end.index).split(/\r?\n/);
  const header = (name: string): string | undefined =>
    lines
      .find((line) => line.toLowerCase().startsWith(`${name}:`))
      ?.slice(name.length + 1)
      .trim();

  const [, method, target = ''] = /^(\S+) (\S+) HTTP\/1\.\d$/.exec(requestLine) ?? [];
  if (method?.toUpperCase() !== 'CONNECT') {
    // A web page that rebinds its own name to this port must not learn what listens here.
    const reply = isLocalHost(header('host') ?? '') ? httpReply(405, 'This proxy serves only CONNECT.') : NO_BYTES;
    return { is: 'refusal', why: 'the HTTP request is not a CONNECT', reply };
  }
  const [, host, portText = ''] = AUTHORITY.exec(target) ?? [];
  const port = parsePort(portText);
  if (!host || port === undefined) return refusal(400, 'the target of a CONNECT must be host:port');
  if (host.length > MAX_HOST_LENGTH) return refusal(414, 'the host name is too long');
  if (header('tor-rpc-target') !== undefined) return refusal(501, 'there is no RPC interface');

  const username = header('proxy-authorization') ?? '';
  const password = `${header('tor-stream-isolation') ?? ''}\n${header('x-tor-stream-isolation') ?? ''}`.trimEnd();
  const credentials = username || password ? { username, password } : undefined;
  const request = { protocol: 'http', command: 'connect', host, port, credentials } as const;
  return { is: 'request', used: end.index + end[0].length, request };
}

function refusal(status: number, why: string): Step {
  return { is: 'refusal', why, reply: httpReply(status, why) };
}

function isLocalHost(authority: string): boolean {
  const host = AUTHORITY.exec(authority)?.[1] ?? '';
  const ip = parseIp(host);
  return ip === undefined ? host.toLowerCase() === 'localhost' : isLoopbackIp(ip);
}
