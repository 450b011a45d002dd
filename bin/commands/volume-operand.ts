// Finds the volume that a command names, and the way to ask about it.
import { once } from 'node:events';
import { fstatSync, lstatSync, openSync, statSync } from 'node:fs';
import { basename, dirname } from 'node:path';
import { createInterface } from 'node:readline/promises';
import { O_PATH, pathOfBytes } from '../text/raw-arguments.js';
import { DozeError, capitalised } from '../../layout/base/errors.js';
import { Bytes } from '../../layout/base/packing.js';
import { AskOptions, ask } from '../control/client.js';
import { ownUid } from '../control/folder.js';
import { Results } from '../control/messages.js';
import { VolumeRequest } from '../control/volume-messages.js';
import { Mount, mountOnDevice } from '../mounts/mount-table.js';
import { textOfName, printable } from '../text/text.js';

export interface Operand {
  /** As it was typed. */
  readonly name: string;
  readonly mount: Mount;
  readonly ino: number;
  /** If it does not exist, its last name. `ino` is then its directory. */
  readonly entry?: Bytes;
  /** Leads to `ino`, and is plain text whatever that is called. */
  readonly path: string;
}

/** The directory stays open while this process lives. */
export const operandOf = (raw: Bytes, mayBeNew = false): Operand =>
  open(raw, mayBeNew && !lstatSync(pathOfBytes(raw), { throwIfNoEntry: false }));

/** As if nothing had that name. Undefined for the top of a mount. */
export function placeOf(raw: Bytes): Operand | undefined {
  const [own, above] = [raw, dirname(raw)].map((it) => statSync(pathOfBytes(it), { throwIfNoEntry: false })?.dev);
  return own === above && !['.', '..'].includes(basename(raw)) ? open(raw, true) : undefined;
}

function open(raw: Bytes, isNew: boolean): Operand {
  const name = textOfName(raw);
  const at = isNew ? dirname(raw) : raw;
  if (!statSync(pathOfBytes(at), { throwIfNoEntry: false }))
    throw new DozeError('ENOENT', `${textOfName(at)} does not exist`);
  const fd = openSync(pathOfBytes(at), O_PATH);
  const { dev, ino } = fstatSync(fd, { bigint: true });
  const mount = mountOnDevice(dev);
  if (!mount) throw new DozeError('EINVAL', `${name} is not in a dozefs pool`);
  return {
    name,
    mount,
    ino: Number(ino),
    entry: isNew ? basename(raw) : undefined,
    path: `/proc/${process.pid}/fd/${fd}`,
  };
}

/** Errors begin with the operand. */
export async function askAbout<R extends VolumeRequest>(
  { name, mount, path }: Operand,
  request: R,
  options?: AskOptions,
): Promise<Results[R['command']]> {
  try {
    if (ownUid() === 0 || ownUid() === mount.ownerUid) return await ask(mount, request, options);
    if (!request.command.startsWith('snapshot-')) throw new DozeError('EACCES', 'only root may do that');
    return (await import('../control/desk-client.js')).askThroughMount(path, request);
  } catch (error) {
    throw error instanceof DozeError ? new DozeError(error.code, `${name}: ${error.message}`) : error;
  }
}

/** For a step that cannot be undone. Where nobody can be asked, it needs --yes. */
export async function confirm(consequence: string, yes = false): Promise<void> {
  if (yes) return;
  if (!process.stdin.isTTY) throw new DozeError('ECANCELED', `${consequence}; repeat it with --yes`);
  const lines = createInterface({ input: process.stdin, output: process.stderr });
  const closed = once(lines, 'close').then(() => '');
  const answer = await Promise.race([
    lines.question(`${printable(capitalised(consequence))}. Go on? [y/N] `),
    closed,
  ]).catch(() => '');
  lines.close();
  if (!/^y(es)?$/i.test(answer.trim())) throw new DozeError('ECANCELED', 'nothing has changed');
}
