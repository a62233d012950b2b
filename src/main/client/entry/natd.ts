// The line that FreeBSD's natd(8) puts before a redirected stream, under `-proxy_rule type encode_tcp_stream`.
import { NO_BYTES } from '../../../shared/bytes/encoding.ts';
import { parsePort } from '../../../shared/policy/address.ts';
import type { Dialect, Step } from './dialect.ts';

/** With its line feed. The longest that natd writes has an IPv4 address, and is this long. */
const MAX_LINE_BYTES = '[DEST 255.255.255.255 65535]\n'.length;

/** The application does not know of natd, so it is never answered. */
export const NATD: Dialect = { read: readDestination, success: () => NO_BYTES, failure: () => NO_BYTES };

function readDestination(unread: Buffer): Step {
  const used = unread.subarray(0, MAX_LINE_BYTES).indexOf('\n') + 1;
  if (used === 0) return unread.length < MAX_LINE_BYTES ? { is: 'incomplete' } : refusal('is too long');
  // natd pads the line to an even length, and tor ignores whatever follows the port.
  const [, host, digits = ''] = /^\[DEST ([^ ]+) +(\d+)/.exec(unread.toString('latin1', 0, used)) ?? [];
  const port = parsePort(digits);
  if (!host || !port) return refusal('is not [DEST ADDRESS PORT], with a port from 1 to 65535');
  return { is: 'request', used, request: { protocol: 'natd', command: 'connect', host, port } };
}

function refusal(fault: string): Step {
  return { is: 'refusal', why: `its first line to the NATDPort ${fault}`, reply: NO_BYTES };
}
