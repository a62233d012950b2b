import { RelayCommand } from '../../../shared/cells/constants.ts';
import type { RelayCircuits } from '../circuits/relay-circuits.ts';
import { newCounts } from './counts.ts';
import { HsDirectory, type HsDirectoryDeps } from './hs-directory.ts';
import { IntroPointRole } from './intro-point.ts';
import { RendezvousPointRole } from './rendezvous-point.ts';

interface OnionRolesDeps extends HsDirectoryDeps {
  readonly circuits: Pick<RelayCircuits, 'handle'>;
  readonly defences: { admitSingleHopRendezvous(): boolean };
}

/** Makes a relay an HSDir, an introduction point and a rendezvous point. */
export function startOnionRoles(deps: OnionRolesDeps) {
  const { circuits } = deps;
  const counts = newCounts();
  const hsDirectory = new HsDirectory(deps);
  const intro = new IntroPointRole({ ...deps, counts });
  const rendezvous = new RendezvousPointRole({ ...deps, counts });
  circuits.handle(RelayCommand.ESTABLISH_INTRO, (circuit, body) => intro.establish(circuit, body));
  circuits.handle(RelayCommand.INTRODUCE1, (circuit, body) => intro.introduce(circuit, body));
  circuits.handle(RelayCommand.ESTABLISH_RENDEZVOUS, (circuit, body) => rendezvous.establish(circuit, body));
  circuits.handle(RelayCommand.RENDEZVOUS1, (circuit, body) => rendezvous.join(circuit, body));
  return { counts, descriptorStored: hsDirectory.stored, close: () => hsDirectory.close() };
}
