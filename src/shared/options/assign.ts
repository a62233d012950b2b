import { closestKeyword, findKeyword, type Keyword } from './names.ts';
import { OPTION_ROWS, type OptionName, type Settings } from './options.ts';
import { aboutSetting, badValue, type Setting, STOP_AT_FIRST, type Warn } from './setting.ts';

const LONGEST_NAME_SHOWN = 80;
/** An address, all or part of a fingerprint, or base64 from a certificate. No option's name looks like these. */
const PIECE_OF_BRIDGE = /[.[\]+/]|^\$?[\da-f]{4,}$|[\da-f]{16}|(?:\d[a-z]+){2}\d|^(?=.*\d)[a-z\d]{50}/i;

/** Lays one source (the defaults file, the torrc, the command line) over those before it. */
export function assign(below: Settings, layer: readonly Setting[], warn: Warn, attempt = STOP_AT_FIRST): Settings {
  const settings = new Map(below);
  const lists = new Map<OptionName, Setting[]>();
  for (const written of layer) {
    const keyword = attempt(() => keywordOf(written, warn));
    if (!keyword) continue;
    const { option, name, row } = keyword;
    const setting = { ...written, name };
    const { repeats } = OPTION_ROWS[option].kind;
    if (setting.value === '' && repeats && setting.prefix !== '/') {
      warn(aboutSetting(setting, 'skipping this line, which has no value'));
      continue;
    }
    if (setting.value !== '' && !row.kind.repeats && !attempt(() => [row.kind.read([setting], warn)])) continue;
    const earlier = lists.get(option);
    if (!repeats && earlier?.length && setting.value !== '') {
      warn(aboutSetting(setting, `given more than once; this replaces ${earlier[0]?.where}`));
    }
    const inherited = setting.prefix === '+' ? [...(below.get(option) ?? [])] : [];
    const list = repeats && setting.value !== '' ? (earlier ?? inherited) : [];
    if (setting.value !== '') list.push(setting);
    lists.set(option, list);
    settings.set(option, list);
  }
  return settings;
}

function keywordOf(setting: Setting, warn: Warn): Keyword | undefined {
  const keyword = findKeyword(setting.name);
  if (keyword === undefined) {
    badValue(`${setting.where}: Unknown option${quoted(setting.name)}.${hintFor(setting)}`);
  }
  if (keyword === 'obsolete') {
    warn(aboutSetting(setting, 'skipping this obsolete option'));
    return undefined;
  }
  if (keyword.name.toLowerCase() !== setting.name.toLowerCase()) {
    warn(aboutSetting(setting, `read as ${keyword.name}; please write that instead`));
  }
  return keyword;
}

/** A secret must not reach the log for want of a space before it, nor a bridge because its line was wrapped. */
function quoted(name: string): string {
  const shown = name.replace(/([=:]).+/s, '$1...').slice(0, LONGEST_NAME_SHOWN);
  return PIECE_OF_BRIDGE.test(shown.replace(/[=:].*/s, '')) ? '' : ` '${shown}'`;
}

function hintFor({ name, value }: Setting): string {
  const stray = /[^ -~]/u.exec(name)?.[0].codePointAt(0);
  if (stray !== undefined) return ` It holds the character U+${stray.toString(16).toUpperCase().padStart(4, '0')}.`;
  if (/^\$?[0-9a-f]{40}\b/i.test(name)) return ' To continue a list from the line above, end that line with \\.';
  // Bridges are handed out without the word before them.
  if (/^(?:(?:obfs4|webtunnel|snowflake|meek_lite) )?(?:[\d.]{7,15}|\[[\da-f:]+\]):\d+\b/i.test(`${name} ${value}`))
    return ' If this is a bridge, start the line with Bridge.';
  const [before = ''] = name.split(/[=:]/, 1);
  if (before !== name && findKeyword(before)) return ' Put a space between the name and the value.';
  const closest = closestKeyword(name);
  return closest ? ` Did you mean ${closest}?` : '';
}
