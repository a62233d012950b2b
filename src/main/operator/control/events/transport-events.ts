import type { ServerTransports } from '../../../relay/bridge/server-transports.ts';
import { asWord, fields } from '../syntax.ts';
import type { EventSources } from './subscriptions.ts';

export function transportEvents(transports: Pick<ServerTransports, 'changed' | 'served'> | undefined): EventSources {
  const listening = (): string[] =>
    (transports?.served('0.0.0.0') ?? []).map(({ name, endpoint }) =>
      fields(['server', asWord(name), endpoint.host, endpoint.port]),
    );
  return {
    TRANSPORT_LAUNCHED({ on }) {
      let known = listening();
      on(transports?.changed, () => {
        const before = known;
        known = listening();
        return known.filter((one) => !before.includes(one));
      });
    },
  };
}
