import { existsSync, mkdirSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { codeOf, messageOf, OperatorError } from '../../shared/errors.ts';
import { loadNative } from '../../shared/native/load.ts';
import { lockDirectory } from '../runtime/data-directory.ts';
import { readIfPresent, replaceFileSync } from '../runtime/files.ts';
import { isSize, OptionError, type Size } from './options.ts';
import { LOOPBACK } from './torrc.ts';

const LAYOUT_FILE = 'ramson-testnet.json';
/** A start that was killed at once leaves the first two, and a new file system has the third. */
const NO_CONTENT = ['lock', `${LAYOUT_FILE}.tmp`, 'lost+found'];
/** The discard port: a query is refused at once, and no name leaves the machine. */
const NO_RESOLVER = `nameserver ${LOOPBACK}:9\n`;
const CONSENSUS_FILES = ['cached-consensus', 'cached-microdesc-consensus', 'diff-cache'];

/** What a later start takes over, besides the keys. */
export interface Layout extends Size {
  /** By node and use, as in `relay1.or`. */
  readonly ports: Readonly<Record<string, number>>;
}

/** Looks, and changes nothing. Undefined for a new or empty folder; one that holds something else is refused. */
export function readLayout(chosen: string): Layout | undefined {
  return usingFolder(() => {
    const names = existsSync(chosen) ? readdirSync(chosen).filter((name) => !NO_CONTENT.includes(name)) : [];
    if (names.length === 0) return undefined;
    if (names.includes(LAYOUT_FILE)) return parseLayout(join(chosen, LAYOUT_FILE));
    if (!names.includes('authority') || readIfPresent(join(chosen, 'resolv.conf'))?.toString() !== NO_RESOLVER) {
      throw new Error(`${chosen} is not empty, and holds no test network`);
    }
    // The first release wrote no layout.
    const count = (pattern: RegExp): number => names.filter((name) => pattern.test(name)).length;
    const layout = { relays: count(/^(relay|exit)\d+$/), exits: count(/^exit\d+$/), ports: {} };
    return isSize(layout) ? layout : undefined;
  });
}

/** The folder of one network, which no other may use until it is closed. */
export class Folder {
  readonly path: string;
  /** A resolv.conf that leads nowhere. */
  readonly noResolver: string;
  readonly close: () => void;

  /** A temporary one is removed when it is closed. */
  static open(chosen: string | undefined): Folder {
    return usingFolder(() => {
      if (chosen === undefined) {
        const path = mkdtempSync(join(tmpdir(), 'ramson-testnet-'));
        return new Folder(path, () => rmSync(path, { recursive: true, force: true, maxRetries: 3 }));
      }
      mkdirSync(chosen, { recursive: true, mode: 0o700 });
      // The first release locked only its nodes' folders.
      if (existsSync(join(chosen, 'authority'))) lock(join(chosen, 'authority'), chosen).close();
      return new Folder(resolve(chosen), lock(chosen, chosen).close);
    });
  }

  private constructor(path: string, close: () => void) {
    this.path = path;
    this.noResolver = join(path, 'resolv.conf');
    this.close = close;
  }

  /** Before anything else is written, so that the folder is known for ours however the start ends. */
  begin(layout: Layout): void {
    usingFolder(() => {
      replaceFileSync(join(this.path, LAYOUT_FILE), `${JSON.stringify(layout, undefined, 2)}\n`);
      writeFileSync(this.noResolver, NO_RESOLVER);
    });
  }

  /** Writes a node's torrc, and removes its consensus, which may list relays and ports that are gone. */
  prepareNode(name: string, torrc: string): void {
    usingFolder(() => {
      mkdirSync(join(this.path, name), { recursive: true, mode: 0o700 });
      for (const file of CONSENSUS_FILES) rmSync(join(this.path, name, file), { recursive: true, force: true });
      writeFileSync(this.filesOf(name).torrc, torrc);
    });
  }

  filesOf(name: string) {
    const dataDirectory = join(this.path, name);
    return { dataDirectory, torrc: join(dataDirectory, 'torrc'), log: `${dataDirectory}.log` };
  }
}

function lock(path: string, folder: string): { close(): void } {
  const held = lockDirectory(path, loadNative().system);
  if (!held) throw new OperatorError(`another test network is running in ${folder}`);
  return held;
}

function parseLayout(path: string): Layout {
  try {
    const layout = JSON.parse(readIfPresent(path)?.toString() ?? '');
    if (isSize(layout) && Object.values(layout.ports).every(Number.isInteger)) return layout;
  } catch (error) {
    if (codeOf(error)) throw error;
  }
  throw new Error(`${path} is damaged. Remove it: the keys are in other files`);
}

function usingFolder<T>(action: () => T): T {
  try {
    return action();
  } catch (error) {
    const cause = codeOf(error) === 'ENOTDIR' ? `a file is in the way (${messageOf(error)})` : messageOf(error);
    throw new OptionError('directory', `The test network has no folder to work in: ${cause}.`);
  }
}
