// `dozefs send` and `dozefs receive`.
import { fstatSync } from 'node:fs';
import { DozeError } from '../../layout/base/errors.js';
import { Bytes } from '../../layout/base/packing.js';
import type { Progress } from '../../journal/api/pool-admin.js';
import { rawOperands } from '../text/raw-arguments.js';
import { say, textOfName } from '../text/text.js';
import { withProgress } from './progress.js';
import { placeOf, operandOf, askAbout } from './volume-operand.js';

function toStdout(bytes: Buffer): Promise<void> {
  return new Promise((resolve, reject) =>
    process.stdout.write(bytes, (error) =>
      error ? reject(new DozeError('EPIPE', `cannot write the stream: ${error.message}`)) : resolve(),
    ),
  );
}

export async function send(operands: string[], flags: { since?: string; resume?: string }): Promise<void> {
  const [path, name] = rawOperands(operands);
  const since = flags.since ? rawOperands([flags.since])[0] : undefined;
  if (process.stdout.isTTY)
    throw new DozeError('EINVAL', 'the stream is not for a terminal; send it to a file or a pipe');
  // The write that failed says why.
  process.stdout.removeAllListeners('error').on('error', () => {});
  const volume = operandOf(path);
  const request = { command: 'send', ino: volume.ino, name, since, token: flags.resume || undefined } as const;
  await withProgress((progress) => askAbout(volume, request, { progress, output: toStdout }));
}

export async function receive(
  operands: string[],
  { token, abort }: { token?: boolean; abort?: boolean },
): Promise<void> {
  const volume = operandOf(rawOperands(operands)[0], true);
  const target = { ino: volume.ino, entry: volume.entry };
  if (token) return say((await askAbout(volume, { command: 'receive-token', ...target })) ?? '');
  if (abort) {
    // A first transfer does not show, so something else may have taken its name.
    for (const it of [placeOf(rawOperands(operands)[0]) ?? [], volume].flat())
      if (await askAbout(it, { command: 'receive-abort', ino: it.ino, entry: it.entry }))
        return say('Freed what had arrived.');
    return say('No transfer is unfinished.');
  }
  if (process.stdin.isTTY) throw new DozeError('EINVAL', 'give the stream on standard input, from a file or a pipe');
  const run = (progress?: Progress): Promise<Bytes> =>
    askAbout(volume, { command: 'receive', ...target }, { progress, input: process.stdin });
  // At the other end of a pipe, the sender shows it.
  say(`Received ${textOfName(await (fstatSync(0).isFile() ? withProgress(run) : run()))}.`);
}
