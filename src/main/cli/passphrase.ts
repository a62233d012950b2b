import { readSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { Writable } from 'node:stream';
import { NO_BYTES } from '../../shared/bytes/encoding.ts';
import { codeOf, messageOf, OperatorError } from '../../shared/errors.ts';

/** tor ignores what follows, so we must too, or it could not open our files. */
const MAX_PASSPHRASE_BYTES = 255;
const EMPTY_PIPE_PAUSE_MS = 10;

export interface Passphrases {
  /** Whether a wrong passphrase may be followed by a better one. */
  readonly canRetry: boolean;
  existing(): Promise<Buffer>;
  /** Empty for a key that is to stay unencrypted. */
  fresh(): Promise<Buffer>;
  close(): void;
}

export const NO_PASSPHRASE: Passphrases = {
  canRetry: false,
  existing: async () => NO_BYTES,
  fresh: async () => NO_BYTES,
  close() {},
};

/** As in tor, the passphrase is everything up to the end of the input, a final newline included. */
export function passphrasesFromFd(fd: number): Passphrases {
  const read = async (): Promise<Buffer> => {
    const bytes = Buffer.alloc(MAX_PASSPHRASE_BYTES);
    let length = 0;
    for (let got = -1; got !== 0 && length < bytes.length; length += got) got = readSome(fd, bytes.subarray(length));
    if (length === 0) throw new OperatorError(`There is no passphrase to read from file descriptor ${fd}.`);
    return bytes.subarray(0, length);
  };
  return { canRetry: false, existing: read, fresh: read, close() {} };
}

/** Asks on standard error and reads lines from standard input, without echo. */
export function passphrasesFromTerminal(): Passphrases {
  const terminal = process.stdin.isTTY === true;
  const noEcho = new Writable({ write: (_chunk, _encoding, done) => done() });
  const input = createInterface({ input: process.stdin, output: noEcho, terminal, historySize: 0 });
  const lines = input[Symbol.asyncIterator]();
  const ask = async (prompt: string): Promise<Buffer> => {
    process.stderr.write(prompt);
    const line = await lines.next();
    process.stderr.write('\n');
    if (line.done) throw new OperatorError('No passphrase was given. For a key without one, use --no-passphrase.');
    return Buffer.from(line.value).subarray(0, MAX_PASSPHRASE_BYTES);
  };
  return {
    canRetry: true,
    existing: () => ask('Enter passphrase for master key:'),
    async fresh() {
      for (;;) {
        const passphrase = await ask('Enter new passphrase:');
        if (passphrase.equals(await ask('       One more time:'))) return passphrase;
        process.stderr.write("That didn't match.\n");
      }
    },
    close: () => input.close(),
  };
}

function readSome(fd: number, into: Buffer): number {
  for (;;) {
    try {
      return readSync(fd, into);
    } catch (error) {
      if (codeOf(error) !== 'EAGAIN') {
        throw new OperatorError(`Cannot read a passphrase from file descriptor ${fd}: ${messageOf(error)}`);
      }
      // The descriptor was inherited in non-blocking mode, and this command has nothing else to do.
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, EMPTY_PIPE_PAUSE_MS);
    }
  }
}
