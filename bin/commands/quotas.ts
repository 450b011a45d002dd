// `dozefs quota`.
import { spawnSync } from 'node:child_process';
import { DozeError } from '../../layout/base/errors.js';
import { table } from '../text/columns.js';
import { parseSize } from '../text/parse.js';
import { rawOperands } from '../text/raw-arguments.js';
import { jsonText, say, printable, formatBytes } from '../text/text.js';
import { operandOf, askAbout } from './volume-operand.js';

const databases = { user: 'passwd', group: 'group' };

/** The names and ids that the system has for some of either. */
function lookUp(kind: 'user' | 'group', keys: (string | number)[]): { name: string; id: number }[] {
  const { stdout } =
    keys.length > 0
      ? spawnSync('getent', [databases[kind], '--', ...keys.map(String)], { encoding: 'utf8' })
      : { stdout: '' };
  return (stdout ?? '')
    .split('\n')
    .filter(Boolean)
    .map((line) => ({ name: line.split(':')[0], id: Number(line.split(':')[2]) }));
}

function idOfOwner(kind: 'user' | 'group', typed: string): number {
  const id = /^\d{1,10}$/.test(typed) ? Number(typed) : lookUp(kind, [typed]).at(0)?.id;
  if (id === undefined) throw new DozeError('EINVAL', `there is no ${kind} "${typed}"`);
  return id;
}

export async function set(operands: string[], { user, group }: { user?: string; group?: string }): Promise<void> {
  const limitBytes = operands[1].trim().toLowerCase() === 'none' ? undefined : parseSize(operands[1]);
  if (limitBytes === 0)
    throw new DozeError('EINVAL', 'other programs take a quota of 0 for none; give none, or a size');
  const kind = user !== undefined ? 'user' : group !== undefined ? 'group' : 'volume';
  const id = kind === 'volume' ? 0 : idOfOwner(kind, (user ?? group)!);
  const volume = operandOf(rawOperands(operands)[0]);
  await askAbout(volume, { command: 'quota-set', ino: volume.ino, kind, id, limitBytes });
}

export async function list(operands: string[], { json }: { json?: boolean }): Promise<void> {
  const volume = operandOf(rawOperands(operands)[0]);
  const quotas = await askAbout(volume, { command: 'quota-list', ino: volume.ino });
  const namesOf = (wanted: 'user' | 'group'): Map<number, string> =>
    new Map(
      lookUp(
        wanted,
        quotas.filter(({ kind }) => kind === wanted).map(({ id }) => id),
      ).map(({ id, name }) => [id, name]),
    );
  const names = { volume: new Map<number, string>(), user: namesOf('user'), group: namesOf('group') };
  const all = quotas.map(({ kind, id, usedBytes, limitBytes }) => ({
    kind,
    id: kind === 'volume' ? null : id,
    name: names[kind].get(id) ?? null,
    usedBytes,
    limitBytes,
  }));
  if (json) return console.log(jsonText(all));
  if (all.length === 0) return say('The volume has no quotas.');
  const rows = all.map((it) => [
    printable(`${it.kind} ${it.name ?? it.id ?? ''}`),
    formatBytes(it.usedBytes),
    formatBytes(it.limitBytes),
  ]);
  console.log(table([['FOR', 'USED', 'LIMIT'], ...rows], [1, 2]).join('\n'));
}
