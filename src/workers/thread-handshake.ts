import { type CellReceiver, Framer } from '../shared/link/framer.ts';
import { type HandshakeResult, type HandshakeSetting, LinkHandshake } from '../shared/link/handshake.ts';

interface HandshakeLink {
  sendHandshake(bytes: Buffer): void;
  grew(bytes: number): void;
}

/** A link handshake in a link thread, where its signatures are made and checked at no cost to the main thread. */
export class ThreadHandshake implements CellReceiver {
  readonly #protocol: LinkHandshake;
  readonly #framer: Framer;
  readonly #link: HandshakeLink;

  constructor(setting: HandshakeSetting, link: HandshakeLink) {
    this.#protocol = new LinkHandshake(setting);
    this.#framer = new Framer(this, { charge: (bytes) => link.grew(bytes), release: (bytes) => link.grew(-bytes) });
    this.#link = link;
    this.#flush();
  }

  get idBytes(): number {
    return this.#protocol.idBytes;
  }

  /** Once the handshake has ended, gives its result and where the bytes that follow it begin. */
  feed(bytes: Buffer, at: number, end: number): { result: HandshakeResult; restAt: number } | undefined {
    const restAt = this.#framer.feed(bytes, end, at);
    const { result } = this.#protocol;
    if (result) this.#framer.clear();
    return result && { result, restAt };
  }

  cell(bytes: Buffer, at: number, length: number): boolean {
    this.#protocol.receive(bytes.subarray(at, at + length), Date.now());
    this.#flush();
    return !this.#protocol.result;
  }

  #flush(): void {
    const bytes = this.#protocol.takeOutgoing();
    if (bytes.length > 0) this.#link.sendHandshake(bytes);
  }
}
