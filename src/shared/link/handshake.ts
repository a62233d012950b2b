// The link handshake: tor-spec, section 4.
import { createHash, type Hash, randomBytes } from 'node:crypto';
import { NO_BYTES, toHex } from '../bytes/encoding.ts';
import { CellCommand, nameOf } from '../cells/constants.ts';
import {
  encodeAuthChallenge,
  encodeLinkCell,
  encodeNetinfo,
  encodeVersions,
  isVariableLength,
  type Netinfo,
  parseAuthChallenge,
  parseNetinfo,
  parseVersions,
} from '../cells/link-cells.ts';
import { sha256 } from '../crypto/digests.ts';
import {
  AUTH_METHOD,
  buildAuthenticate,
  checkAuthenticate,
  checkInitiatorCerts,
  checkResponderCerts,
  type InitiatorClaim,
  type LinkCredentials,
  type LinkIdentity,
  type LinkTranscript,
} from '../crypto/link-certs.ts';
import { PeerError } from '../errors.ts';
import type { RelayIdentity } from '../relay-target.ts';

const LINK_VERSIONS = [3, 4, 5];
const { VERSIONS, CERTS, AUTH_CHALLENGE, AUTHENTICATE, NETINFO, VPADDING, AUTHORIZE } = CellCommand;

/** Padding is allowed before NETINFO, and is hashed. This admits one cell of the greatest length beside the rest. */
const MOST_BYTES = 96 * 1024;
const MOST_CELLS = 256;

export class WrongIdentity extends PeerError {}

export type HandshakeRole =
  /** Without credentials the initiator stays anonymous, as clients and bridges do. */
  | { readonly is: 'initiator'; readonly own: LinkCredentials | undefined; readonly expected: RelayIdentity }
  | { readonly is: 'responder'; readonly own: LinkCredentials };

/** What ties the link handshake to its TLS connection. */
export interface TlsBinding {
  /** The responder's TLS certificate, in DER. */
  certificate(): Buffer;
  exportKeyingMaterial(length: number, label: string, context: Buffer): Buffer;
}

export interface HandshakeSetting {
  readonly role: HandshakeRole;
  readonly tls: TlsBinding;
  readonly peerAddress: string;
  readonly ownAddresses: readonly string[];
  readonly versions?: readonly number[] | undefined;
}

export interface HandshakeResult {
  readonly version: number;
  /** Undefined for a client. */
  readonly peer: LinkIdentity | undefined;
  readonly netinfo: Netinfo;
}

/** The link handshake in either role. It is fed whole cells, and gives back bytes to send. */
export class LinkHandshake {
  idBytes = 2;
  result: HandshakeResult | undefined;
  readonly #setting: HandshakeSetting;
  /** What AUTHENTICATE signs. Most links are a client's, and never need the digests, so ours is hashed only then. */
  readonly #sent: Buffer[] = [];
  readonly #receivedLog = createHash('sha256');
  /** How many of those cells have been taken. */
  #takenCount = 0;
  /** The cells that may come next. */
  #allowed: readonly number[] = [VERSIONS];
  #version = 0;
  #cells = 0;
  #bytes = 0;
  #claim: InitiatorClaim | undefined;
  #peer: LinkIdentity | undefined;

  constructor(setting: HandshakeSetting) {
    this.#setting = setting;
    if (setting.role.is === 'initiator') this.#sendVersions();
  }

  takeOutgoing(): Buffer {
    const cells = this.#sent.slice(this.#takenCount);
    this.#takenCount = this.#sent.length;
    return cells.length > 0 ? Buffer.concat(cells) : NO_BYTES;
  }

  receive(cell: Buffer, wallMs: number): void {
    this.#bytes += cell.length;
    if (++this.#cells > MOST_CELLS || this.#bytes > MOST_BYTES) throw new PeerError('too much came before NETINFO');
    const command = cell.readUInt8(this.idBytes);
    const body = cell.subarray(this.idBytes + (isVariableLength(command) ? 3 : 1));
    // AUTHENTICATE signs what came before it.
    if (command !== AUTHENTICATE && command !== NETINFO) this.#receivedLog.update(cell);
    if (command === VPADDING || command === AUTHORIZE) return;
    if ((command > AUTHORIZE || command === VERSIONS) && this.#version !== 0) return;
    if (!this.#allowed.includes(command))
      throw new PeerError(`unexpected ${nameOf(CellCommand, command)} in the link handshake`);
    if (cell.readUIntBE(0, this.idBytes) !== 0) throw new PeerError('a link handshake cell has a circuit id');
    const { role } = this.#setting;
    if (command === VERSIONS) this.#agreeVersion(body, wallMs);
    else if (role.is === 'initiator') this.#initiate(command, body, role.own, role.expected, wallMs);
    else this.#respond(command, body, role.own, wallMs);
    if (command === NETINFO) this.result = { version: this.#version, peer: this.#peer, netinfo: parseNetinfo(body) };
  }

  #agreeVersion(body: Buffer, wallMs: number): void {
    const { role, versions = LINK_VERSIONS } = this.#setting;
    const offered = parseVersions(body);
    this.#version = Math.max(0, ...versions.filter((version) => offered.includes(version)));
    if (this.#version === 0) throw new PeerError('no link protocol in common');
    if (role.is === 'responder') this.#sendVersions();
    this.idBytes = this.#version >= 4 ? 4 : 2;
    this.#allowed = role.is === 'responder' ? [CERTS, NETINFO] : [CERTS];
    if (role.is === 'initiator') return;
    this.#send(CERTS, role.own.responderCerts);
    this.#send(AUTH_CHALLENGE, encodeAuthChallenge(randomBytes(32), AUTH_METHOD));
    this.#sendNetinfo(wallMs, true);
  }

  #respond(command: number, body: Buffer, own: LinkCredentials, wallMs: number): void {
    if (command === CERTS) {
      this.#claim = checkInitiatorCerts(body, wallMs);
      this.#allowed = [AUTHENTICATE, NETINFO];
    } else if (command === AUTHENTICATE && this.#claim) {
      // Our NETINFO is no part of it.
      const responderLog = sha256(...this.#sent.slice(0, -1));
      const transcript = this.#transcript(responderLog, digestSoFar(this.#receivedLog), own.tlsCertDer);
      this.#peer = checkAuthenticate(body, own, this.#claim, transcript);
      this.#allowed = [NETINFO];
    }
  }

  #initiate(
    command: number,
    body: Buffer,
    own: LinkCredentials | undefined,
    expected: RelayIdentity,
    wallMs: number,
  ): void {
    const { tls } = this.#setting;
    if (command === CERTS) {
      this.#peer = checkResponderCerts(body, tls.certificate(), wallMs);
      if (expected.rsaId.length > 0 && !hasIdentity(this.#peer, expected))
        throw new WrongIdentity(`the relay has another identity, ${toHex(this.#peer.rsaId)}`);
      this.#allowed = [AUTH_CHALLENGE, NETINFO];
    } else if (command === AUTH_CHALLENGE) {
      this.#allowed = [NETINFO];
      if (!parseAuthChallenge(body).includes(AUTH_METHOD) || !own || !this.#peer) return;
      this.#send(CERTS, own.initiatorCerts);
      const transcript = this.#transcript(digestSoFar(this.#receivedLog), sha256(...this.#sent), tls.certificate());
      this.#send(AUTHENTICATE, buildAuthenticate(own, this.#peer, transcript));
    } else {
      this.#sendNetinfo(wallMs, own !== undefined);
    }
  }

  #transcript(responderLog: Buffer, initiatorLog: Buffer, tlsCertDer: Buffer): LinkTranscript {
    const { tls } = this.#setting;
    return {
      responderLog,
      initiatorLog,
      tlsCertDer,
      exportKeyingMaterial: tls.exportKeyingMaterial.bind(tls),
    };
  }

  #sendVersions(): void {
    this.#send(VERSIONS, encodeVersions(this.#setting.versions ?? LINK_VERSIONS));
  }

  /** A client's clock and addresses could identify it, so it sends neither. */
  #sendNetinfo(wallMs: number, asRelay: boolean): void {
    const { peerAddress, ownAddresses } = this.#setting;
    const about = asRelay
      ? { time: Math.floor(wallMs / 1000), myAddresses: ownAddresses }
      : { time: 0, myAddresses: [] };
    this.#send(NETINFO, encodeNetinfo({ ...about, yourAddress: peerAddress }));
  }

  #send(command: number, body: Buffer): void {
    this.#sent.push(encodeLinkCell(this.idBytes, command, body));
  }
}

/** Whether a relay has each of the identities that are asked for. */
export function hasIdentity(peer: RelayIdentity, { rsaId, ed25519Id }: RelayIdentity): boolean {
  return rsaId.equals(peer.rsaId) && (!ed25519Id || peer.ed25519Id?.equals(ed25519Id) === true);
}

function digestSoFar(hash: Hash): Buffer {
  return hash.copy().digest();
}
