import { fromBase64 } from '../../../../shared/bytes/encoding.ts';
import { CURVE_KEY_BYTES } from '../../../../shared/crypto/raw-keys.ts';
import { OperatorError, PeerError } from '../../../../shared/errors.ts';
import { parseOnionAddress } from '../../../../shared/onion/address.ts';
import type { RelayTarget } from '../../../../shared/relay-target.ts';
import { findRelay } from '../../../client/paths/relay-rules.ts';
import { StreamFailure } from '../../../client/streams/failure.ts';
import type { Directory } from '../../../directory/directory.ts';
import type { ClientCredentials, Credential } from '../../../onion/client/credentials.ts';
import type { Descriptors } from '../../../onion/client/descriptors.ts';
import type { Posting } from '../../../onion/service/post.ts';
import type { Log } from '../../../runtime/log.ts';
import { OK } from '../reply.ts';
import type { Commands } from '../session.ts';
import { Arguments, type Command, fields, quote, refuse } from '../syntax.ts';

interface Deps {
  readonly credentials: ClientCredentials;
  readonly descriptors: Pick<Descriptors, 'fetch'>;
  readonly directory: Pick<Directory, 'relays'>;
  readonly log: Log;
  readonly post: (posting: Posting) => Promise<void>;
}

export function onionClientCommands({ credentials, descriptors, directory, log, post }: Deps): Commands {
  const serversOf = (args: Arguments): RelayTarget[] | undefined => {
    const find = (name: string) => findRelay(directory.relays, name) ?? refuse(552, `Server ${quote(name)} not found`);
    return args.get('server') === undefined ? undefined : args.all('server').map(find);
  };
  return {
    HSFETCH(command) {
      const args = new Arguments(command, 1, ['server']);
      const address = parseAddress(args.words[0], 513);
      const hsDirs = serversOf(args);
      // HS_DESC events tell how it went.
      descriptors.fetch({ address, hsDirs }).catch((error) => {
        if (!(error instanceof StreamFailure)) log.bug('fetching a descriptor for a controller', error);
      });
      return OK;
    },
    async '+HSPOST'(command) {
      const args = new Arguments(command, 0, ['server', 'hsaddress']);
      const hsDirs = serversOf(args);
      const address = parseAddress(args.get('hsaddress'));
      await post({ address, hsDirs, text: Buffer.from(command.body ?? '', 'latin1') }).catch((error) => {
        throw error instanceof PeerError ? refuse(554, `Invalid descriptor: ${error.message}`) : error;
      });
      return OK;
    },
    ONION_CLIENT_AUTH_ADD(command) {
      const credential = parseCredential(command);
      try {
        return credentials.add(credential) ? [{ status: 251, text: 'Client for onion existed and replaced' }] : OK;
      } catch (error) {
        if (!(error instanceof OperatorError)) throw error;
        return refuse(553, `Unable to store creds for "${credential.address}": ${error.message}`);
      }
    },
    ONION_CLIENT_AUTH_REMOVE(command) {
      const address = parseAddress(new Arguments(command, 1, 'any').words[0]);
      return credentials.remove(address) ? OK : [{ status: 251, text: `No credentials for "${address}"` }];
    },
    ONION_CLIENT_AUTH_VIEW(command) {
      const [wanted] = new Arguments(command, command.rest ? 1 : 0, 'any').words.map((word) => parseAddress(word));
      const shown = credentials.all.filter(({ address }) => address === (wanted ?? address));
      return [fields([command.name, wanted]), ...shown.map(describeCredential), ...OK];
    },
  };
}

function parseAddress(text = '', status = 512): string {
  return parseOnionAddress(text) ? text.toLowerCase() : refuse(status, `Invalid v3 address ${quote(text)}`);
}

function parseCredential(command: Command): Credential {
  const args = new Arguments(command, 2, 'any');
  const address = parseAddress(args.words[0]);
  if (!args.words[1]?.includes(':')) refuse(512, 'Invalid key type/blob');
  const [, blob = ''] = /^x25519:(.*)$/i.exec(args.words[1] ?? '') ?? refuse(552, 'Unrecognized key type');
  const secret = fromBase64(blob, CURVE_KEY_BYTES) ?? refuse(512, 'Failed to decode x25519 private key');
  if (!secret.some(Boolean)) refuse(553, 'Invalid private key');
  const flags = args.get('flags');
  if (flags !== undefined && flags.toLowerCase() !== 'permanent')
    refuse(512, `Invalid 'Flags' argument: ${quote(flags)}`);
  return { address, secret, name: args.get('clientname'), isPermanent: flags !== undefined };
}

function describeCredential({ address, secret, name, isPermanent }: Credential): string {
  return fields(['CLIENT', address, `x25519:${secret.toString('base64')}`], {
    ClientName: name && (/^[\w.-]+$/.test(name) ? name : quote(name)),
    Flags: isPermanent ? 'Permanent' : undefined,
  });
}
