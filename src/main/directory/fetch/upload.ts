import { messageOf } from '../../../shared/errors.ts';
import type { DirSource, UploadResult } from '../directory.ts';
import type { DirSettings } from '../settings.ts';
import { type Transport, Unreachable } from './transport.ts';

const MAX_ANSWER_BYTES = 64 * 1024;

/** A relay posts to the DirPort, or through BEGIN_DIR if that is out of reach. A bridge hides behind a full circuit. */
export function uploadDescriptor(
  transport: Transport,
  { authorities, excluded, isExclusionStrict, isPublicRelay }: DirSettings,
  body: string | Buffer,
  to: 'v3' | 'bridge',
): Promise<UploadResult[]> {
  const request = { path: '/tor/', body, anonymous: !isPublicRelay, maxBodyBytes: MAX_ANSWER_BYTES };
  const post = async (authority: DirSource, dirPort: DirSource['dirPort']): Promise<UploadResult> => {
    try {
      const { status, reason, headers } = await transport.request({ target: authority, dirPort }, request);
      return { authority, status, reason, isNew: status === 200 && !headers.has('x-descriptor-not-new') };
    } catch (error) {
      if (dirPort && error instanceof Unreachable) return post(authority, undefined);
      return { authority, status: undefined, reason: messageOf(error), isNew: false };
    }
  };
  return Promise.all(
    authorities
      .filter((authority) => (to === 'bridge' ? authority.isBridgeAuthority : authority.v3Identity))
      .filter((authority) => !(isExclusionStrict && excluded?.has(authority)))
      .map((authority) => post(authority, isPublicRelay ? authority.uploadPort : undefined)),
  );
}
