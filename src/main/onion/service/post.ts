import { OperatorError } from '../../../shared/errors.ts';
import { parseOnionAddress } from '../../../shared/onion/address.ts';
import type { RelayTarget } from '../../../shared/relay-target.ts';
import type { WorkerPool } from '../../runtime/worker-pool.ts';
import type { HashRings, ResponsibleDir } from '../hash-rings.ts';
import { Uploads, type UploadsDeps } from './uploads.ts';

/** A descriptor that somebody else has signed, such as an Onionbalance frontend. */
export interface Posting {
  readonly address: string;
  readonly text: Buffer;
  /** In place of the responsible directories. */
  readonly hsDirs: readonly RelayTarget[] | undefined;
}

interface Deps extends Omit<UploadsDeps, 'address' | 'onProgress'> {
  readonly workers: Pick<WorkerPool, 'run'>;
  readonly rings: Pick<HashRings, 'epochs' | 'responsible'>;
}

/** Starts one upload to each directory (control-spec, HSPOST). Rejects with a PeerError if the text is no descriptor. */
export async function postDescriptor(deps: Deps, { address, text, hsDirs }: Posting): Promise<void> {
  const { blindedKey, revision } = await deps.workers.run('checkOnionDescriptor', { text, nowMs: deps.clock.wallMs() });
  const dirs = hsDirs?.map((hsDir) => ({ hsDir })) ?? (await responsibleDirs(deps, address, blindedKey));
  const uploads = new Uploads({ ...deps, address, onProgress() {} }, text.toString('latin1'), blindedKey);
  uploads.sendTo(dirs, `posted descriptor of revision ${revision}`);
}

/** Only its blinded key tells which time period a descriptor is for. Like tor, we take any other to be current. */
async function responsibleDirs({ workers, rings }: Deps, address: string, key: Buffer): Promise<ResponsibleDir[]> {
  const identity = parseOnionAddress(address);
  if (!identity || !rings.epochs) throw new OperatorError('The directories of that address are not known yet.');
  const { store, fetch } = rings.epochs;
  for (const epoch of store) {
    const blinded = await workers.run('blindOnionIdentity', { identity, period: epoch.period });
    if (blinded.blindedKey.equals(key)) return rings.responsible('store', epoch, blinded);
  }
  return rings.responsible('store', fetch, { blindedKey: key });
}
