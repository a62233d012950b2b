interface Subcommand {
  readonly name: string;
  readonly about: string;
  /** Each is loaded only when asked for, so that a relay holds none of them in memory. */
  load(): Promise<(args: string[]) => Promise<number>>;
}

export const SUBCOMMANDS: readonly Subcommand[] = [
  {
    name: 'testnet',
    about: 'run a private Tor network on this machine',
    load: async () => (await import('./testnet.ts')).runTestnet,
  },
  { name: 'bench', about: 'measure speed beside C tor', load: async () => (await import('./bench.ts')).runBench },
  {
    name: 'stress',
    about: 'press a relay against its memory limit',
    load: async () => (await import('./stress.ts')).runStress,
  },
  {
    name: 'doctor',
    about: 'say what is wrong with a relay',
    load: async () => (await import('./doctor.ts')).runDoctor,
  },
  { name: 'inspect', about: 'verify directory documents', load: async () => (await import('./inspect.ts')).runInspect },
];
