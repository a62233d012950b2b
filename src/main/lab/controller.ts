import { readFileSync } from 'node:fs';
import type { Socket } from 'node:net';
import { createInterface } from 'node:readline';
import { toHex } from '../../shared/bytes/encoding.ts';
import { Signal } from '../../shared/util/signal.ts';
import { connectLocally } from './sockets.ts';
import { PATIENCE_MS, waitUntil } from './wait.ts';

const EVENT_STATUS = '650';
const MOST_EVENTS_KEPT = 100_000;

/** A small client for the control port. A reply's lines come without their status, and with any data block attached. */
export class Controller {
  /** The events so far, such as `CIRC 4 BUILT ...`. */
  readonly events: string[] = [];
  readonly onEvent = new Signal<string>();
  readonly #socket: Socket;
  readonly #waiting: ((status: string, lines: string[]) => void)[] = [];
  readonly #subscriptions = new Set<string>();
  #reply: string[] = [];
  #block: string[] | undefined;

  static async connect(port: number, cookiePath: string): Promise<Controller> {
    const controller = new Controller(await connectLocally(port));
    try {
      await controller.command(`AUTHENTICATE ${toHex(readFileSync(cookiePath))}`);
      return controller;
    } catch (error) {
      controller.close();
      throw error;
    }
  }

  /** It has yet to authenticate. */
  constructor(socket: Socket) {
    this.#socket = socket;
    createInterface({ input: socket, crlfDelay: Number.POSITIVE_INFINITY })
      .on('line', (line) => this.#read(line))
      .on('error', () => socket.destroy());
    socket.on('close', () => {
      for (const answer of this.#waiting.splice(0)) answer('no reply:', ['the control connection closed']);
    });
  }

  get isOpen(): boolean {
    return !this.#socket.destroyed;
  }

  /** Rejects with the reply, unless its status is a success. */
  command(line: string): Promise<string[]> {
    return new Promise((resolve, reject) => {
      const fail = (why: string): void => reject(new Error(`${line.replace(/\s.*/s, '')}: ${why}`));
      if (!this.isOpen) return fail('the control connection is closed');
      this.#waiting.push((status, lines) =>
        status.startsWith('2') ? resolve(lines) : fail(`${status} ${lines.join('; ')}`),
      );
      this.#socket.write(`${line}\r\n`);
    });
  }

  async getInfo(key: string): Promise<string> {
    const [answer = ''] = await this.command(`GETINFO ${key}`);
    return answer.slice(`${key}=`.length).replace(/^\n/, '');
  }

  /** Adds to the kinds of event that are reported. */
  async subscribe(...kinds: string[]): Promise<void> {
    for (const kind of kinds) this.#subscriptions.add(kind);
    await this.command(`SETEVENTS ${[...this.#subscriptions].join(' ')}`);
  }

  /** The first matching event. To pass over older ones, give `from` an earlier `events.length`. */
  waitForEvent(pattern: RegExp, { from = 0, timeoutMs = PATIENCE_MS } = {}): Promise<string> {
    const find = (): string | undefined => {
      const found = this.events.slice(from).find((event) => pattern.test(event));
      if (!found && !this.isOpen) throw new Error(`the control connection closed before an event like ${pattern}`);
      return found;
    };
    return waitUntil(`an event like ${pattern}`, find, timeoutMs);
  }

  close(): void {
    this.#socket.destroy();
  }

  #read(line: string): void {
    if (this.#block) this.#readBlock(this.#block, line);
    else if (line[3] === '+') this.#block = [line.slice(4)];
    else {
      this.#reply.push(line.slice(4));
      if (line[3] === ' ') this.#finishReply(line.slice(0, 3));
    }
  }

  #readBlock(block: string[], line: string): void {
    if (line !== '.') block.push(line.replace(/^\./, ''));
    else {
      this.#reply.push(block.join('\n'));
      this.#block = undefined;
    }
  }

  #finishReply(status: string): void {
    const lines = this.#reply;
    this.#reply = [];
    if (status !== EVENT_STATUS) this.#waiting.shift()?.(status, lines);
    else {
      const event = lines.join('\n');
      if (this.events.length < MOST_EVENTS_KEPT) this.events.push(event);
      this.onEvent.emit(event);
    }
  }
}
