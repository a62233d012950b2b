import type { OptionName, Options, Settings } from '../../../shared/options/options.ts';
import {
  type Attempt,
  aboutSetting,
  badValue,
  parseSetting,
  type Setting,
  STOP_AT_FIRST,
} from '../../../shared/options/setting.ts';

export interface Remark {
  readonly severity: 'notice' | 'warn';
  readonly message: string;
}

/** What a check looks at, and its ways of objecting. Each message is given the file and line of the option. */
export class Review {
  readonly options: Options;
  readonly settings: Settings;
  /** Those that could not be parsed, if the review goes on after an objection. */
  readonly badLines = new Set<Setting>();
  readonly #remarks: Remark[];
  readonly #attempt: Attempt;

  constructor(options: Options, settings: Settings, remarks: Remark[], attempt = STOP_AT_FIRST) {
    this.options = options;
    this.settings = settings;
    this.#remarks = remarks;
    this.#attempt = attempt;
  }

  rejectIf(isWrong: unknown, name: OptionName, message: string): void {
    if (isWrong) this.#attempt(() => badValue(this.#about(name, message)));
  }

  rejectLine(setting: Setting, message: string): void {
    this.#attempt(() => badValue(aboutSetting(setting, message)));
  }

  warnIf(isDoubtful: unknown, name: OptionName, message: string): void {
    if (isDoubtful) this.remark('warn', this.#about(name, message));
  }

  remark(severity: Remark['severity'], message: string): void {
    this.#remarks.push({ severity, message });
  }

  /** `parse` objects to a line by throwing an OperatorError. */
  eachLine<T>(name: OptionName, parse: (value: string) => T): T[] {
    return (this.settings.get(name) ?? []).flatMap((setting) => {
      const parsed = this.#attempt(() => [parseSetting(setting, parse)]);
      if (!parsed) this.badLines.add(setting);
      return parsed ?? [];
    });
  }

  #about(name: OptionName, message: string): string {
    const where = this.settings.get(name)?.[0]?.where;
    return `${where ? `${where}: ` : ''}${name}: ${message}`;
  }
}
