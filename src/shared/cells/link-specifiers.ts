import type { Reader } from '../bytes/reader.ts';
import { Writer } from '../bytes/writer.ts';
import { PeerError } from '../errors.ts';
import { type Endpoint, ipFromBytes, ipToBytes, isIpv6 } from '../policy/address.ts';
import type { RelayTarget } from '../relay-target.ts';

const IPV4 = 0;
const IPV6 = 1;
const RSA_ID = 2;
const ED25519_ID = 3;

/** Writes the count, then the specifiers in tor's order. */
export function writeLinkSpecifiers(writer: Writer, target: RelayTarget): Writer {
  const ipv4 = target.orPorts.find(({ host }) => !isIpv6(host));
  const ipv6 = target.orPorts.find(({ host }) => isIpv6(host));
  const specifiers: [number, Buffer][] = [];
  if (ipv4) specifiers.push([IPV4, encodeEndpoint(ipv4)]);
  specifiers.push([RSA_ID, target.rsaId]);
  if (target.ed25519Id) specifiers.push([ED25519_ID, target.ed25519Id]);
  if (ipv6) specifiers.push([IPV6, encodeEndpoint(ipv6)]);
  writer.u8(specifiers.length);
  for (const [type, value] of specifiers) writer.u8(type).sized8(value);
  return writer;
}

/** Unknown types are skipped. A second identity of one kind is an error; of two addresses the first counts. */
export function readLinkSpecifiers(reader: Reader): RelayTarget {
  const values = new Map<number, Reader>();
  for (let count = reader.u8(); count > 0; count--) {
    const type = reader.u8();
    const value = reader.nested(reader.u8());
    if (!values.has(type)) values.set(type, value);
    else if (type === RSA_ID || type === ED25519_ID)
      throw new PeerError('two identities of one kind in link specifiers');
  }
  const exactly = (type: number, length: number): Buffer | undefined => {
    const value = values.get(type)?.rest();
    if (value && value.length !== length) throw new PeerError(`link specifier ${type} has the wrong length`);
    return value;
  };
  const rsaId = exactly(RSA_ID, 20);
  if (!rsaId?.some(Boolean)) throw new PeerError('link specifiers name no RSA identity');
  const ed25519Id = exactly(ED25519_ID, 32);
  const endpoints = [exactly(IPV4, 6), exactly(IPV6, 18)].filter((value) => value !== undefined);
  return { rsaId, ed25519Id: ed25519Id?.some(Boolean) ? ed25519Id : undefined, orPorts: endpoints.map(decodeEndpoint) };
}

function encodeEndpoint({ host, port }: Endpoint): Buffer {
  return new Writer().bytes(ipToBytes(host)).u16(port).finish();
}

function decodeEndpoint(value: Buffer): Endpoint {
  return { host: ipFromBytes(value.subarray(0, -2)), port: value.readUInt16BE(value.length - 2) };
}
