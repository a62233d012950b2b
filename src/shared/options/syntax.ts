import { readQuoted } from './quoting.ts';
import { badValue, isSpace, parseSetting, type Setting, STOP_AT_FIRST, trimSpace } from './setting.ts';

/** Splits torrc text, with LF line ends, into settings. `%include` comes back as a setting of that name. */
export function splitTorrc(text: string, source: string, attempt = STOP_AT_FIRST): Setting[] {
  const settings: Setting[] = [];
  let line = 1;
  let counted = 0;
  for (let at = skipBlank(text, 0); at < text.length; at = skipBlank(text, at)) {
    for (; counted < at; counted++) if (text[counted] === '\n') line++;
    const nameStart = at;
    while (at < text.length && !isSpace(text.charAt(at)) && text[at] !== '#' && !text.startsWith('\\\n', at)) at++;
    const heading = toSetting(text.slice(nameStart, at), '', `${source} line ${line}`);
    at = skipSpaces(text, at);
    const read = attempt(() => parseSetting(heading, () => (text[at] === '"' ? quotedValue : plainValue)(text, at)));
    if (read) settings.push(heading.prefix === '/' ? heading : { ...heading, value: read.value });
    at = read?.end ?? endOfLine(text, at);
  }
  return settings;
}

/** Takes a `+` or `/` off the name. */
export function toSetting(name: string, value: string, where: string): Setting {
  const prefix = name.charAt(0);
  if (prefix !== '+' && prefix !== '/') return { name, value, where };
  return { name: name.slice(1), value: prefix === '/' ? '' : value, where, prefix };
}

function quotedValue(text: string, start: number): { value: string; end: number } {
  const { value, end } = readQuoted(text, start);
  const rest = trimSpace(text.slice(end, endOfLine(text, end)));
  if (rest !== '' && !rest.startsWith('#')) badValue('text follows the closing quotation mark');
  return { value, end };
}

/** Once a value has been continued with a backslash, a comment continues it too. */
function plainValue(text: string, start: number): { value: string; end: number } {
  let isContinued = false;
  for (let at = start; ; ) {
    const lineEnd = endOfLine(text, at);
    const comment = text.slice(at, lineEnd).indexOf('#');
    if (comment >= 0 && !isContinued) return { value: trimSpace(text.slice(start, at + comment)), end: lineEnd };
    isContinued = lineEnd < text.length && (comment >= 0 || (lineEnd > at && text[lineEnd - 1] === '\\'));
    if (!isContinued) {
      return { value: trimSpace(text.slice(start, lineEnd)).replace(/#[^\n]*\n?|\\\n/g, ''), end: lineEnd };
    }
    at = lineEnd + 1;
  }
}

function skipSpaces(text: string, start: number): number {
  let at = start;
  while (text[at] === ' ' || text[at] === '\t') at++;
  return at;
}

function skipBlank(text: string, start: number): number {
  let at = start;
  while (isSpace(text.charAt(at)) || text[at] === '#') at = text[at] === '#' ? endOfLine(text, at) : at + 1;
  return at;
}

function endOfLine(text: string, from: number): number {
  const end = text.indexOf('\n', from);
  return end < 0 ? text.length : end;
}
