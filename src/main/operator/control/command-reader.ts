import { type Command, refuse } from './syntax.ts';

/** Splits a controller's bytes into commands. */
export class CommandReader {
  #unread = '';
  /** How much of `#unread` is known to hold no line end. */
  #searched = 0;
  /** A command that started with `+`, whose data has not yet ended. */
  #open: { line: string; body: string } | undefined;

  get heldBytes(): number {
    return this.#unread.length + this.#openBytes;
  }

  add(bytes: Buffer): void {
    this.#unread += bytes.toString('latin1');
  }

  /** Undefined until a whole command has come. Throws a ControlRefusal if the next one is longer than `maxBytes`. */
  next(maxBytes: number): Command | undefined {
    for (;;) {
      const end = this.#unread.indexOf('\n', this.#searched);
      if (this.#openBytes + (end < 0 ? this.#unread.length : end) > maxBytes) refuse(500, 'Line too long.');
      this.#searched = end < 0 ? this.#unread.length : 0;
      if (end < 0) return undefined;
      const line = this.#unread.slice(0, this.#unread[end - 1] === '\r' ? end - 1 : end);
      this.#unread = this.#unread.slice(end + 1);
      const command = this.#take(line);
      if (command) return command;
    }
  }

  get #openBytes(): number {
    return this.#open ? this.#open.line.length + this.#open.body.length : 0;
  }

  #take(line: string): Command | undefined {
    const open = this.#open;
    if (!open && !line.startsWith('+')) return parseLine(line);
    if (open && line === '.') {
      this.#open = undefined;
      return { ...parseLine(open.line), body: open.body };
    }
    if (open) open.body += `${line.replace(/^\./, '')}\n`;
    else this.#open = { line, body: '' };
    return undefined;
  }
}

function parseLine(line: string): Command {
  const [head = '', name = ''] = /^([^ \t]*)[ \t]*/.exec(line) ?? [];
  return { name: name.replace(/[a-z]+/g, (letters) => letters.toUpperCase()), rest: line.slice(head.length) };
}
