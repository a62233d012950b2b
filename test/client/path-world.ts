import { createHash } from 'node:crypto';
import { createPathing } from '../../src/main/client/paths/pathing.ts';
import { NetworkParams } from '../../src/main/runtime/params.ts';
import { OUR_PROTOCOLS, Protocols } from '../../src/shared/documents/protocols.ts';
import { parseOptions } from '../../src/shared/options/parse.ts';
import { NO_PORTS, parseSummary } from '../../src/shared/policy/port-summary.ts';
import { Signal, Variable } from '../../src/shared/util/signal.ts';
import { recordingLog } from '../support/recording-log.ts';
import { seededRandom } from '../support/seeded.ts';
import { VirtualClock } from '../support/virtual-clock.ts';

const PROTOCOLS = new Protocols(OUR_PROTOCOLS);
export const USUAL_FLAGS = ['Fast', 'Running', 'Stable', 'V2Dir', 'Valid'];
export const WEB = { port: 443, ipv4: true, ipv6: false };

/** Relay `index`, in a /16 of its own. Even ones are guards, and every third is an exit. */
export function fakeRelay(index, changes = {}) {
  const rsaId = changes.rsaId ?? createHash('sha1').update(`relay ${index}`).digest();
  const isExit = index % 3 === 0;
  const relay = {
    rsaId,
    fingerprint: rsaId.toString('hex').toUpperCase(),
    nickname: `relay${index}`,
    orPorts: [{ host: `${20 + (index >> 8)}.${index & 255}.0.1`, port: 9001 }],
    ntorKey: Buffer.alloc(32),
    protocols: PROTOCOLS,
    flags: [...USUAL_FLAGS, ...(index % 2 === 0 ? ['Guard'] : []), ...(isExit ? ['Exit'] : [])],
    hasFlag: (flag) => relay.flags.includes(flag),
    weight: 1000 + 10 * index,
    hasDescriptor: true,
    family: [],
    familyIds: [],
    exitPorts: isExit ? parseSummary('accept 80,443') : NO_PORTS,
    exitPortsIpv6: NO_PORTS,
    ...changes,
  };
  return relay;
}

export const fakeRelays = (count, change = () => ({})) =>
  Array.from({ length: count }, (_, index) => fakeRelay(index, change(index)));

export function fakeState(entries = {}) {
  const getAll = (key) => entries[key] ?? [];
  return { entries, beforeSave: new Signal(), getAll, set: (key, value) => Object.assign(entries, { [key]: value }) };
}

export function pathWorld({ relays = fakeRelays(300), weights = new Map(), torrc = '', seed = 1, ...given } = {}) {
  const clock = given.clock ?? new VirtualClock();
  const directory = { changed: new Signal(), hasEnoughForCircuits: true };
  const publish = (all) => {
    const byId = new Map(all.map((relay) => [relay.rsaId.toString('hex'), relay]));
    directory.relays = { all, byRsaId: (id) => byId.get(id.toString('hex')), byEndpoint: () => undefined };
    const validAfterMs = clock.wallMs();
    directory.consensus = { validAfterMs, validUntilMs: validAfterMs + 3 * 3600_000, bandwidthWeights: weights };
    directory.changed.emit();
  };
  publish(relays);
  const deps = {
    options: new Variable(parseOptions(torrc)),
    params: new NetworkParams(),
    random: seededRandom(seed),
    log: recordingLog(),
    state: fakeState(),
    countryOf: () => undefined,
    directory,
    clock,
    ...given,
  };
  return { ...deps, ...createPathing(deps), relays, publish };
}
