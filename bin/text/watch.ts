// Shows a report afresh every second: on a terminal in one screen, until `q`.
import { setTimeout as pause } from 'node:timers/promises';

const refreshMs = 1000;
/** The alternate screen, without a cursor and without wrapping. */
const screen = { enter: '\x1b[?1049h\x1b[?25l\x1b[?7l', leave: '\x1b[?7h\x1b[?25h\x1b[?1049l' };
const ctrlC = '\x03';

function draw(text: string): void {
  const lines = text.split('\n');
  const room = Math.max(1, (process.stdout.rows || Infinity) - 1);
  const footer = `${lines.length > room ? `${lines.length - room} more lines; ` : ''}q quits`;
  // Each line is drawn over the old one and its rest erased, which does not flicker as clearing the screen would.
  process.stdout.write(`\x1b[H${[...lines.slice(0, room), footer].join('\x1b[K\n')}\x1b[J`);
}

/** Ends only with the process, or by throwing. */
export async function watch(next: () => Promise<string>, kind: 'lines' | 'screen'): Promise<never> {
  const { stdin, stdout } = process;
  const redraws = kind === 'screen' && stdout.isTTY && process.env.TERM !== 'dumb';
  const restore = (): void => void stdout.write(screen.leave);
  if (redraws) {
    stdout.write(screen.enter);
    process.on('exit', restore);
    for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit());
    if (stdin.isTTY)
      stdin
        .setRawMode(true)
        .on('data', (keys) => ['q', 'Q', ctrlC].some((key) => keys.includes(key)) && process.exit());
  }
  try {
    for (; ; await pause(refreshMs)) {
      const text = await next();
      if (redraws) draw(text);
      else console.log(kind === 'lines' ? text : `${text}\n`);
    }
  } finally {
    // The error would otherwise vanish with the screen.
    if (redraws) {
      process.off('exit', restore);
      restore();
      stdin.destroy();
    }
  }
}
