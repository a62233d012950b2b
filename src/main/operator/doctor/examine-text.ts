import { aboutSetting, type Setting } from '../../../shared/options/setting.ts';
import { type Finding, finding } from './finding.ts';

/** Controls, characters without width, and every space but the plain one and the tab. */
const INVISIBLE = /(?![ \t])[\p{Cc}\p{Cf}\p{Z}\p{Default_Ignorable_Code_Point}\u2800]/gu;
/** These have their own invisible joiners. */
const EMOJI = /\p{Extended_Pictographic}(?:\p{Emoji_Modifier}|\ufe0f)?(?:\u200d(?=\p{Extended_Pictographic}))?/gu;

/** Finds what comes along when a line is pasted from a web page. */
export function examineText(written: readonly Setting[]): Finding[] {
  return written.flatMap((setting) => {
    const found = new Set(setting.value.replace(EMOJI, '').match(INVISIBLE));
    if (found.size === 0) return [];
    const codes = [...found].map((char) => `U+${char.codePointAt(0)?.toString(16).toUpperCase().padStart(4, '0')}`);
    const message = `the value holds an invisible character (${codes.join(', ')}); type it again`;
    return finding('warning', aboutSetting(setting, message));
  });
}
