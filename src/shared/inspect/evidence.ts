import type { KeyCertificate } from '../documents/key-certificate.ts';
import type { ArchivedDescriptorClaims } from '../documents/server-descriptor.ts';

export type ExtraInfoOwner = Pick<
  ArchivedDescriptorClaims,
  'rsaId' | 'rsaIdentityKey' | 'ed25519Id' | 'extraInfoDigest'
>;

/** What some documents need in order to be checked. */
export interface Evidence {
  /** Of the authorities that the caller trusts. */
  readonly certificates: readonly KeyCertificate[];
  /** The descriptor in which this relay names this extra-info document. */
  descriptorOf(rsaId: Buffer, digest: Buffer): ExtraInfoOwner | undefined;
  readonly onionIdentity: Buffer | undefined;
}

export function isoTime(wallMs: number): string {
  const latestDateMs = 8.64e15;
  return new Date(Math.min(wallMs, latestDateMs)).toISOString().replace('.000', '');
}
