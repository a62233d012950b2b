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
  command: (bytes, at) => bytes.readUInt8(at),
  streamId: (bytes, at) => bytes.readUInt16BE(at + 3),
  length: (bytes, at) => checkedLength(bytes.readUInt16BE(at + 9), 11),
  writeHeader(bytes, at, command, streamId, length) {
    bytes.writeUInt8(command, at);
    bytes.writeUInt16BE(0, at + 1);
    bytes.writeUInt16BE(streamId, at + 3);
    bytes.writeUInt32BE(0, at + 5);
    bytes.writeUInt16BE(length, at + 9);
  },
};

/** tag[16] command[1] length[2], then stream[2] for stream commands alone. The cipher writes the tag. */
export const FORMAT_V1: RelayFormat = {
  headerBytes: (command) => (isStreamCommand(command) ? 21 : 19),
  command(bytes, at) {
    const command = bytes.readUInt8(at + 16);
    if (KNOWN_COMMANDS[command] !== 1) throw new PeerError(`unknown relay command ${command}`);
    return command;
  },
  streamId: (bytes, at) => (isStreamCommand(bytes.readUInt8(at + 16)) ? bytes.readUInt16BE(at + 19) : 0),
  length: (bytes, at) => checkedLength(bytes.readUInt16BE(at + 17), FORMAT_V1.headerBytes(bytes.readUInt8(at + 16))),
  writeHeader(bytes, at, command, streamId, length) {
    bytes.writeUInt8(command, at + 16);
    bytes.writeUInt16BE(length, at + 17);
    if (isStreamCommand(command)) bytes.writeUInt16BE(streamId, at + 19);
  },
};

function checkedLength(length: number, headerBytes: number): number {
  if (length > CELL_BODY_BYTES - headerBytes) throw new PeerError('relay message is longer than its cell');
  return length;
}

function commandSet(commands: readonly number[]): Uint8Array {
  return Uint8Array.from({ length: 256 }, (_, command) => Number(commands.includes(command)));
}
