import { isUtf8 } from 'node:buffer';
import { toUtf8 } from '../../../shared/bytes/text-file.ts';
import { aboutSetting, badValue, type Setting, STOP_AT_FIRST } from '../../../shared/options/setting.ts';
import { splitTorrc } from '../../../shared/options/syntax.ts';

const REPLACEMENT = '\ufffd';

/** The settings of a file, however its editor saved it: UTF-8 or UTF-16, with any line ends. */
export function decodeTorrc(bytes: Buffer, source: string, attempt = STOP_AT_FIRST): Setting[] {
  const utf8 = toUtf8(bytes, source);
  const text = utf8
    .toString()
    // Files that were joined with `cat` can have a byte-order mark at the start of any line.
    .replace(/^\ufeff+/gm, '')
    .replace(/\r+\n|\r/g, '\n');
  const zero = text.indexOf('\0');
  if (zero >= 0) badValue(`${source} line ${text.slice(0, zero).split('\n').length}: a NUL byte; is this a text file?`);
  const settings = splitTorrc(text, source, attempt);
  // A legacy code page does no harm in comments. In a value, we would have to guess which one it is.
  const garbled = isUtf8(utf8) ? [] : settings.filter(({ name, value }) => (name + value).includes(REPLACEMENT));
  for (const setting of garbled) {
    attempt(() => badValue(aboutSetting(setting, 'this is in a legacy code page; save the file as UTF-8')));
  }
  return settings;
}
