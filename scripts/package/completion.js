// Completion for bash, from the tables of subcommands, flags and options.
import { FLAG_ENTRIES } from '../../dist/main/cli/invocation.js';
import { OPTION_SECTIONS, valueName } from '../../dist/shared/options/reference.js';

export function bashCompletion(subcommands) {
  const rows = OPTION_SECTIONS.flatMap(([, section]) => Object.entries(section));
  const usable = rows.filter(([, { status }]) => status.is === 'implemented').map(([name, row]) => [`--${name}`, row]);
  const taking = (value) => usable.filter(([, row]) => valueName(row) === value).map(([name]) => name);
  const names = subcommands.map(({ name }) => name);
  const choices = FLAG_ENTRIES.flatMap(([name, { value = '' }]) => {
    const words = /^\[([a-z0-9|]+)\]$/.exec(value)?.[1];
    return words ? `${name}) words='${words.replaceAll('|', ' ')}' ;;` : [];
  });
  const flagsWith = (pattern) => FLAG_ENTRIES.filter(([, { value = '' }]) => pattern.test(value)).map(([name]) => name);
  const takingFiles = ['-f', ...flagsWith(/^FILE$/), ...taking('path')];
  const takingText = [...flagsWith(/^[A-Z]/), ...usable.map(([name]) => name)];
  const ownFlags = subcommands.map(
    ({ name, flags }) =>
      `${name}) words="${[...flags, '--help'].join(' ')}${flags.includes('--defaults-torrc') ? ' $options' : ''}" ;;`,
  );
  return `# Completion for ramson(1). It is generated from the program's own tables.

_ramson() {
  local current=$2 previous=$3 subcommand= words= word
  local options='${usable.map(([name]) => name).join(' ')}'
  COMPREPLY=()
  for word in "\${COMP_WORDS[@]:1:COMP_CWORD-1}"; do
    case $word in ${names.join('|')}) subcommand=$word && break ;; esac
  done
  case $previous in
    ${takingFiles.join('|')}) compopt -o default 2>/dev/null; return 0 ;;
    --instance) words=$(command ls /etc/tor/instances 2>/dev/null | grep -x '[A-Za-z0-9]*') ;;
    ${taking('0, 1').join('|')}) words='0 1' ;;
    ${taking('0, 1, auto').join('|')}) words='0 1 auto' ;;
    ${choices.join('\n    ')}
    ${takingText.join('|')}) return 0 ;;
    *)
      case $subcommand in
        '') words="-f ${flagsWith(/^/).join(' ')} $options"; [[ $current == -* ]] || words='${names.join(' ')}' ;;
        help) words='${[...names, 'options', ...rows.map(([name]) => name)].join(' ')}' ;;
        ${ownFlags.join('\n        ')}
      esac
      if [[ $subcommand && $subcommand != help && $current != -* ]]; then
        compopt -o default 2>/dev/null
        return 0
      fi
      ;;
  esac
  mapfile -t COMPREPLY < <(compgen -W "$words" -- "$current")
}
complete -F _ramson ramson
`;
}
