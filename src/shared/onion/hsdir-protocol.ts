import { MAX_DESCRIPTOR_BYTES } from './descriptor/outer.ts';

/** The unpadded base64 of the blinded key follows. */
export const FETCH_PREFIX = '/tor/hs/3/';
export const PUBLISH_PATH = '/tor/hs/3/publish';

/** A descriptor must be shorter than this. */
export function maxDescriptorBytes(params: {
  get(name: string, fallback: number, min: number, max: number): number;
}): number {
  return params.get('HSV3MaxDescriptorSize', 50_000, 1, MAX_DESCRIPTOR_BYTES);
}
