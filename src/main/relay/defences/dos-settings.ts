import type { Options } from '../../../shared/options/options.ts';
import { SECOND_MS } from '../../../shared/util/time.ts';
import type { NetworkParams } from '../../runtime/params.ts';

export type DosOptions = Pick<Options, Extract<keyof Options, `DoS${string}`> | 'BridgeRelay'>;
type OptionOf<T> = { [Name in keyof DosOptions]: T extends DosOptions[Name] ? Name : never }[keyof DosOptions];

/** The `...DefenseType` values. */
export const Defence = { NONE: 1, REFUSE: 2, CLOSE_CIRCUIT: 3 } as const;

export type DosSettings = ReturnType<typeof dosSettings>;

/** Each setting has one name in the torrc and the consensus. The torrc wins, unless it says `auto` or 0. */
export function dosSettings(options: DosOptions, params: NetworkParams) {
  const flag = (name: OptionOf<'auto'>): boolean => {
    const configured = options[name];
    // Many of a bridge's clients can share the address of one transport.
    return configured === 'auto' ? !options.BridgeRelay && params.flag(name, false) : configured;
  };
  const number = (name: OptionOf<number>, fallback: number, min = 1, max?: number): number =>
    options[name] || params.get(name, fallback, min, max);
  return {
    connections: {
      enabled: flag('DoSConnectionEnabled'),
      maxConcurrent: number('DoSConnectionMaxConcurrentCount', 100),
      rate: number('DoSConnectionConnectRate', 20),
      burst: number('DoSConnectionConnectBurst', 40),
      defence: number('DoSConnectionDefenseType', Defence.REFUSE, Defence.NONE, Defence.REFUSE),
      markMs: number('DoSConnectionConnectDefenseTimePeriod', 86_400, 10) * SECOND_MS,
    },
    circuits: {
      enabled: flag('DoSCircuitCreationEnabled'),
      minConnections: number('DoSCircuitCreationMinConnections', 3),
      rate: number('DoSCircuitCreationRate', 3),
      burst: number('DoSCircuitCreationBurst', 90),
      defence: number('DoSCircuitCreationDefenseType', Defence.REFUSE, Defence.NONE, Defence.REFUSE),
      markMs: number('DoSCircuitCreationDefenseTimePeriod', 3600, 0) * SECOND_MS,
      maxOverflows: params.get('dos_num_circ_max_outq', 3),
    },
    streams: {
      enabled: flag('DoSStreamCreationEnabled'),
      rate: number('DoSStreamCreationRate', 100),
      burst: number('DoSStreamCreationBurst', 300),
      defence: number('DoSStreamCreationDefenseType', Defence.REFUSE, Defence.NONE, Defence.CLOSE_CIRCUIT),
    },
    refuseSingleHopRendezvous: !options.BridgeRelay && flag('DoSRefuseSingleHopClientRendezvous'),
  };
}
