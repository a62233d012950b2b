import { existsSync } from 'node:fs';
import { settle } from '../../../shared/options/adjust.ts';
import { assign } from '../../../shared/options/assign.ts';
import type { Options, Settings } from '../../../shared/options/options.ts';
import { type Attempt, type Setting, STOP_AT_FIRST, type Warn } from '../../../shared/options/setting.ts';
import { checkOptions } from './check.ts';
import { type LookUp, withAddresses } from './host-names.ts';
import { type Layer, readLayer, readTorrcBytes } from './read-files.ts';
import { type Remark, Review } from './review.ts';

/** A file, or text that can be read only once, such as standard input. */
export type Source =
  | { readonly path: string; readonly mayBeMissing?: boolean }
  | { readonly path?: undefined; readonly name: string; readonly bytes: Buffer };

/** Each of these overrides those before it. */
export interface Sources {
  readonly defaults?: Source | undefined;
  readonly torrc: Source;
  readonly commandLine?: readonly Setting[];
}

/** A configuration that has passed every check. */
export interface Loaded {
  readonly options: Options;
  /** As they were written. */
  readonly given: Settings;
  /** With what follows from them filled in. */
  readonly settings: Settings;
  /** Those of the defaults file alone. */
  readonly baseline: Settings;
  readonly hasInclude: boolean;
  /** The files and folders that it was read from. */
  readonly paths: readonly string[];
}

/** `remarks` is added to as it goes, so that it is of use when this throws. */
export async function loadSources(sources: Sources, remarks: Remark[], lookUp?: LookUp): Promise<Loaded> {
  const read = readSources(sources, remarks);
  return evaluate({ ...read, given: await withAddresses(read.given, STOP_AT_FIRST, lookUp) }, remarks);
}

/** Lays the sources over one another. `written` is every line of them all. */
export function readSources(sources: Sources, remarks: Remark[], attempt = STOP_AT_FIRST) {
  const lay = (below: Settings, layer: readonly Setting[]) => assign(below, layer, warningsInto(remarks), attempt);
  const { commandLine = [] } = sources;
  const defaults = read(sources.defaults, remarks, attempt);
  const baseline = lay(new Map(), defaults.settings);
  const { settings, hasInclude, paths } = read(sources.torrc, remarks, attempt);
  const given = lay(lay(baseline, settings), commandLine);
  const written = [...defaults.settings, ...settings, ...commandLine];
  return { given, baseline, hasInclude, written, paths: [...defaults.paths, ...paths] };
}

export function evaluate(read: Omit<Loaded, 'options' | 'settings'>, remarks: Remark[]): Loaded {
  const { given, baseline, hasInclude, paths } = read;
  const { options, settings } = settle(given, warningsInto(remarks));
  checkOptions(new Review(options, settings, remarks));
  return { options, given, settings, baseline, hasInclude, paths };
}

export function warningsInto(remarks: Remark[]): Warn {
  return (message) => remarks.push({ severity: 'warn', message });
}

function read(source: Source | undefined, remarks: Remark[], attempt: Attempt): Layer {
  if (source && source.path === undefined) return readLayer(source.bytes, source.name, attempt);
  if (!source || (source.mayBeMissing && !existsSync(source.path))) {
    const message = `Configuration file "${source?.path}" not present, using defaults.`;
    if (source) remarks.push({ severity: 'notice', message });
    return { settings: [], hasInclude: false, paths: [] };
  }
  const bytes = readTorrcBytes(source.path);
  remarks.push({ severity: 'notice', message: `Read configuration file "${source.path}".` });
  const layer = readLayer(bytes, source.path, attempt);
  return { ...layer, paths: [source.path, ...layer.paths] };
}
