import { createHash } from 'node:crypto';
import { type FileHandle, open } from 'node:fs/promises';
import { toHex } from '../../shared/bytes/encoding.ts';
import { codeOf, messageOf, OperatorError } from '../../shared/errors.ts';
import type { Options } from '../../shared/options/options.ts';
import { isIpv6, unmapIp } from '../../shared/policy/address.ts';
import { type CountryTable, CountryTableBuilder, UNKNOWN_COUNTRY } from '../../shared/policy/country-table.ts';
import type { Family } from '../../shared/policy/rule.ts';
import { type Live, Signal } from '../../shared/util/signal.ts';
import type { Log } from './log.ts';

const PIECE_BYTES = 64 * 1024;

interface Database {
  readonly table: CountryTable;
  readonly digest: string;
}

/** Tor's GeoIP files. They are read only once something asks for them, and in pieces small enough to pause nothing. */
export class GeoIp {
  /** A file has been read. */
  readonly changed = new Signal();
  readonly #log: Log;
  readonly #options: Live<Pick<Options, 'GeoIPFile' | 'GeoIPv6File'>>;
  readonly #databases = new Map<Family, Database>();
  readonly #loads = new Map<Family, { path: string | undefined; done: Promise<void> }>();
  #readsLeft = 0;
  #closed = false;
  readonly #unsubscribe: () => void;

  constructor(deps: { log: Log; options: Live<Pick<Options, 'GeoIPFile' | 'GeoIPv6File'>> }) {
    this.#log = deps.log;
    this.#options = deps.options;
    this.#unsubscribe = deps.options.changed.on(() => {
      if (this.#loads.size > 0) void this.load();
    });
  }

  get isLoading(): boolean {
    return this.#readsLeft > 0;
  }

  /** Reads whichever file has not been read yet. Never rejects. */
  async load(): Promise<void> {
    const { GeoIPFile, GeoIPv6File } = this.#options.current;
    await Promise.all([this.#loadOnce(4, GeoIPFile), this.#loadOnce(6, GeoIPv6File)]);
  }

  /** A lower-case country code, or `??`. */
  country(ip: string): string {
    const address = unmapIp(ip);
    return this.#databases.get(isIpv6(address) ? 6 : 4)?.table.find(address) ?? UNKNOWN_COUNTRY;
  }

  /** The file's SHA-1 in hex. Undefined if it is not loaded. */
  digest(family: Family): string | undefined {
    return this.#databases.get(family)?.digest;
  }

  close(): void {
    this.#unsubscribe();
    this.#closed = true;
  }

  #loadOnce(family: Family, path: string | undefined): Promise<void> {
    const earlier = this.#loads.get(family);
    if (earlier && earlier.path === path) return earlier.done;
    this.#readsLeft++;
    const done = (earlier?.done ?? Promise.resolve())
      .then(() => (path ? this.#read(family, path) : undefined))
      .catch((error) => void this.#log.bug('loading GeoIP data', error))
      .then((database) => {
        this.#readsLeft--;
        if (database) this.#databases.set(family, database);
        else this.#databases.delete(family);
        this.changed.emit();
      })
      .catch((error) => this.#log.bug('loading GeoIP data', error));
    this.#loads.set(family, { path, done });
    return done;
  }

  async #read(family: Family, path: string): Promise<Database | undefined> {
    let file: FileHandle | undefined;
    try {
      file = await open(path);
      const builder = new CountryTableBuilder(family, (await file.stat()).size);
      const digest = await this.#feed(file, builder);
      if (this.#closed) return undefined;
      if (builder.badLines > 0) {
        this.#log.warn('general', `Skipped ${builder.badLines} malformed or unsorted lines of GEOIP file ${path}.`);
      }
      return { table: builder.finish(), digest };
    } catch (error) {
      const text = `Failed to open GEOIP file ${path}: ${messageOf(error)}. Countries will be unknown.`;
      this.#log.write(codeOf(error) === 'ENOENT' ? 'notice' : 'warn', 'general', [text]);
      return undefined;
    } finally {
      await file?.close();
    }
  }

  /** Returns the file's digest. */
  async #feed(file: FileHandle, builder: CountryTableBuilder): Promise<string> {
    const hash = createHash('sha1');
    const buffer = Buffer.alloc(PIECE_BYTES);
    let held = 0;
    while (!this.#closed) {
      const { bytesRead } = await file.read(buffer, held, PIECE_BYTES - held);
      if (bytesRead === 0) break;
      const filled = held + bytesRead;
      hash.update(buffer.subarray(held, filled));
      held = buffer.copy(buffer, 0, builder.add(buffer.subarray(0, filled)), filled);
      if (held === PIECE_BYTES) throw new OperatorError('it is not a list of address ranges');
    }
    builder.add(buffer.subarray(0, held + buffer.write('\n', held)));
    return toHex(hash.digest());
  }
}
