import { toBase64, toHex } from '../bytes/encoding.ts';
import { errorAt } from '../documents/item.ts';
import { findLine } from '../documents/tokenizer.ts';
import { PeerError } from '../errors.ts';
import { subcredentialOf } from '../onion/blinding.ts';
import { openOnionDescriptor } from '../onion/descriptor/descriptor.ts';
import { verifyOuterLayer } from '../onion/descriptor/outer.ts';
import { type Evidence, isoTime } from './evidence.ts';
import type { Finding } from './report.ts';

export function inspectOnionDescriptor(text: Buffer, { onionIdentity }: Evidence): Finding<'onion-descriptor'> {
  const { blindedKey, revision, lifetimeMinutes, certExpiresMs } = verifyOuterLayer(text, undefined);
  const content = onionIdentity && decrypt(text, blindedKey, onionIdentity);
  const sealed = onionIdentity ? 'only authorised clients can read the rest' : 'the rest needs its onion address';
  return {
    kind: 'onion-descriptor',
    verdict: 'verified',
    reason: `its signature holds under its blinded key${content ? ', and it decrypts' : `; ${sealed}`}`,
    fields: {
      blindedKey: toBase64(blindedKey),
      revision: String(revision),
      lifetimeMinutes,
      certificateExpires: isoTime(certExpiresMs),
      introductionPoints: content?.introPoints.map(({ relay }) => toHex(relay.rsaId)),
    },
  };
}

function decrypt(text: Buffer, blindedKey: Buffer, identity: Buffer) {
  const subcredential = subcredentialOf(identity, blindedKey);
  try {
    // It carries no date of its own, so nothing in it counts as expired.
    return openOnionDescriptor({ text, blindedKey, subcredential, nowMs: 0 }).content;
  } catch (error) {
    if (!(error instanceof PeerError)) throw error;
    throw errorAt(text, findLine(text, 'superencrypted', 0, text.length), `with that address, ${error.message}`);
  }
}
