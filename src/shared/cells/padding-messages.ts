import { Reader } from '../bytes/reader.ts';
import { Writer } from '../bytes/writer.ts';

export const PaddingMachine = { INTRODUCTION: 0, RENDEZVOUS: 1 } as const;

const STOP = 1;
const START = 2;
const OK = 1;
const REFUSED = 2;

export interface MachineRequest {
  readonly start: boolean;
  readonly machine: number;
  /** Counts the machines started on the circuit, so that a late STOP cannot end a newer one. 0 matches any. */
  readonly counter: number;
}

export function encodeMachineRequest({ start, machine, counter }: MachineRequest): Buffer {
  return new Writer()
    .u8(0)
    .u8(start ? START : STOP)
    .u8(machine)
    .u8(0)
    .u32(counter)
    .finish();
}

/** Undefined for a request that we cannot read: it is ignored. */
export function parseMachineRequest(body: Buffer): MachineRequest | undefined {
  const reader = new Reader(body);
  if (body.length < 8 || reader.u8() !== 0) return undefined;
  const command = reader.u8();
  const machine = reader.u8();
  reader.skip(1);
  return command === START || command === STOP
    ? { start: command === START, machine, counter: reader.u32() }
    : undefined;
}

export function encodeMachineResponse({ start, machine, counter }: MachineRequest, accepted: boolean): Buffer {
  return new Writer()
    .u8(0)
    .u8(start ? START : STOP)
    .u8(accepted ? OK : REFUSED)
    .u8(machine)
    .u32(counter)
    .finish();
}
