import type { OptionName, Settings } from '../../../shared/options/options.ts';
import { defaultSettings, isTestingNetwork, OPTION_NAMES, OPTION_ROWS } from '../../../shared/options/options.ts';
import { quoteIfNeeded } from '../../../shared/options/quoting.ts';

/** An option as tor writes it back, such as a size in plain bytes. */
interface ShownLine {
  readonly name: string;
  readonly value: string;
}

/** tor sorts its ports and services under names of their own. */
const sortKey = (name: OptionName): string =>
  (OPTION_ROWS[name].kind.type === 'Dependent' ? `${name}Lines` : name).toLowerCase();
const DUMP_ORDER = [...OPTION_NAMES].sort((a, b) => (sortKey(a) < sortKey(b) ? -1 : 1));

export function showOption(settings: Settings, name: OptionName, isTesting = isTestingNetwork(settings)): ShownLine[] {
  const { kind } = OPTION_ROWS[name];
  const lines = settings.get(name) ?? defaultSettings(name, isTesting);
  if (kind.repeats && !kind.joins) return lines.map((line) => ({ name: line.name, value: line.value }));
  const value = kind.show(kind.joins ? lines.map((line) => line.value).join() : lines[0]?.value);
  return value === undefined ? [] : [{ name, value }];
}

/** Both are taken with the defaults of the network that `settings` is for. */
export function differingOptions(settings: Settings, baseline: Settings): OptionName[] {
  const isTesting = isTestingNetwork(settings);
  const shown = (from: Settings, name: OptionName): string => JSON.stringify(showOption(from, name, isTesting));
  const isGiven = (name: OptionName): boolean => settings.has(name) || baseline.has(name);
  return DUMP_ORDER.filter((name) => isGiven(name) && shown(settings, name) !== shown(baseline, name));
}

/** Torrc text for every option, or with a baseline for those that differ from it. Names in `__` are never saved. */
export function dumpSettings(settings: Settings, baseline?: Settings): string {
  return (baseline ? differingOptions(settings, baseline) : DUMP_ORDER)
    .flatMap((name) => showOption(settings, name))
    .filter(({ name }) => !name.startsWith('__'))
    .map(({ name, value }) => (value === '' ? `${name}\n` : `${name} ${quoteIfNeeded(value)}\n`))
    .join('');
}
