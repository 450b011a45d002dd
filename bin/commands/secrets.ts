// Gets a passphrase or a key file: from a terminal, from a pipe, or through systemd. None passes through an argument.
import { isUtf8 } from 'node:buffer';
import { spawnSync } from 'node:child_process';
import { createReadStream, fstatSync, readSync } from 'node:fs';
import { setTimeout as pause } from 'node:timers/promises';
import { isatty } from 'node:tty';
import { DozeError, messageOf } from '../../layout/base/errors.js';
import { canonicalSecret } from '../../layout/format/keyring.js';
import { addon } from '../../native/addon.js';

const maxSecretBytes = 1 << 20;
const stdin = 0;
const newline = 0x0a;
const termios = { get: 0x5401, set: 0x5402, bytes: 64, localFlagsAt: 12, echo: 8 } as const;
const pollMs = 20;
/** At a terminal, or through systemd. */
export const typedTries = 3;

const tooLong = (what: string): DozeError => new DozeError('EFBIG', `${what} has more than 1 MiB, which is no key`);

export async function readKeyFile(path: string): Promise<Buffer> {
  addon.forbidDumps();
  const parts: Buffer[] = [];
  try {
    for await (const part of createReadStream(path, { end: maxSecretBytes })) parts.push(part as Buffer);
  } catch (error) {
    throw new DozeError('EINVAL', `the key file ${path} cannot be read (${messageOf(error)})`);
  }
  const secret = Buffer.concat(parts);
  if (secret.length > maxSecretBytes) throw tooLong(path);
  canonicalSecret(secret);
  return secret;
}

/** Byte by byte, so that the next line is left for the next question. */
async function readLine(): Promise<Buffer> {
  const line = Buffer.alloc(maxSecretBytes);
  for (let length = 0; length < line.length;) {
    try {
      if (readSync(stdin, line, length, 1, null) === 0 || line[length++] === newline) return line.subarray(0, length);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'EAGAIN') throw error;
      await pause(pollMs);
    }
  }
  throw tooLong('the input');
}

/** Node restores the terminal if Ctrl-C ends the program. */
async function readUnseen(prompt: string): Promise<Buffer> {
  const usual = Buffer.alloc(termios.bytes);
  addon.control(stdin, termios.get, usual);
  const quiet = Buffer.from(usual);
  quiet[termios.localFlagsAt] &= ~termios.echo;
  addon.control(stdin, termios.set, quiet);
  process.stderr.write(`${prompt}: `);
  try {
    return await readLine();
  } finally {
    addon.control(stdin, termios.set, usual);
    process.stderr.write('\n');
  }
}

function askSystemd(prompt: string): Buffer {
  const { status, stdout } = spawnSync('systemd-ask-password', ['--id=dozefs', '--timeout=0', `${prompt}:`], {
    stdio: ['ignore', 'pipe', 'ignore'],
  });
  if (status === 0) return stdout;
  throw new DozeError(
    'EACCES',
    'there is no terminal to ask for the passphrase, and systemd gave none; use a key file',
  );
}

/** Someone may type it, and so try again. */
export const isAsked = (): boolean => isatty(stdin) || fstatSync(stdin).isCharacterDevice();

export async function askPassphrase(prompt: string): Promise<Buffer> {
  addon.forbidDumps();
  const secret = isatty(stdin) ? await readUnseen(prompt) : isAsked() ? askSystemd(prompt) : await readLine();
  canonicalSecret(secret);
  return secret;
}

/** A typed one is asked for twice. */
export async function newSecret(keyFile: string | undefined): Promise<Buffer> {
  if (keyFile !== undefined) return readKeyFile(keyFile);
  if (isAsked() && !isatty(stdin))
    throw new DozeError('EINVAL', 'type the new passphrase, pipe it in, or give --key-file');
  const secret = await askPassphrase('New passphrase');
  // Of a binary key, only what comes before its first newline would count.
  if (!isUtf8(secret) || (!isatty(stdin) && (await readLine()).length > 0))
    throw new DozeError('EINVAL', 'a passphrase is one line of UTF-8; for any other key, use --key-file');
  if (isatty(stdin) && !canonicalSecret(await askPassphrase('The same again')).equals(canonicalSecret(secret)))
    throw new DozeError('EINVAL', 'the two passphrases differ; nothing was changed');
  return secret;
}
