import { inspect } from 'node:util';
import { messageOf, OperatorError } from '../../shared/errors.ts';
import { parsePolicy } from '../../shared/policy/rule.ts';
import type { TestnetOptions } from './api.ts';
import { checkSettings } from './authority.ts';
import { LEAST_BYTES_PER_SECOND, MOST_DELAY_MS } from './forwarder.ts';
import { isFree } from './port-blocks.ts';

/** An onion service's circuits have four hops. */
const MIN_RELAYS = 4;
const MAX_RELAYS = 100;
const DEFAULT_RELAYS = 6;

export interface Size {
  /** The exits included. */
  readonly relays: number;
  readonly exits: number;
}

/** Keeps the option apart from what is wrong with it, so that the command can name its flag instead. */
export class OptionError extends OperatorError {
  readonly option: keyof TestnetOptions;
  readonly fault: string;

  constructor(option: keyof TestnetOptions, fault: string) {
    super(`${option}: ${fault}`);
    this.option = option;
    this.fault = fault;
  }
}

/** Whatever can be judged without the folder. */
export async function checkOptions(options: TestnetOptions): Promise<void> {
  const { socksPort, exitPolicy, intervalSeconds, params, latency, bandwidth } = options;
  if (typeof options !== 'object') throw new OperatorError(`The options must be an object, not ${inspect(options)}.`);
  const types = {
    directory: 'string',
    exitPolicy: 'string',
    intervalSeconds: 'number',
    params: 'object',
    controlPorts: 'boolean',
    metricsPorts: 'boolean',
    onLog: 'function',
  } as const;
  for (const option of Object.keys(types) as (keyof typeof types)[]) {
    const value = options[option] ?? undefined;
    if (value !== undefined && typeof value !== types[option]) {
      throw new OptionError(option, `It must be of type ${types[option]}, not ${inspect(value)}.`);
    }
  }
  if (options.directory === '') throw new OptionError('directory', 'The path is empty.');
  if (exitPolicy !== undefined) blame('exitPolicy', () => checkPolicy(exitPolicy));
  blame('intervalSeconds', () => checkSettings({ intervalSeconds }));
  blame('params', () => checkSettings({ params }));
  if (latency !== undefined && !(Number.isFinite(latency) && latency >= 0 && latency <= MOST_DELAY_MS)) {
    throw new OptionError('latency', `It must be from 0 to ${MOST_DELAY_MS} milliseconds, not ${inspect(latency)}.`);
  }
  if (bandwidth !== undefined && !(typeof bandwidth === 'number' && bandwidth >= LEAST_BYTES_PER_SECOND)) {
    const fault = `It must be a number of bytes a second, at least ${LEAST_BYTES_PER_SECOND}, not ${inspect(bandwidth)}.`;
    throw new OptionError('bandwidth', fault);
  }
  if (socksPort !== undefined && !(await isFree(wholeNumber('socksPort', 'SOCKS port', socksPort, 1, 0xffff)))) {
    throw new OptionError('socksPort', `Port ${socksPort} is already in use, or this user may not listen on it.`);
  }
}

/** A folder's earlier network gives the defaults, so that it comes back whole. */
export function chooseSize(options: Partial<Record<keyof Size, number | undefined>>, earlier: Size | undefined): Size {
  const { relays = earlier?.relays ?? DEFAULT_RELAYS } = options;
  wholeNumber('relays', 'number of relays', relays, MIN_RELAYS, MAX_RELAYS);
  const { exits = relays === earlier?.relays ? earlier.exits : Math.ceil(relays / 2) } = options;
  return { relays, exits: wholeNumber('exits', 'number of exits', exits, 1, relays) };
}

export function isSize({ relays, exits }: Size): boolean {
  return (
    [relays, exits].every(Number.isInteger) &&
    relays >= MIN_RELAYS &&
    relays <= MAX_RELAYS &&
    exits >= 1 &&
    exits <= relays
  );
}

function wholeNumber(option: keyof TestnetOptions, what: string, value: number, min: number, max: number): number {
  if (Number.isInteger(value) && value >= min && value <= max) return value;
  throw new OptionError(option, `The ${what} must be a whole number from ${min} to ${max}, not ${inspect(value)}.`);
}

function checkPolicy(text: string): void {
  if (parsePolicy(text).some(({ action }) => action === 'accept')) return;
  throw new OperatorError(`The exit policy "${text}" accepts nothing. What it does not accept is rejected.`);
}

function blame(option: keyof TestnetOptions, check: () => void): void {
  try {
    check();
  } catch (error) {
    throw error instanceof OperatorError ? new OptionError(option, messageOf(error)) : error;
  }
}
