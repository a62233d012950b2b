import { wipe } from '../shared/crypto/digests.ts';
import type { Handlers } from '../shared/jobs/jobs.ts';
import type { OnionJobs } from '../shared/jobs/onion.ts';
import { periodIdentity } from '../shared/onion/blinding.ts';
import { buildOnionDescriptor, openOnionDescriptor } from '../shared/onion/descriptor/descriptor.ts';
import { verifyOuterLayer } from '../shared/onion/descriptor/outer.ts';
import { buildRing } from '../shared/onion/hash-ring.ts';
import { acceptIntroduction } from '../shared/onion/introduce.ts';

export const onionHandlers: Handlers<OnionJobs> = {
  checkOnionDescriptor({ text, nowMs }) {
    const { blindedKey, revision, lifetimeMinutes } = verifyOuterLayer(text, nowMs);
    return { blindedKey, revision, lifetimeMinutes };
  },
  buildOnionDescriptor: (order) =>
    thenWipe([order.identitySecret, order.signingSeed], () => buildOnionDescriptor(order)),
  openOnionDescriptor: (query) => thenWipe([query.clientSecret], () => openOnionDescriptor(query)),
  blindOnionIdentity: ({ identity, period }) => periodIdentity(identity, period),
  buildHashRing: ({ identities, epoch }) => buildRing(identities, epoch),
  acceptIntroduction: ({ keys, body }) => thenWipe([keys.encSecret], () => acceptIntroduction(keys, body)),
};

/** A job's input is this thread's own copy. */
function thenWipe<T>(secrets: (Buffer | undefined)[], work: () => T): T {
  try {
    return work();
  } finally {
    wipe(...secrets);
  }
}
