import { fork } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import type { FullTarget } from '../load/identities.ts';

const PROGRAM = fileURLToPath(new URL('../../../../dist/main/lab/stress/bystander-process.js', import.meta.url));

export interface Service {
  readonly newClients: {
    readonly tried: number;
    readonly served: number;
    readonly slowestSeconds: number;
    /** Why the first that was not served was not. */
    readonly failure?: string;
  };
  readonly quiet: {
    readonly longestSeconds: number;
    readonly medianSeconds: number;
    /** Its stream did not last. */
    readonly failure?: string;
    /** The longest that the bystander itself was held up, which tells a busy host from a slow relay. */
    readonly ownPauseSeconds: number;
  };
}

export type Order =
  | {
      readonly is: 'begin';
      readonly relay: Omit<FullTarget, 'protocols'>;
      readonly protocols: string | undefined;
      readonly pingGapMs: number;
    }
  | { readonly is: 'finish' };

/**
 * The modest users of a relay under load: one with a quiet circuit, and new ones who keep arriving. They have a process
 * of their own, so that the work of making the load is not in their waits.
 */
export class Bystander {
  readonly #child = fork(PROGRAM, { execArgv: [], serialization: 'advanced' }).on('error', () => {});
  readonly ready = this.#reply();

  /** Resolves once the quiet circuit is open and a first new client has been served. */
  async begin({ protocols: _, ...relay }: FullTarget, pingGapMs: number, protocols?: string): Promise<void> {
    await this.#ask({ is: 'begin', relay, protocols, pingGapMs });
  }

  /** A few last clients try. Call it while the load is at its peak. */
  finish(): Promise<Service> {
    return this.#ask({ is: 'finish' }) as Promise<Service>;
  }

  close(): void {
    this.#child.kill();
  }

  #ask(order: Order): Promise<unknown> {
    this.#child.send(order);
    return this.#reply();
  }

  #reply(): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const ended = (): void => reject(new Error("the bystander's process ended"));
      if (!this.#child.connected) ended();
      this.#child.once('exit', ended).once('message', (reply) => {
        this.#child.off('exit', ended);
        if (typeof reply === 'string') reject(new Error(`a bystander failed before there was any load: ${reply}`));
        else resolve(reply);
      });
    });
  }
}
