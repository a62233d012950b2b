import { randomBytes } from 'node:crypto';
import { chmodSync, rmSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { messageOf, OperatorError } from '../../../shared/errors.ts';
import type { Options } from '../../../shared/options/options.ts';
import { formatEndpoint } from '../../../shared/policy/address.ts';
import type { Live } from '../../../shared/util/signal.ts';
import { expandHome } from '../../runtime/data-directory.ts';
import { replaceFileSync } from '../../runtime/files.ts';
import type { Listeners } from '../../runtime/listeners.ts';
import type { Log } from '../../runtime/log.ts';

export const COOKIE_BYTES = 32;

type CookieOption = 'CookieAuthentication' | 'CookieAuthFile' | 'CookieAuthFileGroupReadable';

interface Deps {
  readonly options: Live<Pick<Options, CookieOption | 'ControlPortWriteToFile' | 'ControlPortFileGroupReadable'>>;
  readonly listeners: Pick<Listeners, 'bound'>;
  readonly dataDirectory: string;
  readonly log: Log;
}

/** The files by which controllers find the port and prove themselves. They last as long as the process. */
export class ControlFiles {
  readonly cookie = randomBytes(COOKIE_BYTES);
  readonly #deps: Deps;
  readonly #unsubscribe: () => void;
  /** RunAsDaemon leaves it. */
  readonly #startDirectory = process.cwd();
  /** By path: its mode and content. */
  readonly #written = new Map<string, string>();

  /** Throws an OperatorError if a file cannot be written. */
  constructor(deps: Deps) {
    this.#deps = deps;
    this.#update();
    this.#unsubscribe = deps.options.changed.on(() => this.#orWarn(() => this.#update()));
  }

  get cookiePath(): string {
    const { options, dataDirectory } = this.#deps;
    return this.#absolute(options.current.CookieAuthFile ?? join(dataDirectory, 'control_auth_cookie'));
  }

  close(): void {
    this.#unsubscribe();
    for (const path of this.#written.keys()) this.#orWarn(() => rmSync(path, { force: true }));
  }

  #update(): void {
    const { listeners, options } = this.#deps;
    const { CookieAuthentication, CookieAuthFileGroupReadable, ControlPortWriteToFile, ControlPortFileGroupReadable } =
      options.current;
    if (CookieAuthentication) this.#write(this.cookiePath, this.cookie, CookieAuthFileGroupReadable);
    if (!ControlPortWriteToFile) return;
    const lines = listeners
      .bound('control')
      .map(({ path, host = '', port = 0 }) =>
        path ? `UNIX_PORT=${path}\n` : `PORT=${formatEndpoint({ host, port })}\n`,
      );
    this.#write(this.#absolute(ControlPortWriteToFile), Buffer.from(lines.join('')), ControlPortFileGroupReadable);
  }

  #write(path: string, content: Buffer, isGroupReadable: boolean): void {
    const edition = `${isGroupReadable} ${content.toString('hex')}`;
    if (this.#written.get(path) === edition) return;
    try {
      replaceFileSync(path, content);
      // Apart from the writing, so that the umask has no say.
      if (isGroupReadable) chmodSync(path, 0o640);
    } catch (error) {
      throw new OperatorError(`Cannot write ${path} for the control port: ${messageOf(error)}`);
    }
    this.#written.set(path, edition);
  }

  #absolute(path: string): string {
    return resolve(this.#startDirectory, expandHome(path));
  }

  #orWarn(action: () => void): void {
    try {
      action();
    } catch (error) {
      this.#deps.log.warn('control', messageOf(error));
    }
  }
}
