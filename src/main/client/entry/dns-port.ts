import { DnsCode } from '../../../shared/dns/message.ts';
import type { PortFlag } from '../../../shared/options/ports.ts';
import type { ClientStreams } from '../streams/client-streams.ts';
import type { FailureKind } from '../streams/failure.ts';
import type { Entrance } from '../streams/request.ts';
import { encodeDnsReply, parseDnsQuery } from './dns-message.ts';

/** The type of a query decides the address family, so these flags of the port give way. */
const FAMILY_FLAGS: readonly PortFlag[] = ['IPv4Traffic', 'IPv6Traffic', 'PreferIPv6Automap'];
const CODES: Partial<Record<FailureKind, number>> = {
  'resolve-failed': DnsCode.NO_SUCH_NAME,
  protocol: DnsCode.NO_SUCH_NAME,
  // The name may well exist, so a resolver must not conclude that it does not.
  'no-such-record': DnsCode.OK,
  'entry-policy': DnsCode.OK,
};

export function answerDnsQuery(
  streams: Pick<ClientStreams, 'open'>,
  datagram: Buffer,
  entrance: Entrance,
  reply: (message: Buffer) => void,
): void {
  const query = parseDnsQuery(datagram);
  if (!query) return;
  const { question } = query;
  if (typeof question === 'number') return void reply(encodeDnsReply(query, question));
  const flags = new Set([...entrance.flags].filter((flag) => !FAMILY_FLAGS.includes(flag)));
  flags.add(question.type === 'AAAA' ? 'IPv6Traffic' : 'IPv4Traffic');
  streams.open(
    { protocol: 'dns', command: question.type === 'PTR' ? 'reverse' : 'resolve', host: question.name, port: 0 },
    { ...entrance, flags },
    {
      resolved: (answer) => reply(encodeDnsReply(query, DnsCode.OK, answer)),
      failed: ({ kind }) => reply(encodeDnsReply(query, CODES[kind] ?? DnsCode.SERVER_FAILURE)),
    },
  );
}
