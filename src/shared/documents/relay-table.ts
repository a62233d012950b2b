import { asBuffer, ownedCopy } from '../bytes/encoding.ts';
import { type Endpoint, ipFromBytes, ipToBytes, isIpv6 } from '../policy/address.ts';
import { type PortSummary, parseSummary } from '../policy/port-summary.ts';
import { Protocols } from './protocols.ts';

/** One relay in a consensus. */
export interface ConsensusEntry {
  readonly nickname: string;
  readonly rsaId: Buffer;
  /** SHA-1 of the server descriptor, or in the microdesc flavour SHA-256 of the microdescriptor. */
  readonly digest: Buffer;
  readonly publishedMs: number;
  /** IPv4 first, then IPv6 if there is one. */
  readonly orPorts: readonly Endpoint[];
  readonly dirPort: number;
  readonly flags: readonly string[];
  /** Such as `Tor 0.4.9.11`; empty for other software. */
  readonly version: string;
  readonly protocols: string;
  /** The weight, nominally in kilobytes per second. */
  readonly bandwidth: number;
  readonly isUnmeasured: boolean;
  /** The `p` line; empty in the microdesc flavour. */
  readonly exitPorts: string;
}

/** A consensus's entries as fixed-size records, sorted by identity. `records.buffer` can be transferred. */
export interface PackedRelays {
  readonly records: Uint8Array;
  readonly digestBytes: number;
  /** The flag, version, protocol and port lines, which relays share: records hold indexes into this. */
  readonly lines: readonly string[];
}

const ID_BYTES = 20;
const AT = {
  rsaId: 0,
  digest: 20,
  nicknameLength: 52,
  nickname: 53,
  ipv4: 72,
  ipv6: 76,
  orPort: 92,
  ipv6Port: 94,
  dirPort: 96,
  isUnmeasured: 98,
  publishedSeconds: 99,
  bandwidth: 104,
  flags: 108,
  version: 112,
  protocols: 116,
  exitPorts: 120,
};
const RECORD_BYTES = 124;

/** `entries` must be in order of identity. */
export function packRelays(entries: readonly ConsensusEntry[]): PackedRelays {
  const records = Buffer.alloc(entries.length * RECORD_BYTES);
  const lines = new Map<string, number>();
  const indexOf = (text: string): number => lines.get(text) ?? lines.set(text, lines.size).size - 1;
  for (const [index, entry] of entries.entries()) {
    const base = index * RECORD_BYTES;
    records.set(entry.rsaId, base + AT.rsaId);
    records.set(entry.digest, base + AT.digest);
    records[base + AT.nicknameLength] = records.write(entry.nickname, base + AT.nickname, 19, 'latin1');
    for (const { host, port } of entry.orPorts) {
      records.set(ipToBytes(host), base + (isIpv6(host) ? AT.ipv6 : AT.ipv4));
      records.writeUInt16BE(port, base + (isIpv6(host) ? AT.ipv6Port : AT.orPort));
    }
    records.writeUInt16BE(entry.dirPort, base + AT.dirPort);
    records[base + AT.isUnmeasured] = Number(entry.isUnmeasured);
    records.writeUIntBE(entry.publishedMs / 1000, base + AT.publishedSeconds, 5);
    records.writeUInt32BE(entry.bandwidth, base + AT.bandwidth);
    records.writeUInt32BE(indexOf(entry.flags.join(' ')), base + AT.flags);
    records.writeUInt32BE(indexOf(entry.version), base + AT.version);
    records.writeUInt32BE(indexOf(entry.protocols), base + AT.protocols);
    records.writeUInt32BE(indexOf(entry.exitPorts), base + AT.exitPorts);
  }
  return { records, digestBytes: entries[0]?.digest.length ?? ID_BYTES, lines: [...lines.keys()] };
}

/** Reads packed entries by index, from 0 up to `length`. Making one costs nothing. */
export class RelayTable {
  readonly length: number;
  readonly #packed: PackedRelays;
  readonly #records: Buffer;
  readonly #flags = new Map<string, ReadonlySet<string>>();
  readonly #protocols = new Map<string, Protocols>();
  readonly #exitPorts = new Map<string, PortSummary | undefined>();

  constructor(packed: PackedRelays) {
    this.#packed = packed;
    this.#records = asBuffer(packed.records);
    this.length = packed.records.length / RECORD_BYTES;
  }

  /** -1 if the relay is not listed. */
  indexOf(rsaId: Uint8Array): number {
    for (let low = 0, high = this.length - 1; low <= high; ) {
      const middle = (low + high) >>> 1;
      const at = middle * RECORD_BYTES + AT.rsaId;
      const order = this.#records.compare(rsaId, 0, rsaId.length, at, at + ID_BYTES);
      if (order === 0) return middle;
      if (order < 0) low = middle + 1;
      else high = middle - 1;
    }
    return -1;
  }

  /** A view: copy it if it is to outlive this consensus. */
  rsaId(index: number): Buffer {
    return this.#bytes(index, AT.rsaId, ID_BYTES);
  }

  /** A view, like `rsaId`. */
  digest(index: number): Buffer {
    return this.#bytes(index, AT.digest, this.#packed.digestBytes);
  }

  nickname(index: number): string {
    const length = this.#records.readUInt8(this.#at(index, AT.nicknameLength));
    return this.#bytes(index, AT.nickname, length).toString('latin1');
  }

  /** As an unsigned number, for comparing subnets. */
  ipv4(index: number): number {
    return this.#records.readUInt32BE(this.#at(index, AT.ipv4));
  }

  orPorts(index: number): Endpoint[] {
    const ipv4 = { host: ipFromBytes(this.#bytes(index, AT.ipv4, 4)), port: this.#port(index, AT.orPort) };
    const port = this.#port(index, AT.ipv6Port);
    return port === 0 ? [ipv4] : [ipv4, { host: ipFromBytes(this.#bytes(index, AT.ipv6, 16)), port }];
  }

  dirPort(index: number): number {
    return this.#port(index, AT.dirPort);
  }

  bandwidth(index: number): number {
    return this.#records.readUInt32BE(this.#at(index, AT.bandwidth));
  }

  /** Relays with the same flags share one set, and likewise for `protocols` and `exitPorts`. */
  flags(index: number): ReadonlySet<string> {
    return parsedOnce(this.#flags, this.#line(index, AT.flags), (text) => new Set(text.match(/\S+/g)));
  }

  protocols(index: number): Protocols {
    return parsedOnce(this.#protocols, this.#line(index, AT.protocols), (text) => new Protocols(text));
  }

  exitPorts(index: number): PortSummary | undefined {
    return parsedOnce(this.#exitPorts, this.#line(index, AT.exitPorts), parseSummary);
  }

  /** All of an entry, in memory of its own. */
  entry(index: number): ConsensusEntry {
    return {
      nickname: this.nickname(index),
      rsaId: ownedCopy(this.rsaId(index)),
      digest: ownedCopy(this.digest(index)),
      publishedMs: this.#records.readUIntBE(this.#at(index, AT.publishedSeconds), 5) * 1000,
      orPorts: this.orPorts(index),
      dirPort: this.dirPort(index),
      flags: [...this.flags(index)],
      version: this.#line(index, AT.version),
      protocols: this.#line(index, AT.protocols),
      bandwidth: this.bandwidth(index),
      isUnmeasured: this.#records[this.#at(index, AT.isUnmeasured)] === 1,
      exitPorts: this.#line(index, AT.exitPorts),
    };
  }

  entries(): ConsensusEntry[] {
    return Array.from({ length: this.length }, (_, index) => this.entry(index));
  }

  #at(index: number, field: number): number {
    if (!(index >= 0 && index < this.length)) throw new RangeError(`the consensus has no entry ${index}`);
    return index * RECORD_BYTES + field;
  }

  #bytes(index: number, field: number, length: number): Buffer {
    const at = this.#at(index, field);
    return this.#records.subarray(at, at + length);
  }

  #port(index: number, field: number): number {
    return this.#records.readUInt16BE(this.#at(index, field));
  }

  #line(index: number, field: number): string {
    return this.#packed.lines[this.#records.readUInt32BE(this.#at(index, field))] ?? '';
  }
}

function parsedOnce<T>(cache: Map<string, T>, text: string, parse: (text: string) => T): T {
  const value = cache.get(text) ?? parse(text);
  cache.set(text, value);
  return value;
}
