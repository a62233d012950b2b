import type { Subcommand } from './help.ts';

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
  {
    name: 'status',
    about: 'say whether the running relay is well',
    load: async () => (await import('./status.ts')).runStatus,
  },
  { name: 'inspect', about: 'verify directory documents', load: async () => (await import('./inspect.ts')).runInspect },
  {
    name: 'help',
    about: 'explain a subcommand, a flag or a torrc option',
    load: async () => (await import('./help.ts')).runHelp.bind(undefined, SUBCOMMANDS),
  },
  { name: 'version', about: 'print the version', load: async () => (await import('./help.ts')).runVersion },
];
