import { ownedCopy, toHex } from '../../shared/bytes/encoding.ts';
import { parseExtraInfo } from '../../shared/documents/extra-info.ts';
import { buildMicrodescriptor } from '../../shared/documents/microdescriptor.ts';
import { parseServerDescriptor, type ServerDescriptor } from '../../shared/documents/server-descriptor.ts';
import { findLine } from '../../shared/documents/tokenizer.ts';
import { PeerError } from '../../shared/errors.ts';
import { isLoopbackIp, isPrivateIp } from '../../shared/policy/address.ts';
import type { PolicyRule } from '../../shared/policy/rule.ts';
import { DAY_MS, HOUR_MS } from '../../shared/util/time.ts';

const MAX_RELAYS = 1000;
const MAX_AHEAD_MS = 12 * HOUR_MS;
const MAX_AGE_MS = DAY_MS;

/** A relay's latest upload. */
export interface Registration {
  readonly descriptor: ServerDescriptor;
  /** The exit policy that its summaries are made from. */
  readonly summarizedPolicy: readonly PolicyRule[];
  readonly texts: { readonly server: Buffer; readonly extra: Buffer | undefined; readonly micro: Buffer };
}

/** The relays that have joined, under the checks that tor's authorities make. */
export class Registry {
  readonly #byRsaId = new Map<string, Registration>();

  /** Forgets those that have not published for a day. */
  current(nowMs: number): Registration[] {
    for (const [rsaId, { descriptor }] of this.#byRsaId) {
      if (descriptor.publishedMs < nowMs - MAX_AGE_MS) this.#byRsaId.delete(rsaId);
    }
    return [...this.#byRsaId.values()];
  }

  /** Takes a descriptor and the extra-info after it, if any. Throws a PeerError that says why it is refused. */
  accept(upload: Buffer, nowMs: number): Registration {
    const extraStart = findLine(upload, 'extra-info', 0, upload.length);
    const server = ownedCopy(upload.subarray(0, extraStart));
    const extra = extraStart < upload.length ? ownedCopy(upload.subarray(extraStart)) : undefined;
    const descriptor = parseServerDescriptor(server).verify(nowMs);
    if (extra) parseExtraInfo(extra).verify(descriptor);
    const refusal = this.#refusal(descriptor, nowMs);
    if (refusal) throw new PeerError(refusal);

    const summarizedPolicy = descriptor.exitPolicy.map(loopbackAsEverywhere);
    const micro = Buffer.from(buildMicrodescriptor({ ...descriptor, exitPolicy: summarizedPolicy }));
    const registration = { descriptor, summarizedPolicy, texts: { server, extra, micro } };
    this.#byRsaId.set(toHex(descriptor.rsaId), registration);
    return registration;
  }

  #refusal(descriptor: ServerDescriptor, nowMs: number): string | undefined {
    const { publishedMs, rsaId, ed25519Id } = descriptor;
    if (publishedMs > nowMs + MAX_AHEAD_MS) return 'The descriptor is dated too far ahead: check your clock';
    if (publishedMs < nowMs - MAX_AGE_MS) return 'The descriptor is too old: check your clock';
    if (!descriptor.tapKey) return 'The descriptor has no onion-key';
    // tor refuses a whole consensus in which one entry has no "pr" line.
    if (!descriptor.protocols) return 'The descriptor lists no protocols';
    if (!descriptor.orPorts.every(({ host }) => isPrivateIp(host))) {
      return 'A test network lists only loopback and private addresses';
    }
    const known = this.current(nowMs).map((registration) => registration.descriptor);
    if (known.some((other) => other.rsaId.equals(rsaId) !== other.ed25519Id.equals(ed25519Id))) {
      return 'One of the two identity keys was first seen with another';
    }
    const previous = this.#byRsaId.get(toHex(rsaId))?.descriptor;
    if (previous && previous.publishedMs > publishedMs) return 'A newer descriptor has been uploaded already';
    return !previous && known.length >= MAX_RELAYS ? `The network is full: it has ${MAX_RELAYS} relays` : undefined;
  }
}

/**
 * A summary lists the ports that are open to most addresses, so an exit to loopback alone would show none, and no
 * client with microdescriptors would use it. On a test network, loopback is where the destinations are.
 */
function loopbackAsEverywhere(rule: PolicyRule): PolicyRule {
  const opensLoopback = rule.action === 'accept' && rule.family === 4 && isLoopbackIp(rule.address);
  return opensLoopback ? { ...rule, address: '0.0.0.0', bits: 0 } : rule;
}
