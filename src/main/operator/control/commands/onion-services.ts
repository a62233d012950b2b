import { fromBase32, fromBase64 } from '../../../../shared/bytes/encoding.ts';
import { wipe } from '../../../../shared/crypto/digests.ts';
import { EXPANDED_KEY_BYTES } from '../../../../shared/crypto/expanded-key.ts';
import { CURVE_KEY_BYTES } from '../../../../shared/crypto/raw-keys.ts';
import { OperatorError } from '../../../../shared/errors.ts';
import { parseOnionAddress } from '../../../../shared/onion/address.ts';
import { parseServicePort } from '../../../../shared/options/table/services.ts';
import type { OnionService } from '../../../onion/service/service.ts';
import type { OnionServices, ServiceRequest } from '../../../onion/service/services.ts';
import type { ServiceRoute } from '../../../onion/service/settings.ts';
import { withTargetAddress } from '../../torrc/host-names.ts';
import { OK, type Reply } from '../reply.ts';
import type { Caller, Commands } from '../session.ts';
import { Arguments, type Command, parseNumber, quote, refuse } from '../syntax.ts';

const KEYWORDS = ['port', 'flags', 'maxstreams', 'clientauthv3', 'powdefensesenabled', 'powqueuerate', 'powqueueburst'];
const FLAGS = ['discardpk', 'detach', 'v3auth', 'maxstreamsclosecircuit', 'nonanonymous'];
const KEY_TYPE = 'ED25519-V3';

type Services = Pick<OnionServices, 'add' | 'remove' | 'areSingleHop'>;

/** The onion services that controllers have added. One ends with its controller's connection, unless it is detached. */
export class EphemeralServices {
  readonly #services: Services;
  /** By address. */
  readonly #added = new Map<string, { readonly owner: Caller | undefined; readonly unwatch?: () => void }>();

  constructor(services: Services) {
    this.#services = services;
  }

  readonly commands: Commands = {
    ADD_ONION: (command, caller) => this.#add(command, caller),
    DEL_ONION: (command, caller) => {
      const address = new Arguments(command, 1).words[0]?.toLowerCase() ?? '';
      if (!parseOnionAddress(address)) refuse(512, 'Malformed Onion Service id');
      const added = this.#added.get(address);
      if (!added || (added.owner ?? caller) !== caller) refuse(552, 'Unknown Onion Service id');
      this.#remove(address);
      return OK;
    },
  };

  /** The addresses of a controller's services or, without one, of those that are detached. */
  ownedBy(caller: Caller | undefined): string[] {
    return [...this.#added].filter(([, { owner }]) => owner === caller).map(([address]) => address);
  }

  async #add(command: Command, caller: Caller): Promise<Reply> {
    const args = new Arguments(command, 1, KEYWORDS);
    const ports = await parseRoutes(args.all('port'), caller);
    const flags = parseFlags(args);
    const request = {
      ...parseSettings(args, ports, flags, this.#services.areSingleHop),
      secretKey: parseKey(args.words[0] ?? ''),
    };
    const service = this.#start(request);
    const { address } = service;
    if (flags.has('detach')) this.#added.set(address, { owner: undefined });
    else this.#added.set(address, { owner: caller, unwatch: caller.closed.on(() => this.#remove(address)) });
    const secret = request.secretKey || flags.has('discardpk') ? undefined : service.exportSecretKey();
    const keyLines = secret ? [`PrivateKey=${KEY_TYPE}:${secret.toString('base64')}`] : [];
    wipe(secret);
    return [
      `ServiceID=${address}`,
      ...keyLines,
      ...args.all('clientauthv3').map((key) => `ClientAuthV3=${key}`),
      ...OK,
    ];
  }

  #start(request: ServiceRequest): OnionService {
    try {
      return this.#services.add(request);
    } catch (error) {
      if (!(error instanceof OperatorError)) throw error;
      return refuse(error.message === 'Onion address collision' ? 550 : 512, error.message);
    } finally {
      wipe(request.secretKey);
    }
  }

  #remove(address: string): void {
    this.#added.get(address)?.unwatch?.();
    this.#added.delete(address);
    this.#services.remove(address);
  }
}

function parseFlags(args: Arguments): Set<string> {
  const flags = args.all('flags').flatMap((list) => list.match(/[^,]+/g) ?? refuse(512, "Invalid 'Flags' argument"));
  const unknown = flags.find((flag) => !FLAGS.includes(flag.toLowerCase()));
  if (unknown !== undefined) refuse(512, `Invalid 'Flags' argument: ${quote(unknown)}`);
  return new Set(flags.map((flag) => flag.toLowerCase()));
}

function parseSettings(
  args: Arguments,
  ports: ServiceRoute[],
  flags: ReadonlySet<string>,
  isSingleHop: boolean,
): ServiceRequest {
  const clients = args
    .all('clientauthv3')
    .map((key) => fromBase32(key, CURVE_KEY_BYTES) ?? refuse(512, 'Cannot decode v3 client auth key'));
  if (ports.length === 0) refuse(512, "Missing 'Port' argument");
  if (flags.has('v3auth') && clients.length === 0) refuse(512, 'No auth clients specified');
  // A controller must say which kind it means, or a key that needs anonymity could be served without it.
  if (flags.has('nonanonymous') !== isSingleHop) {
    refuse(512, `Tor is in ${isSingleHop ? 'non-' : ''}anonymous hidden service mode`);
  }
  if ((args.get('powdefensesenabled') ?? '0') !== '0') refuse(512, 'Ramson has no proof-of-work defence');
  for (const name of ['PoWQueueRate', 'PoWQueueBurst']) {
    if (parseNumber(args.get(name.toLowerCase()) ?? '0', 2 ** 32 - 1) === undefined) refuse(512, `Invalid ${name}`);
  }
  return {
    ports,
    clients,
    maxStreams: parseNumber(args.get('maxstreams') ?? '0', 0xffff) ?? refuse(512, 'Invalid MaxStreams'),
    closesCircuitAtMaxStreams: flags.has('maxstreamsclosecircuit'),
  };
}

async function parseRoutes(texts: readonly string[], caller: Caller): Promise<ServiceRoute[]> {
  const routes: ServiceRoute[] = [];
  let hasLeft = false;
  const unwatch = caller.closed.on(() => {
    hasLeft = true;
  });
  try {
    for (const text of texts) routes.push(parseServicePort(await withTargetAddress(text.replace(',', ' '))));
  } catch (error) {
    if (!(error instanceof OperatorError)) throw error;
    refuse(512, `Invalid VIRTPORT/TARGET: ${error.message}`);
  } finally {
    unwatch();
  }
  // A service whose controller went while a name was looked up would never be removed.
  return hasLeft ? refuse(551, 'The connection has closed') : routes;
}

/** Undefined if a new key is wanted. No refusal repeats the text, which may be a secret. */
function parseKey(text: string): Buffer | undefined {
  const [, type = '', blob = ''] = /^([^:]+):([^:]+)$/.exec(text) ?? refuse(512, 'Invalid key type/blob');
  if (type.toUpperCase() === KEY_TYPE) {
    return fromBase64(blob, EXPANDED_KEY_BYTES) ?? refuse(512, `Failed to decode ${KEY_TYPE} key`);
  }
  return ['NEW:BEST', `NEW:${KEY_TYPE}`].includes(text.toUpperCase()) ? undefined : refuse(513, 'Invalid key type');
}
