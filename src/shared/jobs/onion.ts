import type { PeriodIdentity } from '../onion/blinding.ts';
import type { DescriptorOrder, DescriptorQuery, OpenedDescriptor } from '../onion/descriptor/descriptor.ts';
import type { DescriptorSummary } from '../onion/descriptor/outer.ts';
import type { Epoch, TimePeriod } from '../onion/epochs.ts';
import type { ServiceKeys } from '../onion/hs-ntor.ts';
import type { AcceptedInvitation } from '../onion/introduce.ts';

export interface OnionJobs {
  checkOnionDescriptor: { input: { text: Buffer; nowMs: number }; output: DescriptorSummary };
  buildOnionDescriptor: { input: DescriptorOrder; output: { text: string; revision: bigint } };
  openOnionDescriptor: { input: DescriptorQuery; output: OpenedDescriptor };
  blindOnionIdentity: { input: { identity: Buffer; period: TimePeriod }; output: PeriodIdentity };
  buildHashRing: { input: { identities: Buffer; epoch: Epoch }; output: Buffer };
  acceptIntroduction: { input: { keys: ServiceKeys; body: Buffer }; output: AcceptedInvitation };
}
