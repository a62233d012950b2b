import { HandshakeType } from '../../../shared/cells/constants.ts';
import { SECOND_MS } from '../../../shared/util/time.ts';
import type { Clock, Timer } from '../../runtime/clock.ts';
import type { NetworkParams } from '../../runtime/params.ts';
import type { OnionQueue } from '../onion-queue.ts';

const MIN_REQUESTS = 1000;

/**
 * Reports each period in which too large a share of the ntor requests was dropped: tor's rule for `overload-general`.
 * Returns the function that stops it.
 */
export function watchHandshakeOverload(
  { clock, params }: { readonly clock: Clock; readonly params: NetworkParams },
  { counts }: Pick<OnionQueue, 'counts'>,
  report: () => void,
): () => void {
  const total = (name: 'requested' | 'dropped') =>
    counts[HandshakeType.NTOR][name] + counts[HandshakeType.NTOR_V3][name];
  const assessLater = (): Timer => {
    const before = { requested: total('requested'), dropped: total('dropped') };
    return clock.after(params.get('overload_onionskin_ntor_period_secs', 21_600, 1) * SECOND_MS, () => {
      const requested = total('requested') - before.requested;
      const dropped = total('dropped') - before.dropped;
      // The parameter counts thousandths of a percent.
      const fraction = params.get('overload_onionskin_ntor_scale_percent', 1000, 0, 100_000) / 100_000;
      timer = assessLater();
      if (requested >= MIN_REQUESTS && dropped >= requested * fraction) report();
    });
  };
  let timer = assessLater();
  return () => timer.cancel();
}
