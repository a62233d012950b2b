import type { RelayTarget } from '../../shared/relay-target.ts';

/** A step in fetching or publishing a descriptor, in the words of the control protocol's HS_DESC event. */
export interface DescriptorEvent {
  readonly action: 'REQUESTED' | 'RECEIVED' | 'CREATED' | 'UPLOAD' | 'UPLOADED' | 'FAILED';
  /** The 56 lower-case characters. */
  readonly address: string;
  /** The descriptor's id. */
  readonly blindedKey: Buffer;
  readonly hsDir?: RelayTarget | undefined;
  /** Its place on the hash ring. */
  readonly hsDirIndex?: Buffer | undefined;
  readonly reason?: 'BAD_DESC' | 'QUERY_REJECTED' | 'UPLOAD_REJECTED' | 'NOT_FOUND' | 'UNEXPECTED' | 'QUERY_NO_HSDIR';
  /** With RECEIVED, for HS_DESC_CONTENT. */
  readonly text?: Buffer;
}
