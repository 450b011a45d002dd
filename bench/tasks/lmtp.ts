// Delivers mail over LMTP (RFC 2033), and looks in Maildirs for what was accepted.
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { createInterface } from 'node:readline';

const senders = 16;
const bodyBytes = [1000, 4000, 4000, 16_000, 60_000];

/** A message follows from its id, and begins with it. */
function messageOf(id: string): string {
  const bytes = bodyBytes[createHash('md5').update(id).digest()[0] % bodyBytes.length];
  const body = createHash('shake128', { outputLength: (bytes * 3) / 4 })
    .update(id)
    .digest('base64');
  return `Message-ID: <${id}>\nSubject: test\n\n${body.replace(/.{1,76}/g, '$&\n')}`;
}

/** Each sender has a mailbox, and goes on until the time is up or a message is refused. */
export async function deliver({ socket, batch, seconds }: { socket: string; batch: string; seconds: number }) {
  const accepted: string[] = [];
  const refusals: string[] = [];
  const startMs = performance.now();
  async function send(user: string): Promise<void> {
    const connection = connect(socket);
    await once(connection, 'connect');
    const lines = createInterface(connection)[Symbol.asyncIterator]();
    const expect = async (...codes: number[]): Promise<void> => {
      for (const code of codes) {
        let line: string | undefined;
        do line = (await lines.next()).value;
        while (line?.[3] === '-');
        if (!line?.startsWith(String(code))) throw new Error(line ?? 'the server hung up');
      }
    };
    try {
      connection.write('LHLO localhost\r\n');
      await expect(220, 250);
      for (let nth = 0; performance.now() - startMs < 1000 * seconds; nth++) {
        const id = `${batch}.${nth}@${user}`;
        connection.write(`MAIL FROM:<sender@example.com>\r\nRCPT TO:<${user}@example.com>\r\nDATA\r\n`);
        await expect(250, 250, 354);
        connection.write(`${messageOf(id).replaceAll('\n', '\r\n')}.\r\n`);
        await expect(250);
        accepted.push(id);
      }
    } finally {
      connection.destroy();
    }
  }
  await Promise.all(
    Array.from({ length: senders }, (_, nth) =>
      send(`user${nth}`).catch((error: Error) => refusals.push(error.message)),
    ),
  );
  return { accepted, refusals, seconds: (performance.now() - startMs) / 1000 };
}

/** The ids of the messages that are there whole. */
export function wholeMessages({ folder }: { folder: string }): string[] {
  const names = readdirSync(folder, { recursive: true, encoding: 'utf8' }).filter((name) => /\/(new|cur)\//.test(name));
  return names.flatMap((name) => {
    const text = readFileSync(join(folder, name), 'latin1');
    const id = /^Message-ID: <(.*)>$/m.exec(text)?.[1];
    return id && text.endsWith(messageOf(id)) ? id : [];
  });
}
