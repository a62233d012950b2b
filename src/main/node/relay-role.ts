import { isRelay, type Options } from '../../shared/options/options.ts';
import { type Live, Signal, type Variable } from '../../shared/util/signal.ts';
import type { RelayKeys } from '../relay/keys/relay-keys.ts';
import { startParts } from '../runtime/parts.ts';
import type { StateFile } from '../runtime/state-file.ts';
import type { Core } from './core.ts';
import type { RelayPart } from './relay-part.ts';

interface Deps {
  readonly core: Pick<Core, 'channels' | 'log' | 'options'>;
  readonly state: Pick<StateFile, 'save'>;
  readonly isDormant: Variable<boolean>;
  openKeys(options: Live<Options>): Promise<RelayKeys>;
  createPart(options: Live<Options>, keys: RelayKeys): Promise<RelayPart>;
}

/** The node's relay part, while it has one. A running node becomes a relay with its first ORPort, as tor does. */
export class RelayRole implements Live<RelayPart | undefined> {
  readonly changed = new Signal();
  readonly #deps: Deps;
  #running: { readonly part: RelayPart; close(): Promise<void> } | undefined;
  #change: Promise<unknown> = Promise.resolve();
  #isClosed = false;

  constructor(deps: Deps) {
    this.#deps = deps;
  }

  get current(): RelayPart | undefined {
    return this.#running?.part;
  }

  /** Call it once the ports of `next` are bound, and before it comes into force. If it rejects, nothing has changed. */
  follow(next: Options): Promise<void> {
    if (this.#isClosed || isRelay(next) === (this.#running !== undefined)) return Promise.resolve();
    const change = this.#running ? this.#stop() : this.#start(next);
    this.#change = change.catch(() => {});
    return change;
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    await this.#change;
    await this.#running?.close();
  }

  async #start(next: Options): Promise<void> {
    const { core, openKeys, createPart } = this.#deps;
    this.#running = await startParts(core.log, async (own) => {
      const options = inAdvance(core.options, next);
      return { part: own(await createPart(options, own(await openKeys(options)))) };
    });
    // We opened these as a client, so they must carry nobody else's circuits.
    for (const channel of core.channels.all) {
      if (channel.role.is === 'initiator' && !channel.role.own) channel.isRetired = true;
    }
    this.changed.emit();
  }

  /** Every link closes, since each has shown the relay's identity. */
  async #stop(): Promise<void> {
    const { core, state, isDormant } = this.#deps;
    const running = this.#running;
    this.#running = undefined;
    state.save();
    core.channels.serveAs(undefined);
    core.channels.closeAll();
    this.changed.emit();
    await running?.close();
    if (isDormant.current) isDormant.set(false);
    core.log.notice('general', 'We are no longer a relay.');
  }
}

/** The options as they will be once `next` is in force. */
function inAdvance(options: Live<Options>, next: Options): Live<Options> {
  const before = options.current;
  return {
    get current() {
      return options.current === before ? next : options.current;
    },
    changed: options.changed,
  };
}
