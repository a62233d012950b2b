import { once } from 'node:events';
import { type AddressInfo, createServer, type Server, type Socket } from 'node:net';
import {
  CELL_BODY_BYTES,
  CellCommand,
  DestroyReason,
  HandshakeType,
  nameOf,
  RelayCommand,
} from '../../../shared/cells/constants.ts';
import { encodeCreated2, encodeExtend2, parseCreate2 } from '../../../shared/cells/create-cells.ts';
import { startFast } from '../../../shared/crypto/handshakes/fast.ts';
import type { LinkCredentials } from '../../../shared/crypto/link-certs.ts';
import { messageOf } from '../../../shared/errors.ts';
import type { HopCipher } from '../../../shared/native/kernel.ts';
import { loadNative } from '../../../shared/native/load.ts';
import { CellPool } from '../../../shared/pool/cell-pool.ts';
import type { RelayTarget } from '../../../shared/relay-target.ts';
import { keyHop } from '../../circuit/hop-keys.ts';
import { localTransports } from '../../link/local-transports.ts';
import type { Transports } from '../../link/transport.ts';
import { SystemClock } from '../../runtime/clock.ts';
import { Account } from '../../runtime/memory.ts';
import { WriteBuffers } from '../../runtime/write-buffers.ts';
import { Forwarder, type LineShape } from '../../testnet/forwarder.ts';
import { LOOPBACK } from '../ports.ts';
import { type Dial, dialPlainly } from './addresses.ts';
import { throwawayCredentials } from './identities.ts';
import { Checker, Flow, RawCircuit, sealMessage } from './raw-circuit.ts';
import { encodeCell, RawLink } from './raw-link.ts';

const NTOR_REQUEST_BYTES = 84;
const NTOR_REPLY_BYTES = 64;
const INITIATOR_BIT = 1 << 31;

/** tor writes no more than this in one TLS record. */
export const TOR_RECORD_BYTES = 4096;

type Receiver = (bytes: Buffer, bodyAt: number) => void;

/** Plays both neighbours of a relay on this host: its clients, and the next hop of their circuits. */
export class Generator {
  /** Rejects when the relay breaks a link or a circuit, or passes a wrong byte. Race it against the work. */
  readonly failed: Promise<never>;
  readonly #pool: CellPool;
  readonly #checker: Checker;
  readonly #transports: Transports;
  readonly #buffers = new WriteBuffers(new Account(() => {}));
  readonly #links = new Map<RawLink, Map<number, Receiver>>();
  /** Circuits on their way to the far end, by the number that stands in for their onion skin. */
  readonly #extending = new Map<number, (link: RawLink, id: number) => void>();
  readonly #onDestroy = new Map<number, () => void>();
  readonly #farEnd: Server;
  readonly #farLine: Forwarder | undefined;
  readonly #farTarget: RelayTarget;
  #fail: (error: Error) => void = () => {};
  #lastNumber = 0;

  /** The relay's link to the far end crosses `line`. */
  static async start(dial: Dial = dialPlainly, recordBytes?: number, line?: LineShape): Promise<Generator> {
    const server = createServer({ pauseOnConnect: true }).listen(0, LOOPBACK);
    const [credentials] = await Promise.all([throwawayCredentials(), once(server, 'listening')]);
    const forwarder = line && (await Forwarder.start(0, (server.address() as AddressInfo).port, line));
    return new Generator(server, forwarder, credentials, dial, recordBytes);
  }

  private constructor(
    server: Server,
    line: Forwarder | undefined,
    own: LinkCredentials,
    dial: Dial,
    recordBytes: number | undefined,
  ) {
    const native = loadNative();
    const { kernel, system } = native;
    const onBug = (error: unknown): void => this.#fail(new Error(messageOf(error), { cause: error }));
    system?.raiseDescriptorLimit();
    this.#pool = new CellPool(kernel);
    this.#checker = new Checker(this.#pool);
    this.#transports = localTransports(native, { clock: new SystemClock(onBug), connect: dial, recordBytes, onBug });
    this.#farEnd = server.on('connection', (socket) => this.#acceptRelay(socket, own));
    this.#farLine = line;
    this.#farTarget = {
      ...own.identity,
      orPorts: [{ host: LOOPBACK, port: (line ?? (server.address() as AddressInfo)).port }],
    };
    this.failed = new Promise((_resolve, reject) => {
      this.#fail = reject;
    });
    this.failed.catch(() => {});
  }

  /** A client's link. To handle its cells yourself, replace `onCell`. */
  async connect(relay: RelayTarget): Promise<RawLink> {
    const [to] = relay.orPorts;
    if (!to) throw new Error('the relay has no ORPort');
    const link = this.#adopt(
      new RawLink(this.#transports.dial(to), { is: 'initiator', own: undefined, expected: relay }, this.#buffers),
    );
    await link.opened;
    return link;
  }

  /**
   * A circuit on that link that ends at the relay, which is free to refuse or close it. Unless it refuses, this gives a
   * function that sends it a message.
   */
  create(link: RawLink, closed: () => void): Promise<((command: number, body: Buffer) => void) | undefined> {
    const id = ++this.#lastNumber | INITIATOR_BIT;
    return new Promise((resolve, reject) => {
      this.#onDestroy.set(id, () => resolve(void closed()));
      this.#key(link, id).then(
        (cipher) => resolve((command, body) => link.send(sealMessage(this.#checker, cipher, id, command, body))),
        reject,
      );
    });
  }

  /** A circuit on that link, extended to the far end. Only the relay's hop has keys. */
  async extendThrough(link: RawLink): Promise<RawCircuit> {
    const number = ++this.#lastNumber;
    const id = number | INITIATOR_BIT;
    const cipher = await this.#key(link, id);
    const data = Buffer.alloc(NTOR_REQUEST_BYTES);
    data.writeUInt32BE(number);
    const farSide = new Promise<[RawLink, number]>((resolve) => this.#extending.set(number, (...end) => resolve(end)));
    const request = encodeExtend2({ target: this.#farTarget, skin: { type: HandshakeType.NTOR, data } });
    const extended = await this.#exchange(
      link,
      id,
      sealMessage(this.#checker, cipher, id, RelayCommand.EXTEND2, request),
    );
    if (!cipher.open(this.#checker.load(extended, 0), CellCommand.RELAY))
      throw new Error('EXTENDED2 is not from the relay');
    const [farLink, farId] = await farSide;
    const circuit = new RawCircuit(new Flow(link, id), new Flow(farLink, farId), cipher, this.#checker);
    this.#links.get(link)?.set(id, (bytes, at) => circuit.arrivedDown(bytes, at));
    this.#links.get(farLink)?.set(farId, (bytes, at) => circuit.arrivedUp(bytes, at));
    return circuit;
  }

  close(): void {
    this.#farEnd.close();
    this.#farLine?.close();
    for (const link of this.#links.keys()) link.close();
    this.#transports.close();
  }

  async #key(link: RawLink, id: number): Promise<HopCipher> {
    const handshake = startFast();
    const reply = await this.#exchange(link, id, encodeCell(id, CellCommand.CREATE_FAST, handshake.request));
    return keyHop(this.#pool.kernel, 'client', handshake.finish(reply)).cipher;
  }

  #exchange(link: RawLink, id: number, cell: Buffer): Promise<Buffer> {
    link.send(cell);
    return new Promise((resolve) => {
      this.#links.get(link)?.set(id, (bytes, at) => resolve(Buffer.from(bytes.subarray(at, at + CELL_BODY_BYTES))));
    });
  }

  #acceptRelay(socket: Socket, own: LinkCredentials): void {
    this.#adopt(
      new RawLink(this.#transports.accept(socket, own), { is: 'responder', own }, this.#buffers),
    ).opened.catch(this.#fail);
  }

  #adopt(link: RawLink): RawLink {
    const receivers = new Map<number, Receiver>();
    this.#links.set(link, receivers);
    link.onFailure = this.#fail;
    link.onCell = (id, command, bytes, bodyAt) => {
      if (command === CellCommand.CREATE2)
        this.#answerCreate(link, id, bytes.subarray(bodyAt, bodyAt + CELL_BODY_BYTES));
      else if (command === CellCommand.DESTROY && this.#onDestroy.has(id)) this.#onDestroy.get(id)?.();
      else if (command === CellCommand.DESTROY)
        throw new Error(`the relay closed a circuit: ${nameOf(DestroyReason, bytes.readUInt8(bodyAt))}`);
      else receivers.get(id)?.(bytes, bodyAt);
    };
    return link;
  }

  #answerCreate(link: RawLink, id: number, body: Buffer): void {
    const number = parseCreate2(body).data.readUInt32BE(0);
    this.#extending.get(number)?.(link, id);
    this.#extending.delete(number);
    link.send(encodeCell(id, CellCommand.CREATED2, encodeCreated2(Buffer.alloc(NTOR_REPLY_BYTES))));
  }
}
