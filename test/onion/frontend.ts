import { randomBytes } from 'node:crypto';
import { ExpandedKey } from '../../src/shared/crypto/expanded-key.ts';
import { onionAddress } from '../../src/shared/onion/address.ts';
import { buildOnionDescriptor } from '../../src/shared/onion/descriptor/descriptor.ts';

/** What Onionbalance does: it signs a descriptor of its own that lists an instance's introduction points. */
export function newFrontend() {
  const key = ExpandedKey.generate();
  const address = onionAddress(key.publicKey);
  const describe = (introPoints, epoch, nowMs) =>
    buildOnionDescriptor({
      identitySecret: key.exportSecret(),
      identity: key.publicKey,
      signingSeed: randomBytes(32),
      clients: [],
      lastRevision: 0n,
      introPoints,
      epoch,
      nowMs,
    }).text;
  return { address, identity: key.publicKey, obConfig: `MasterOnionAddress ${address}.onion\n`, describe };
}
