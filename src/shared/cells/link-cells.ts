import { Reader } from '../bytes/reader.ts';
import { Writer } from '../bytes/writer.ts';
import { PeerError } from '../errors.ts';
import { ipFromBytes, ipToBytes, isIpv6 } from '../policy/address.ts';
import { CELL_BODY_BYTES, CellCommand } from './constants.ts';

export function isVariableLength(command: number): boolean {
  return command === CellCommand.VERSIONS || command >= CellCommand.VPADDING;
}

/** A whole cell on circuit 0, as the link handshake sends them. */
export function encodeLinkCell(idBytes: number, command: number, body: Buffer): Buffer {
  const isVariable = isVariableLength(command);
  const bodyAt = idBytes + (isVariable ? 3 : 1);
  const cell = Buffer.allocUnsafe(bodyAt + (isVariable ? body.length : CELL_BODY_BYTES)).fill(0);
  cell[idBytes] = command;
  if (isVariable) cell.writeUInt16BE(body.length, idBytes + 1);
  cell.set(body, bodyAt);
  return cell;
}

export function encodeVersions(versions: readonly number[]): Buffer {
  return versions.reduce((writer, version) => writer.u16(version), new Writer()).finish();
}

export function parseVersions(body: Buffer): number[] {
  if (body.length % 2 !== 0) throw new PeerError('VERSIONS has an odd length');
  const versions: number[] = [];
  for (let at = 0; at < body.length; at += 2) versions.push(body.readUInt16BE(at));
  return versions;
}

export function encodeAuthChallenge(challenge: Buffer, method: number): Buffer {
  return new Writer().bytes(challenge).u16(1).u16(method).finish();
}

/** The methods that an AUTH_CHALLENGE offers. */
export function parseAuthChallenge(body: Buffer): number[] {
  const reader = new Reader(body);
  reader.skip(32);
  return parseVersions(reader.take(2 * reader.u16()));
}

export interface Netinfo {
  /** Seconds since 1970; clients send 0. */
  readonly time: number;
  readonly yourAddress: string | undefined;
  readonly myAddresses: readonly string[];
}

export function encodeNetinfo({ time, yourAddress, myAddresses }: Netinfo): Buffer {
  const writer = new Writer().u32(time);
  writeAddress(writer, yourAddress ?? '0.0.0.0');
  writer.u8(myAddresses.length);
  for (const address of myAddresses) writeAddress(writer, address);
  return writer.finish();
}

export function parseNetinfo(body: Buffer): Netinfo {
  const reader = new Reader(body);
  const time = reader.u32();
  const yourAddress = readAddress(reader);
  const myAddresses = Array.from({ length: reader.u8() }, () => readAddress(reader));
  return { time, yourAddress, myAddresses: myAddresses.filter((address) => address !== undefined) };
}

/** Type, length, value, as in NETINFO and RESOLVED. */
export function writeAddress(writer: Writer, ip: string): void {
  writer.u8(isIpv6(ip) ? 6 : 4).sized8(ipToBytes(ip));
}

export function addressOfType(type: number, value: Buffer): string | undefined {
  return (type === 4 && value.length === 4) || (type === 6 && value.length === 16) ? ipFromBytes(value) : undefined;
}

function readAddress(reader: Reader): string | undefined {
  return addressOfType(reader.u8(), reader.take(reader.u8()));
}

export interface PaddingNegotiation {
  readonly start: boolean;
  readonly lowMs: number;
  readonly highMs: number;
}

export function encodePaddingNegotiate({ start, lowMs, highMs }: PaddingNegotiation): Buffer {
  return new Writer()
    .u8(0)
    .u8(start ? 2 : 1)
    .u16(lowMs)
    .u16(highMs)
    .finish();
}

/** Undefined for a version or command that we do not know: such cells are ignored. */
export function parsePaddingNegotiate(body: Buffer): PaddingNegotiation | undefined {
  const reader = new Reader(body);
  const version = reader.u8();
  const command = reader.u8();
  if (version !== 0 || (command !== 1 && command !== 2)) return undefined;
  return { start: command === 2, lowMs: reader.u16(), highMs: reader.u16() };
}
