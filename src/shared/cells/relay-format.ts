import { read16, write16 } from '../bytes/unchecked.ts';
import { PeerError } from '../errors.ts';
import { CELL_BODY_BYTES, RelayCommand } from './constants.ts';

/** How a relay message lies in a cell's body, which starts at `at`. Nothing here allocates. */
export interface RelayFormat {
  /** Where a message's own body starts within the cell's. */
  headerBytes(command: number): number;
  command(bytes: Buffer, at: number): number;
  streamId(bytes: Buffer, at: number): number;
  /** Checked against the end of the cell. */
  length(bytes: Buffer, at: number): number;
  writeHeader(bytes: Buffer, at: number, command: number, streamId: number, length: number): void;
}

const { BEGIN, DATA, END, CONNECTED, RESOLVE, RESOLVED, BEGIN_DIR, XOFF, XON } = RelayCommand;
const STREAM_COMMANDS = commandSet([BEGIN, DATA, END, CONNECTED, RESOLVE, RESOLVED, BEGIN_DIR, XOFF, XON]);
const KNOWN_COMMANDS = commandSet(Object.values(RelayCommand));

/** True for messages that always belong to a stream. SENDME may or may not. */
export function isStreamCommand(command: number): boolean {
  return STREAM_COMMANDS[command] === 1;
}

export function maxBodyBytes(format: RelayFormat, command: number): number {
  return CELL_BODY_BYTES - format.headerBytes(command);
}

/** command[1] recognized[2] stream[2] digest[4] length[2] */
export const FORMAT_V0: RelayFormat = {
  headerBytes: () => 11,
  command: (bytes, at) => bytes[at] as number,
  streamId: (bytes, at) => read16(bytes, at + 3),
  length: (bytes, at) => checkedLength(read16(bytes, at + 9), 11),
  writeHeader(bytes, at, command, streamId, length) {
    bytes[at] = command;
    write16(bytes, at + 1, 0);
    write16(bytes, at + 3, streamId);
    write16(bytes, at + 5, 0);
    write16(bytes, at + 7, 0);
    write16(bytes, at + 9, length);
  },
};

/** tag[16] command[1] length[2], then stream[2] for stream commands alone. The cipher writes the tag. */
export const FORMAT_V1: RelayFormat = {
  headerBytes: (command) => (isStreamCommand(command) ? 21 : 19),
  command(bytes, at) {
    const command = bytes[at + 16] as number;
    if (KNOWN_COMMANDS[command] !== 1) throw new PeerError(`unknown relay command ${command}`);
    return command;
  },
  streamId: (bytes, at) => (isStreamCommand(bytes[at + 16] as number) ? read16(bytes, at + 19) : 0),
  length: (bytes, at) => checkedLength(read16(bytes, at + 17), FORMAT_V1.headerBytes(bytes[at + 16] as number)),
  writeHeader(bytes, at, command, streamId, length) {
    bytes[at + 16] = command;
    write16(bytes, at + 17, length);
    if (isStreamCommand(command)) write16(bytes, at + 19, streamId);
  },
};

function checkedLength(length: number, headerBytes: number): number {
  if (length > CELL_BODY_BYTES - headerBytes) throw new PeerError('relay message is longer than its cell');
  return length;
}

function commandSet(commands: readonly number[]): Uint8Array {
  return Uint8Array.from({ length: 256 }, (_, command) => Number(commands.includes(command)));
}
