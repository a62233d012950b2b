// POSTDESCRIPTOR: control-spec, section 3.14.
import { PeerError } from '../../../../shared/errors.ts';
import { parseFingerprint } from '../../../../shared/policy/router-set.ts';
import { PURPOSES, type Unlisted, type UnlistedDescriptors } from '../../../directory/unlisted-descriptors.ts';
import { OK } from '../reply.ts';
import type { Commands } from '../session.ts';
import { Arguments, quote, refuse } from '../syntax.ts';

export function descriptorCommands(unlisted: Pick<UnlistedDescriptors, 'add'>): Commands {
  return {
    async '+POSTDESCRIPTOR'(command) {
      const args = new Arguments(command, 0, ['purpose', 'cache']);
      const [given, cache] = [args.get('purpose') ?? 'general', args.get('cache') ?? 'no'];
      const purpose = PURPOSES.find((name) => name === given) ?? refuse(552, `Unknown purpose ${quote(given)}`);
      if (!/^(?:yes|no)$/i.test(cache)) refuse(552, `Unknown cache request ${quote(cache)}`);
      // A controller library may leave blank lines around it.
      const text = Buffer.from(`${command.body?.trim()}\n`, 'latin1');
      const refusal = await unlisted.add(text, purpose, cache.toLowerCase() === 'yes').catch((error: unknown) => {
        throw error instanceof PeerError ? refuse(554, `Couldn't parse router descriptor: ${error.message}`) : error;
      });
      return refusal === undefined ? OK : [{ status: 251, text: refusal }];
    },
  };
}

/** By fingerprint, or by a nickname that only one of them has. */
export function findUnlisted(all: readonly Unlisted[], name: string): Unlisted | undefined {
  const fingerprint = parseFingerprint(name);
  const rsaId = fingerprint && Buffer.from(fingerprint, 'hex');
  const found = all.filter(({ claims }) =>
    rsaId ? claims.rsaId.equals(rsaId) : claims.nickname.toLowerCase() === name.toLowerCase(),
  );
  return found.length === 1 ? found[0] : undefined;
}
