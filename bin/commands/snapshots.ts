// `dozefs snapshot`.
import { createInterface } from 'node:readline';
import { PassThrough } from 'node:stream';
import { Keep, periods, Period } from '../../fs/records/volume.js';
import { Change } from '../../fs/volumes/changes.js';
import { DozeError } from '../../layout/base/errors.js';
import { Results } from '../control/messages.js';
import { SnapshotFacts, maxKept } from '../control/volume-messages.js';
import { table } from '../text/columns.js';
import { oneOf, parseCount } from '../text/parse.js';
import { rawOperands } from '../text/raw-arguments.js';
import { say, textOfName, jsonText, printable, formatBytes, counted } from '../text/text.js';
import { syncMappings } from './sync-mappings.js';
import { Operand, askAbout, confirm, operandOf } from './volume-operand.js';

const namesInQuestion = 5;
const signs = { added: '+', removed: '-', modified: 'M', renamed: 'R' };

export async function snapshotsOf(volume: Operand): Promise<SnapshotFacts[]> {
  const all: SnapshotFacts[] = [];
  for (let first: number | null = 0; first !== null;) {
    const page: Results['snapshot-list'] = await askAbout(volume, { command: 'snapshot-list', ino: volume.ino, first });
    all.push(...page.snapshots);
    first = page.next;
  }
  return all;
}

export async function create(operands: string[]): Promise<void> {
  const [path, name] = rawOperands(operands);
  const volume = operandOf(path);
  await syncMappings(volume.path);
  say(textOfName(await askAbout(volume, { command: 'snapshot-create', ino: volume.ino, name })));
}

export async function list(operands: string[], { json }: { json?: boolean }): Promise<void> {
  const all = (await snapshotsOf(operandOf(rawOperands(operands)[0]))).map((it) => ({
    name: textOfName(it.name),
    time: new Date(it.wallMs).toISOString(),
    heldBytes: it.heldBytes,
    automatic: it.isAutomatic,
    damaged: it.isDamaged,
  }));
  if (json) return console.log(jsonText(all));
  if (all.length === 0) return say('The volume has no snapshots.');
  const rows = all.map((it) => [
    printable(it.name),
    it.time.replace(/T(.{8}).*/, ' $1'),
    formatBytes(it.heldBytes),
    it.damaged ? 'damaged' : '',
  ]);
  console.log(table([['NAME', 'TAKEN (UTC)', 'HOLDS', ''], ...rows], [2]).join('\n'));
}

export async function remove(operands: string[]): Promise<void> {
  const [path, ...names] = rawOperands(operands);
  const volume = operandOf(path);
  await askAbout(volume, { command: 'snapshot-delete', ino: volume.ino, names });
}

export async function diff(operands: string[], { json }: { json?: boolean }): Promise<void> {
  const [path, since, until] = rawOperands(operands);
  const volume = operandOf(path);
  const lines = new PassThrough({ encoding: 'latin1' });
  createInterface({ input: lines }).on('line', (line) => {
    const { kind, ...names } = JSON.parse(line) as Change;
    const [path, newPath] = [names.path, names.newPath].map((it) => it && (textOfName(it.slice(1)) || '.'));
    say(json ? JSON.stringify({ kind, path, newPath }) : `${signs[kind]} ${path}${newPath ? ` -> ${newPath}` : ''}`);
  });
  await askAbout(
    volume,
    { command: 'snapshot-diff', ino: volume.ino, since, until },
    { output: (bytes) => void lines.write(bytes) },
  );
}

export async function rollback(
  operands: string[],
  { yes, acceptLoss = false }: { yes?: boolean; acceptLoss?: boolean },
): Promise<void> {
  const [path, name] = rawOperands(operands);
  const volume = operandOf(path);
  const names = (await snapshotsOf(volume)).map((it) => it.name);
  const later = names.includes(name) ? names.slice(names.indexOf(name) + 1).map(textOfName) : [];
  const shown = later.slice(0, namesInQuestion).join(', ') + (later.length > namesInQuestion ? ', ...' : '');
  if (later.length > 0) await confirm(`this deletes ${counted(later.length, 'later snapshot')} (${shown})`, yes);
  await askAbout(volume, {
    command: 'snapshot-rollback',
    ino: volume.ino,
    name,
    dropsLater: later.length > 0,
    acceptLoss,
  });
}

export const keepText = (keep: Keep): string =>
  periods.flatMap((period) => (keep[period] ? `${period}=${keep[period]}` : [])).join() || 'none';

export function parseKeep(text: string): Keep {
  const keep: Partial<Record<Period, number>> = {};
  for (const rule of text.trim().toLowerCase() === 'none' ? [] : text.split(/\s*,\s*|(?<=\d)\s+/).filter(Boolean)) {
    const [word, count, ...more] = rule.split('=');
    if (count === undefined || more.length > 0)
      throw new DozeError('EINVAL', `"${rule}" is not a rule such as daily=14, or none`);
    const period = oneOf(periods)(word);
    if (period in keep) throw new DozeError('EINVAL', `${period} is given twice`);
    if ((keep[period] = parseCount(count)) > maxKept)
      throw new DozeError('EINVAL', `a rule may keep ${maxKept} snapshots at most`);
  }
  return keep;
}

export async function keep(operands: string[]): Promise<void> {
  const rules = operands.length > 1 ? parseKeep(operands[1]) : undefined;
  const volume = operandOf(rawOperands(operands)[0]);
  say(keepText(await askAbout(volume, { command: 'snapshot-keep', ino: volume.ino, keep: rules })));
}
