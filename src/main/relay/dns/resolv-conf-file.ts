import { readFileSync } from 'node:fs';
import { hostname } from 'node:os';
import { toUtf8 } from '../../../shared/bytes/text-file.ts';
import { codeOf, messageOf, OperatorError } from '../../../shared/errors.ts';
import type { Options } from '../../../shared/options/options.ts';
import { formatEndpoint } from '../../../shared/policy/address.ts';
import { type Live, Signal } from '../../../shared/util/signal.ts';
import { MINUTE_MS } from '../../../shared/util/time.ts';
import type { Clock, Timer } from '../../runtime/clock.ts';
import type { Log } from '../../runtime/log.ts';
import { LOCAL_NAMESERVER, parseResolvConf, type ResolvConf } from './resolv-conf.ts';

const SYSTEM_RESOLV_CONF = '/etc/resolv.conf';

export interface ResolvConfDeps {
  readonly clock: Clock;
  readonly log: Log;
  readonly options: Live<Pick<Options, 'ServerDNSResolvConfFile' | 'ServerDNSAllowBrokenConfig'>>;
}

/** The resolv.conf in force. It is read again each minute, since DHCP may rewrite it. It always names a nameserver. */
export class ResolvConfFile implements Live<ResolvConf> {
  readonly changed = new Signal();
  current: ResolvConf;
  #path: string;
  readonly #deps: ResolvConfDeps;
  readonly #timer: Timer;
  readonly #unsubscribe: () => void;

  constructor(deps: ResolvConfDeps) {
    this.#deps = deps;
    const first = this.#read();
    this.#path = first.path;
    this.current = this.#usable(first, deps.options.current.ServerDNSAllowBrokenConfig);
    this.#unsubscribe = deps.options.changed.on(() => this.#adopt(this.#read()));
    this.#timer = deps.clock.every(MINUTE_MS, () => {
      const file = this.#read();
      // It may be halfway through being rewritten.
      if (file.conf.nameservers.length > 0 && !isSame(file.conf, this.current)) this.#adopt(file);
    });
  }

  close(): void {
    this.#unsubscribe();
    this.#timer.cancel();
  }

  #read(): Reading {
    const path = this.#deps.options.current.ServerDNSResolvConfFile ?? SYSTEM_RESOLV_CONF;
    try {
      return { path, conf: parseResolvConf(toUtf8(readFileSync(path), 'it').toString(), hostname()) };
    } catch (error) {
      return { path, conf: parseResolvConf(''), failure: messageOf(error), isOutOfReach: codeOf(error) !== 'ENOENT' };
    }
  }

  #adopt(file: Reading): void {
    if (file.isOutOfReach && file.path === this.#path) {
      // As when it has been replaced under Sandbox 1. The nameservers that worked are a better guess than the local one.
      this.#deps.log.warn('config', `Could not read "${file.path}" again, so the nameservers stay: ${file.failure}`);
      return;
    }
    const before = this.current;
    this.#path = file.path;
    this.current = this.#usable(file, true);
    if (!isSame(before, this.current)) this.changed.emit();
  }

  #usable({ path, conf, failure }: Reading, mayBeBroken: boolean): ResolvConf {
    const { log } = this.#deps;
    for (const value of conf.unusable) log.warn('config', `Skipping the nameserver "${value}" in "${path}".`);
    if (conf.nameservers.length > 0) return conf;
    const problem = failure
      ? `Could not read your DNS config from "${path}": ${failure}`
      : `"${path}" names no usable nameserver`;
    // A file with no nameserver line is not broken: it means the local one.
    if (!mayBeBroken && (failure || conf.unusable.length > 0)) {
      throw new OperatorError(`${problem}, and ServerDNSAllowBrokenConfig is 0.`);
    }
    log.warn('config', `${problem}. Using ${formatEndpoint(LOCAL_NAMESERVER)} until that is put right.`);
    return { ...conf, nameservers: [LOCAL_NAMESERVER] };
  }
}

interface Reading {
  readonly path: string;
  readonly conf: ResolvConf;
  readonly failure?: string;
  readonly isOutOfReach?: boolean;
}

function isSame(one: ResolvConf, other: ResolvConf): boolean {
  return JSON.stringify(one) === JSON.stringify(other);
}
