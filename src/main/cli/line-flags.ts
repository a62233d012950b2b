import { InvalidArgumentError } from 'commander';
import { messageOf } from '../../shared/errors.ts';
import { BYTES, parseQuantity } from '../../shared/options/units.ts';
import { LEAST_BYTES_PER_SECOND, MOST_DELAY_MS } from '../testnet/forwarder.ts';

// `--latency MS` and `--bandwidth RATE`, which mean the same to every command that takes them.

/** Milliseconds, one way: `25`, `0.5` or `25ms`. */
export function parseLatency(text: string): number {
  const delayMs = Number(/^(\d+(?:\.\d+)?) ?(?:ms|msec)?$/i.exec(text)?.[1]);
  if (delayMs <= MOST_DELAY_MS) return delayMs;
  throw new InvalidArgumentError(`It must be a number of milliseconds from 0 to ${MOST_DELAY_MS}.`);
}

/** Bytes a second, from a size as a torrc's BandwidthRate has it: `2MB`, `10 MBits`; also `2MiB/s` and `10Mbps`. */
export function parseBandwidth(text: string): number {
  // To a torrc "Mb" is megabytes, and to most people megabits.
  if (/[KMGTkmgt]b\/s$|[KMGT]b$/.test(text)) {
    throw new InvalidArgumentError('It could mean bits or bytes. Write MBits or MBytes, for example.');
  }
  const size = text
    .replace(/bps$/, 'bits')
    .replace(/(?:\/s|(?<=B)ps)$/, '')
    .replace(/(?<=[kmgt])ib$/i, 'b');
  let bytesPerSecond: number;
  try {
    bytesPerSecond = Number(parseQuantity(size, BYTES));
  } catch (error) {
    throw new InvalidArgumentError(`It must be a rate such as 2MBytes or 10MBits: ${messageOf(error)}.`);
  }
  if (bytesPerSecond >= LEAST_BYTES_PER_SECOND) return bytesPerSecond;
  throw new InvalidArgumentError(
    `It must be at least ${LEAST_BYTES_PER_SECOND / 1024}KBytes. A number without a unit counts bytes a second.`,
  );
}
