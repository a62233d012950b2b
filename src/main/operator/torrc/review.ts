import type { OptionName, Options, Settings } from '../../../shared/options/options.ts';
import { badValue, parseSetting } from '../../../shared/options/setting.ts';

export interface Remark {
  readonly severity: 'notice' | 'warn';
  readonly message: string;
}

/** What a check looks at, and its ways of objecting. Each message is given the file and line of the option. */
export class Review {
  readonly options: Options;
  readonly settings: Settings;
  readonly #remarks: Remark[];

  constructor(options: Options, settings: Settings, remarks: Remark[]) {
    this.options = options;
    this.settings = settings;
    this.#remarks = remarks;
  }

  rejectIf(isWrong: unknown, name: OptionName, message: string): void {
    if (isWrong) badValue(this.#about(name, message));
  }

  warnIf(isDoubtful: unknown, name: OptionName, message: string): void {
    if (isDoubtful) this.remark('warn', this.#about(name, message));
  }

  remark(severity: Remark['severity'], message: string): void {
    this.#remarks.push({ severity, message });
  }

  /** `parse` objects to a line by throwing an OperatorError. */
  eachLine(name: OptionName, parse: (value: string) => unknown): void {
    for (const setting of this.settings.get(name) ?? []) parseSetting(setting, parse);
  }

  #about(name: OptionName, message: string): string {
    const where = this.settings.get(name)?.[0]?.where;
    return `${where ? `${where}: ` : ''}${name}: ${message}`;
  }
}
