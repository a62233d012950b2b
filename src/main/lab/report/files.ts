import { accessSync, constants, lstatSync, mkdirSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { messageOf, OperatorError } from '../../../shared/errors.ts';

const KINDS = ['json', 'svg', 'html'] as const;

/** The newest run is always NAME.json, NAME.svg and NAME.html. An earlier one is renamed, to NAME.1.json and so on. */
export class ResultFiles {
  readonly #folder: string;
  readonly #name: string;
  readonly #tell: (line: string) => void;
  /** Tells our own last JSON from that of another run, which may even be going on now. */
  #written: string | undefined;

  /** Makes the folder at once, so that a bad one shows before the work. */
  constructor(folder: string, name: string, tell: (line: string) => void) {
    this.#folder = folder;
    this.#name = name;
    this.#tell = tell;
    try {
      mkdirSync(folder, { recursive: true });
      accessSync(folder, constants.W_OK);
    } catch (error) {
      throw new OperatorError(`Cannot make the folder for the results: ${messageOf(error)}`);
    }
  }

  write(contents: Readonly<Record<(typeof KINDS)[number], string>>): void {
    try {
      if (!this.#written || this.#written !== this.#stamp('json')) this.#setAside();
      for (const kind of KINDS) {
        const temporary = this.#path(`${kind}.${process.pid}.tmp`);
        writeFileSync(temporary, contents[kind]);
        renameSync(temporary, this.#path(kind));
      }
      this.#written = this.#stamp('json');
    } catch (error) {
      throw new OperatorError(`Cannot write the results: ${messageOf(error)}`);
    }
  }

  #setAside(): void {
    const present = KINDS.filter((kind) => this.#stamp(kind));
    if (present.length === 0) return;
    let number = 1;
    while (KINDS.some((kind) => this.#stamp(`${number}.${kind}`))) number++;
    for (const kind of present) renameSync(this.#path(kind), this.#path(`${number}.${kind}`));
    this.#tell(`An earlier run's files are now ${present.map((kind) => this.#path(`${number}.${kind}`)).join(', ')}.`);
  }

  /** Undefined if there is no such file. */
  #stamp(ending: string): string | undefined {
    const found = lstatSync(this.#path(ending), { throwIfNoEntry: false });
    return found && `${found.ino} ${found.mtimeMs}`;
  }

  #path(ending: string): string {
    return join(this.#folder, `${this.#name}.${ending}`);
  }
}
