// The subcommands, as the built program describes them.
import { SUBCOMMANDS } from '../../dist/main/cli/subcommands.js';
import { inProject, run } from './programs.js';

/** Each with the flags that its --help names in its usage line or at the start of an entry. */
export function describeSubcommands() {
  return SUBCOMMANDS.map(({ name, about }) => {
    const help = name === 'help' ? '' : run(process.execPath, [inProject('bin/ramson.js'), name, '--help']);
    const flags = help.match(/(?<=\[|^ {2}(?:-\w, )?)(?:--[a-z][a-z-]*|-f)\b/gm) ?? [];
    return { name, about, flags: [...new Set(flags)].filter((flag) => flag !== '--help') };
  });
}
