import { toBase64, toHex } from '../bytes/encoding.ts';
import { type ExtraInfo, parseExtraInfo } from '../documents/extra-info.ts';
import { parseArchivedMicrodescriptor } from '../documents/microdescriptor.ts';
import { formatEndpoint } from '../policy/address.ts';
import { formatSummary } from '../policy/port-summary.ts';
import { formatRule } from '../policy/rule.ts';
import { type Evidence, isoTime } from './evidence.ts';
import { verifyDescriptor } from './old-descriptor.ts';
import type { Finding } from './report.ts';

export function inspectServerDescriptor(text: Buffer): Finding<'server-descriptor'> {
  const { claims, flaw } = verifyDescriptor(text);
  const tooOld = "with no Ed25519 identity it is too old for today's network";
  return {
    kind: 'server-descriptor',
    verdict: 'verified',
    reason: claims.ed25519Id ? 'both signatures and all certificates hold' : 'the RSA signature holds',
    caveat: claims.ed25519Id ? undefined : tooOld + (flaw ? `, and ${flaw}` : ''),
    fields: {
      ...headingOf(claims),
      certificatesExpire: claims.certsExpireMs === undefined ? undefined : isoTime(claims.certsExpireMs),
      orPorts: claims.orPorts.map(formatEndpoint),
      dirPort: claims.dirPort,
      platform: claims.platform,
      protocols: claims.protocols,
      uptimeSeconds: claims.uptimeSeconds,
      bandwidth: claims.bandwidth,
      contact: claims.contact,
      ntorKey: claims.ntorKey && toBase64(claims.ntorKey),
      family: claims.family,
      familyIds: claims.familyIds,
      exitPolicy: claims.exitPolicy.map(formatRule),
      exitPortsIpv6: formatSummary(claims.exitPortsIpv6),
    },
  };
}

export function inspectExtraInfo(text: Buffer, evidence: Evidence): Finding<'extra-info'> {
  const { claims, verify } = parseExtraInfo(text);
  const descriptor = evidence.descriptorOf(claims.rsaId, claims.digest);
  if (descriptor || claims.ed25519Id) verify(descriptor);
  const lacking = `${claims.ed25519Id ? 'the Ed25519 signature holds; ' : ''}the RSA signature needs its descriptor`;
  return {
    kind: 'extra-info',
    verdict: descriptor ? 'verified' : 'unverified',
    reason: descriptor ? 'its signatures hold, and its descriptor names it' : lacking,
    fields: {
      ...headingOf(claims),
      transports: claims.transports,
      statistics: Object.fromEntries(claims.statistics),
    },
  };
}

export function inspectMicrodescriptor(text: Buffer): Finding<'microdescriptor'> {
  const microdescriptor = parseArchivedMicrodescriptor(text);
  return {
    kind: 'microdescriptor',
    verdict: 'unsigned',
    reason: 'it is genuine if a verified consensus lists its digest',
    caveat: microdescriptor.ntorKey ? undefined : "with no ntor key it is too old for today's network",
    fields: {
      digest: toBase64(microdescriptor.digest),
      ed25519Id: microdescriptor.ed25519Id && toBase64(microdescriptor.ed25519Id),
      ntorKey: microdescriptor.ntorKey ? toBase64(microdescriptor.ntorKey) : '',
      family: microdescriptor.family,
      familyIds: microdescriptor.familyIds,
      exitPorts: formatSummary(microdescriptor.exitPorts),
      exitPortsIpv6: formatSummary(microdescriptor.exitPortsIpv6),
    },
  };
}

/** What a descriptor and its extra-info both begin with. */
function headingOf(claims: Pick<ExtraInfo, 'nickname' | 'rsaId' | 'ed25519Id' | 'digest' | 'publishedMs'>) {
  return {
    nickname: claims.nickname,
    fingerprint: toHex(claims.rsaId),
    ed25519Id: claims.ed25519Id && toBase64(claims.ed25519Id),
    digest: toHex(claims.digest),
    published: isoTime(claims.publishedMs),
  };
}
