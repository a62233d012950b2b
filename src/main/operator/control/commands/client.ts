import { DestroyReason } from '../../../../shared/cells/constants.ts';
import { OperatorError } from '../../../../shared/errors.ts';
import { parsePort } from '../../../../shared/policy/address.ts';
import type { Signal } from '../../../../shared/util/signal.ts';
import type { BuildTimes } from '../../../client/circuits/build-times.ts';
import type { CircuitBuilder } from '../../../client/circuits/builder.ts';
import type { ClientCircuit } from '../../../client/circuits/client-circuit.ts';
import type { ControlledCircuits } from '../../../client/circuits/controlled.ts';
import type { EntryGuards } from '../../../client/guards/entry-guards.ts';
import type { AddressMap } from '../../../client/streams/address-map.ts';
import type { ClientStream } from '../../../client/streams/client-stream.ts';
import type { ClientStreams } from '../../../client/streams/client-streams.ts';
import { StreamFailure } from '../../../client/streams/failure.ts';
import { canonicalHost } from '../../../client/streams/host-names.ts';
import { lookUp } from '../../../client/streams/in-process.ts';
import type { UnlistedDescriptors } from '../../../directory/unlisted-descriptors.ts';
import type { Log } from '../../../runtime/log.ts';
import { describeMapped } from '../describe-client.ts';
import type { Resolution } from '../events/client-events.ts';
import { type Line, OK, type Reply } from '../reply.ts';
import type { Commands } from '../session.ts';
import {
  Arguments,
  type Command,
  decode,
  expectNoArguments,
  parseNumber,
  parsePairs,
  quote,
  refuse,
  words,
} from '../syntax.ts';
import { findUnlisted } from './descriptors.ts';

interface Deps {
  readonly addresses: Pick<AddressMap, 'map' | 'isVirtual'>;
  readonly builder: Pick<CircuitBuilder, 'circuits'>;
  readonly buildTimes: Pick<BuildTimes, 'reset'>;
  readonly controlled: ControlledCircuits;
  readonly guards: Pick<EntryGuards, 'drop'>;
  readonly unlisted: Pick<UnlistedDescriptors, 'all'>;
  readonly streams: ClientStreams;
  readonly resolved: Signal<Resolution>;
  readonly log: Log;
}

/** The commands for circuits, streams, guards and addresses. */
export function clientCommands(deps: Deps): Commands {
  const { addresses, buildTimes, controlled, guards } = deps;
  return {
    EXTENDCIRCUIT: (command) => extendCircuit(deps, command),
    SETCIRCUITPURPOSE(command) {
      const args = new Arguments(command, 1, 'any');
      const circuit = findCircuit(deps, args.words[0]);
      controlled.setPurpose(circuit, parsePurpose(args.get('purpose') ?? refuse(552, 'No purpose given')));
      return OK;
    },
    CLOSECIRCUIT({ rest }) {
      const [id = refuse(512, 'Missing argument to CLOSECIRCUIT'), ...flags] = words(rest);
      const onlyIfUnused = flags.some((flag) => flag.toLowerCase() === 'ifunused');
      controlled.close(findCircuit(deps, id), onlyIfUnused, DestroyReason.REQUESTED);
      return OK;
    },
    ATTACHSTREAM(command) {
      const args = new Arguments(command, 2, ['hop']);
      const [streamId, circuitId] = args.words;
      const stream = findStream(deps, streamId);
      const circuit = circuitId === '0' ? undefined : findCircuit(deps, circuitId);
      const hop = args.get('hop') ?? '0';
      controlled.attach(stream, circuit, (parseNumber(hop, 0xff) ?? refuse(552, `Bad value hop=${hop}`)) || undefined);
      return OK;
    },
    REDIRECTSTREAM({ rest }) {
      const [id, host = refuse(512, 'Missing argument to REDIRECTSTREAM'), port] = words(decode(rest));
      const stream = findStream(deps, id);
      if (!stream.isWaiting) refuse(555, 'Connection is not managed by controller.');
      stream.redirect(
        host,
        port === undefined ? port : parsePort(port) || refuse(512, `Cannot parse port ${quote(port)}`),
      );
      return OK;
    },
    CLOSESTREAM({ rest }) {
      const [id, reason = refuse(512, 'Missing argument to CLOSESTREAM')] = words(rest);
      const stream = findStream(deps, id);
      const code = parseNumber(reason, 0xff) ?? refuse(552, `Unrecognized reason ${quote(reason)}`);
      stream.close(StreamFailure.fromEndReason(code, false).kind);
      return OK;
    },
    MAPADDRESS({ rest }) {
      const lines = parsePairs(rest).map(({ key, value = '' }) => mapAddress(addresses, key, value));
      return lines.length > 0 ? lines : refuse(512, 'syntax error: not enough arguments to mapaddress.');
    },
    RESOLVE: (command) => resolve(deps, command),
    SETROUTERPURPOSE: () => refuse(511, 'SETROUTERPURPOSE is obsolete.'),
    DROPGUARDS(command) {
      expectNoArguments(command);
      guards.drop();
      return OK;
    },
    DROPTIMEOUTS(command) {
      expectNoArguments(command);
      buildTimes.reset();
      return OK;
    },
  };
}

async function extendCircuit(deps: Deps, command: Command): Promise<Reply> {
  // A relay's name may hold `=` too, but only after a fingerprint.
  const hasPath = /^(?!purpose=)./i.test(words(command.rest)[1] ?? '');
  const args = new Arguments(command, hasPath ? 2 : 1, 'any');
  const [id, path] = args.words;
  const names = path?.split(',') ?? [];
  const purpose = parsePurpose(args.get('purpose') ?? 'general');
  const unlisted = names.every((name) => deps.controlled.knows(name)) ? [] : await deps.unlisted.all();
  const find = (name: string) => findUnlisted(unlisted, name)?.target;
  if (id === '0') return [`EXTENDED ${deps.controlled.create(names, purpose, find).id}`];
  const circuit = findCircuit(deps, id);
  if (names.length === 0) refuse(512, 'syntax error: not enough arguments.');
  deps.controlled.extend(circuit, names, find);
  return [`EXTENDED ${circuit.id}`];
}

function mapAddress(addresses: Deps['addresses'], from: string, to: string): Line {
  try {
    const mapped = addresses.map(from, to);
    return `${mapped === canonicalHost(from) || mapped.startsWith('*') ? from : describeMapped(mapped, addresses)}=${to}`;
  } catch (error) {
    if (!(error instanceof OperatorError)) throw error;
    return { status: 512, text: `syntax error: invalid address mapping: ${error.message}` };
  }
}

/** The answers come as ADDRMAP events. */
function resolve({ streams, resolved, log }: Deps, { rest }: Command): Reply {
  const pairs = parsePairs(rest);
  const isReverse = pairs.some(({ key, value }) => `${key}=${value}`.toLowerCase() === 'mode=reverse');
  for (const { key: from } of pairs.filter(({ value }) => value === undefined)) {
    lookUp(streams, isReverse ? 'reverse' : 'resolve', from).then(
      ({ value }) => resolved.emit({ from, to: value, isReverse }),
      (error) => {
        if (!(error instanceof StreamFailure)) log.bug('resolving for a controller', error);
        resolved.emit({ from, to: undefined, isReverse });
      },
    );
  }
  return OK;
}

function parsePurpose(text: string): 'general' | 'controller' {
  const purpose = text.toLowerCase();
  return purpose === 'general' || purpose === 'controller' ? purpose : refuse(552, `Unknown purpose ${quote(text)}`);
}

function findCircuit({ builder }: Deps, id = ''): ClientCircuit {
  return byId(builder.circuits, id) ?? refuse(552, `Unknown circuit ${quote(id)}`);
}

function findStream({ streams }: Deps, id = ''): ClientStream {
  return byId(streams.streams, id) ?? refuse(552, `Unknown stream ${quote(id)}`);
}

function byId<T>(all: ReadonlyMap<number, T>, id: string): T | undefined {
  return all.get(parseNumber(id, Number.MAX_SAFE_INTEGER) ?? -1);
}
