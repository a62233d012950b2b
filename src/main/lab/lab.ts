import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { PortBlocks } from '../testnet/port-blocks.ts';
import { Daemon, type DaemonSpec } from './daemon.ts';

interface Closable {
  close(): unknown;
}

/** Owns a temporary folder, some ports, and whatever is started in it. RAMSON_LAB_KEEP=1 leaves the folder behind. */
export class Lab {
  readonly folder = mkdtempSync(join(tmpdir(), 'ramson-lab-'));
  readonly #ports = new PortBlocks();
  readonly #daemons: Daemon[] = [];
  readonly #owned: Closable[] = [];
  #isClosed = false;

  readonly #abandon = (): void => {
    for (const daemon of this.#daemons) void daemon.stop('SIGKILL');
    this.#removeFolder();
  };

  constructor() {
    process.once('exit', this.#abandon);
  }

  get daemons(): readonly Daemon[] {
    return this.#daemons;
  }

  /** A loopback port that no other lab will hand out while this one is open. */
  freePort(): Promise<number> {
    return this.#ports.take();
  }

  /** Writes its torrc, but does not start it. */
  addDaemon(spec: Omit<DaemonSpec, 'folder'>): Daemon {
    if (this.#isClosed) throw new Error('the lab is closed');
    if (this.#daemons.some(({ name }) => name === spec.name)) throw new Error(`the lab already has a ${spec.name}`);
    const daemon = new Daemon({ ...spec, folder: join(this.folder, spec.name) });
    this.#daemons.push(daemon);
    return daemon;
  }

  /** Closes it along with the lab. */
  own<T extends Closable>(thing: T): T {
    this.#owned.push(thing);
    return thing;
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    const results = await Promise.allSettled([
      ...this.#daemons.map((daemon) => daemon.stop()),
      ...this.#owned.splice(0).map(async (thing) => thing.close()),
    ]);
    this.#ports.close();
    this.#removeFolder();
    process.off('exit', this.#abandon);
    for (const result of results) if (result.status === 'rejected') throw result.reason;
  }

  #removeFolder(): void {
    if (process.env.RAMSON_LAB_KEEP === '1') console.error(`The lab's files are kept in ${this.folder}`);
    else rmSync(this.folder, { recursive: true, force: true, maxRetries: 3 });
  }
}
