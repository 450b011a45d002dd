// The manual page and the bash completion, made from the tables of commands and mount options.
import { mountOptions, usageOf } from '../mounts/mount-options.js';
import { version } from '../text/version.js';
import { CommandSpec } from './spec.js';
import { about, commands, flagUsage, groups } from './table.js';

const roff = (text: string): string => text.replaceAll('\\', '\\e').replaceAll('-', '\\-').replace(/^[.']/, '\\&$&');
const sentence = (text: string): string => `${text[0].toUpperCase()}${text.slice(1)}.`;
const entry = (term: string, text: string): string => `.TP\n\\fB${roff(term)}\\fR\n${roff(text)}`;
const synopsisOf = ({ name, flags, operands }: CommandSpec): string =>
  `dozefs ${name} ${flags.length > 0 ? '[options] ' : ''}${operands}`.trim();

function commandEntry(command: CommandSpec): string {
  const flags = command.flags.map((flag) => entry(flagUsage(flag), sentence(flag.help)));
  return [entry(synopsisOf(command), sentence(command.summary)), '.RS', ...flags, '.RE'].join('\n');
}

export function manualPage(): string {
  return String.raw`.TH DOZEFS 8 "" "dozefs ${version}" "System Administration"
.SH NAME
dozefs, mount.dozefs \- ${roff(about)}
.SH SYNOPSIS
.nf
${commands.map((command) => roff(synopsisOf(command))).join('\n')}
mount \-t dozefs @LABEL MOUNTPOINT
.fi
.SH DESCRIPTION
A pool is a chain of links, and a link is one disk, a mirrored pair, or a stripe of either.
One link, the head, takes all writes and holds the index, so the others can sleep.
Mounting is all the recovery that a crash needs.
Without redundancy, losing a disk costs the file data on it and, for the head, the latest changes.
.SH COMMANDS
${commands.map(commandEntry).join('\n')}
.SH MOUNT OPTIONS
${mountOptions.map((option) => entry(usageOf(option), sentence(option.help))).join('\n')}
.PP
The usual options of fstab, such as defaults, nofail, _netdev and x\-systemd.*, are accepted.
A SIZE is written 256K, 4G, 4GiB or 1.5T, always in powers of 1024.
A TIME is written 90, 90s, 10m or 1h.
.SH EXIT STATUS
${entry('0', 'Success.')}
${entry('1', 'The command failed, or scrub found damage that it could not repair.')}
${entry('2', 'From status: the pool is degraded.')}
${entry('3', 'From status: the pool has failed or, in the list of all pools, its daemon has died.')}
.SH ENVIRONMENT
${entry('NO_COLOR', 'When set, status uses no colour.')}
.SH FILES
${entry('/var/log/dozefs.log, ~/.local/state/dozefs.log', "The log of root's daemons, and of a user's.")}
${entry('/run/dozefs/, /tmp/dozefs-UID/', "The control sockets of root's daemons, and of a user's.")}
.SH EXAMPLES
.nf
dozefs mkfs \-\-label media /dev/sdb /dev/sdc /dev/sdd
dozefs mount \-o allow_other,idle=20m @media /srv/media
.fi
.SH SEE ALSO
fstab(5), hdparm(8), mount(8), and the docs directory of the dozefs package.
`;
}

export function bashCompletion(): string {
  const wordsAfter = (start: string): string =>
    [
      ...new Set(
        commands.flatMap(({ name }) => (name.startsWith(start) ? name.slice(start.length).split(' ')[0] : [])),
      ),
    ].join(' ');
  const groupCases = Object.keys(groups).map((word) => `    ${word}) group='${wordsAfter(`${word} `)}' ;;`);
  const flagsOf = ({ flags }: CommandSpec): string[] => flags.flatMap((flag) => flag.usage.match(/-[-a-zL0]+/g) ?? []);
  const cases = commands.map((command) => `    '${command.name}') flags='${flagsOf(command).join(' ')}' ;;`);
  const options = mountOptions.flatMap(({ name, value }) =>
    value?.includes('|') ? value.split('|').map((choice) => `${name}=${choice}`) : value ? `${name}=` : name,
  );
  return `# Completion of dozefs for bash. Whatever is not offered here completes as a file name.
_dozefs() {
  local line=\${COMP_LINE:0:COMP_POINT} words flags group
  read -ra words <<<"$line"
  [[ $line == *' ' ]] && words+=('')
  local word=\${words[-1]} command=\${words[1]}
  case $command in
${groupCases.join('\n')}
  esac
  [[ -n $group ]] && command+=" \${words[2]}"
  case $command in
${cases.join('\n')}
  esac
  COMPREPLY=()
  if ((\${#words[@]} == 2)); then
    mapfile -t COMPREPLY < <(compgen -W '${wordsAfter('')} help' -- "$word")
  elif [[ -n $group && \${#words[@]} == 3 ]]; then
    mapfile -t COMPREPLY < <(compgen -W "$group" -- "$word")
  elif [[ \${words[-2]} == -o || \${words[-2]} == --options ]]; then
    local last=\${word##*,}
    mapfile -t COMPREPLY < <(compgen -P "\${word%"$last"}" -W '${options.join(' ')}' -- "$last")
    # Readline replaces only what follows the last "=".
    [[ $word == *=* && $COMP_WORDBREAKS == *=* ]] && COMPREPLY=("\${COMPREPLY[@]#"\${word%=*}="}")
    compopt -o nospace 2>/dev/null
  elif [[ $word == -* ]]; then
    mapfile -t COMPREPLY < <(compgen -W "$flags --help" -- "$word")
  fi
  return 0
}
complete -o default -F _dozefs dozefs
`;
}
