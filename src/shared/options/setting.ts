import { OperatorError } from '../errors.ts';

/** One line of configuration, from a file, the command line or a controller. */
export interface Setting {
  readonly name: string;
  readonly value: string;
  /** Such as `/etc/tor/torrc line 12`. */
  readonly where: string;
  /** `+Name` adds to the list of an earlier layer, and `/Name` empties it. */
  readonly prefix?: '+' | '/';
  /** The value with an address in place of its host name. It takes effect, while `value` is shown and saved. */
  readonly resolved?: string;
}

export type Warn = (message: string) => void;

/** Runs a step that may object to the configuration. One that gathers the objections gives undefined, and reading goes on. */
export type Attempt = <T>(step: () => T) => T | undefined;

export const STOP_AT_FIRST: Attempt = (step) => step();

export function aboutSetting({ where, name }: Setting, message: string): string {
  return `${where}: ${name}: ${message}`;
}

/** Runs `parse` on the value, and makes its complaints name the file, line and option. */
export function parseSetting<T>(setting: Setting, parse: (text: string, warn: Warn) => T, warn: Warn = () => {}): T {
  try {
    return parse(setting.resolved ?? setting.value, (message) => warn(aboutSetting(setting, message)));
  } catch (error) {
    throw error instanceof OperatorError ? new OperatorError(aboutSetting(setting, error.message)) : error;
  }
}

export function badValue(message: string): never {
  throw new OperatorError(message);
}

export function wordsOf(text: string): string[] {
  return text.split(/[ \t\r\n]+/).filter(Boolean);
}

/** Only ASCII white space, as tor does: a no-break space is part of the value, and is then complained of. */
export function trimSpace(text: string): string {
  let start = 0;
  let end = text.length;
  while (start < end && isSpace(text.charAt(start))) start++;
  while (end > start && isSpace(text.charAt(end - 1))) end--;
  return text.slice(start, end);
}

export function isSpace(char: string): boolean {
  return char === ' ' || (char >= '\t' && char <= '\r');
}

export function splitCommas(text: string): string[] {
  return text.split(',').map(trimSpace).filter(Boolean);
}
