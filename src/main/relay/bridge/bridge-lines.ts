import { join } from 'node:path';
import { toHex } from '../../../shared/bytes/encoding.ts';
import { messageOf } from '../../../shared/errors.ts';
import { type Endpoint, formatEndpoint } from '../../../shared/policy/address.ts';
import type { TransportMethod } from '../../link/pluggable/transport-report.ts';
import { readIfPresent, replaceFileSync } from '../../runtime/files.ts';
import type { Log } from '../../runtime/log.ts';

interface BridgeFacts {
  readonly rsaId: Buffer;
  readonly orPorts: readonly Endpoint[];
  readonly transports: readonly TransportMethod[];
}

/** Writes `bridgelines`: the torrc lines with which a client can use this bridge, transports first. */
export function writeBridgeLines(log: Log, dataDirectory: string, { rsaId, orPorts, transports }: BridgeFacts): void {
  const disguised = transports.map(({ name, endpoint, args = '' }) => {
    const pairs = (args.match(/(?:[^,\\]|\\.)+/g) ?? []).map((pair) => pair.replace(/\\(.)/g, '$1'));
    return [name, formatEndpoint(endpoint), toHex(rsaId), ...pairs];
  });
  const plain = orPorts.map((orPort) => [formatEndpoint(orPort), toHex(rsaId)]);
  const text = [...disguised, ...plain].map((words) => `Bridge ${words.join(' ')}\n`).join('');
  const path = join(dataDirectory, 'bridgelines');
  try {
    if (text !== '' && readIfPresent(path)?.toString() !== text) replaceFileSync(path, text);
  } catch (error) {
    log.warn('fs', `Unable to write ${path}: ${messageOf(error)}`);
  }
}
