import type { Duplex } from 'node:stream';
import { OperatorError } from '../../../shared/errors.ts';
import { Signal } from '../../../shared/util/signal.ts';
import { SECOND_MS } from '../../../shared/util/time.ts';
import { ControlRefusal } from '../../client/circuits/controlled.ts';
import type { Clock, Timer } from '../../runtime/clock.ts';
import type { Log } from '../../runtime/log.ts';
import type { Account, Holder } from '../../runtime/memory.ts';
import type { Authentication } from './authentication.ts';
import { CommandReader } from './command-reader.ts';
import { formatReply, type Reply } from './reply.ts';
import { type Command, quote, refuse } from './syntax.ts';

const MAX_COMMAND_BYTES = 2 ** 20;
const MAX_UNAUTHENTICATED_BYTES = 4096;
const MAX_UNREAD_EVENT_BYTES = 16 * 2 ** 20;
/** What Node keeps for each write that waits. */
const WRITE_OVERHEAD_BYTES = 256;
/** What one controller may do in a turn of the loop, before cells are seen to. */
const READ_BYTES_PER_TURN = 16_384;
const MS_PER_TURN = 2;
const LINGER_MS = 5 * SECOND_MS;

/** What a command may know of the connection that it came on. */
export interface Caller {
  readonly closed: Signal;
  sendEvent(bytes: Buffer): void;
  /** For a command of many steps: a promise of the loop's next turn, if the command has used up this one. */
  pace(): Promise<void> | undefined;
}

/** A ControlRefusal or an OperatorError becomes the reply. */
export type Commands = Readonly<Record<string, (command: Command, caller: Caller) => Reply | Promise<Reply>>>;

export interface SessionDeps {
  readonly commands: Commands;
  readonly account: Account;
  readonly clock: Clock;
  readonly log: Log;
}

/** One controller's connection. Its commands run one at a time, each once the last reply has been taken. */
export class Session implements Caller, Holder {
  readonly closed = new Signal();
  readonly authenticated = new Signal();
  readonly #deps: SessionDeps;
  readonly #socket: Duplex;
  readonly #authentication: Authentication;
  readonly #reader = new CommandReader();
  /** Events wait for the reply to a running command, which may name the circuit that they are about. */
  #heldEvents: Buffer[] | undefined;
  #eventBytes = 0;
  #replyBytes = 0;
  #charged = 0;
  #waitingSinceMs = Number.POSITIVE_INFINITY;
  #isServing = false;
  #turnStartMs = 0;
  #isClosed = false;
  #linger: Timer | undefined;

  constructor(deps: SessionDeps, socket: Duplex, authentication: Authentication) {
    this.#deps = deps;
    this.#socket = socket;
    this.#authentication = authentication;
    const serve = (): void => void this.#serve();
    socket.on('readable', serve).on('end', serve);
    socket.on('close', () => this.close()).on('error', () => this.close());
  }

  get isAuthenticated(): boolean {
    return this.#authentication.isDone;
  }

  sendEvent(bytes: Buffer): void {
    if (this.#isLeaving) return;
    if (this.#eventBytes > MAX_UNREAD_EVENT_BYTES) {
      this.close();
      this.#deps.log.warn('control', 'Closed the connection of a controller that was not reading its events.');
      return;
    }
    this.#eventBytes += bytes.length + WRITE_OVERHEAD_BYTES;
    if (this.#heldEvents) this.#heldEvents.push(bytes);
    else this.#writeEvent(bytes);
    this.#settleAccount();
  }

  pace(): Promise<void> | undefined {
    return this.#deps.clock.monotonicMs() - this.#turnStartMs < MS_PER_TURN ? undefined : this.#nextTurn();
  }

  oldestDataMs(): number {
    return this.#waitingSinceMs;
  }

  shed(): void {
    this.close();
  }

  close(): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    this.#linger?.cancel();
    this.#socket.destroy();
    this.#settleAccount();
    this.closed.emit();
  }

  get #isLeaving(): boolean {
    return this.#isClosed || this.#linger !== undefined;
  }

  async #serve(): Promise<void> {
    if (this.#isServing) return;
    this.#isServing = true;
    try {
      while (!this.#isLeaving) {
        const command = this.#reader.next(this.isAuthenticated ? MAX_COMMAND_BYTES : MAX_UNAUTHENTICATED_BYTES);
        const bytes: Buffer | null = command ? null : this.#socket.read();
        if (command) await this.#run(command);
        else if (!bytes) break;
        else await this.#take(bytes);
      }
      if (this.#socket.readableEnded) this.#leave();
    } catch (error) {
      this.#leave(this.#explain(error));
    }
    this.#isServing = false;
    this.#settleAccount();
  }

  async #take(bytes: Buffer): Promise<void> {
    this.#reader.add(bytes);
    if (bytes.length >= READ_BYTES_PER_TURN) await this.#nextTurn();
  }

  async #nextTurn(): Promise<void> {
    const { clock } = this.#deps;
    await new Promise<void>((resolve) => clock.soon(resolve));
    this.#turnStartMs = clock.monotonicMs();
  }

  async #run(command: Command): Promise<void> {
    if (command.name === 'QUIT') return this.#leave(formatReply(['closing connection'], 250));
    const events: Buffer[] = [];
    this.#heldEvents = events;
    this.#turnStartMs = this.#deps.clock.monotonicMs();
    const reply = await this.#answer(command);
    this.#heldEvents = undefined;
    if (this.#isClosed) return;
    this.#replyBytes = reply.length;
    this.#settleAccount();
    const written = new Promise((resolve) => this.#socket.write(reply, resolve));
    for (const event of events) this.#writeEvent(event);
    await written;
    this.#replyBytes = 0;
    // Commands sent in one piece must not keep cells waiting.
    await this.#nextTurn();
  }

  /** It throws only if the connection must close. */
  async #answer(command: Command): Promise<Buffer> {
    const { commands } = this.#deps;
    try {
      const early = this.#authentication.answer(command);
      if (command.name === 'AUTHENTICATE') this.authenticated.emit();
      if (early) return formatReply(early, 250);
      const handler = commands[command.name] ?? refuse(510, `Unrecognized command ${quote(command.name)}`);
      return formatReply(await handler(command, this), 250);
    } catch (error) {
      if (!this.isAuthenticated) throw error;
      return this.#explain(error);
    }
  }

  #explain(error: unknown): Buffer {
    const { log } = this.#deps;
    if (!(error instanceof OperatorError)) {
      log.bug("running a controller's command", error);
      return formatReply(['Internal error'], 551);
    }
    const status = error instanceof ControlRefusal ? error.status : 551;
    if (status === 515)
      log.limited('controller refused', 60, 'warn', 'control', 'Refused a controller. ', error.message);
    return formatReply([error.message], status);
  }

  #writeEvent(bytes: Buffer): void {
    const cost = bytes.length + WRITE_OVERHEAD_BYTES;
    this.#socket.write(bytes, () => {
      this.#eventBytes -= cost;
      this.#settleAccount();
    });
  }

  /** Closes once the last words have been sent. */
  #leave(lastWords?: Buffer): void {
    if (this.#isLeaving) return;
    this.#linger = this.#deps.clock.after(LINGER_MS, () => this.close());
    this.#socket.end(lastWords, () => this.close());
  }

  #settleAccount(): void {
    const { account, clock } = this.#deps;
    const held = this.#isClosed ? 0 : this.#eventBytes + this.#replyBytes + this.#reader.heldBytes;
    if (held === 0) this.#waitingSinceMs = Number.POSITIVE_INFINITY;
    else if (this.#charged === 0) this.#waitingSinceMs = clock.monotonicMs();
    account.charge(held - this.#charged);
    this.#charged = held;
  }
}
