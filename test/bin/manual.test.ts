// The README's commands work, and the manual leaves nothing out.
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { readFile, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import test from 'ava';
import { bashCompletion, manualPage } from '../../bin/commands/manual.js';
import { commands } from '../../bin/commands/table.js';
import { mountOptions, usageOf } from '../../bin/mounts/mount-options.js';
import { mountAt } from '../../bin/mounts/mount-table.js';
import { emptyPool, mountTest, projectRoot, run, start, tryDozefs, until } from '../support/mount.js';
import { scratchFolder } from '../support/scratch.js';

const read = (path) => readFileSync(join(projectRoot, path), 'utf8');
const blocks = [...read('README.md').matchAll(/^```sh\n([^]*?)^```/gm)].map(([, block]) => block);

mountTest("the README's dozefs commands run as they stand", async (t) => {
  const pool = emptyPool(t);
  pool.beforeDispose(() => tryDozefs('umount', pool.mountpoint));
  const script = blocks.filter((block) => /^dozefs /m.test(block)).join('');
  t.regex(await pool.sh(`cd "$OUTSIDE"; rmdir mnt\n${script}`), /: healthy$/m);
  t.is(mountAt(pool.mountpoint), undefined);
});

test("the README's npm commands exist", (t) => {
  const named = [...blocks.join('').matchAll(/^npm (?:run )?(?!install|pack)([\w:]+)/gm)].map(([, name]) => name);
  t.deepEqual(named.slice(0, 2), ['start', 'test']);
  for (const name of named) t.truthy(JSON.parse(read('package.json')).scripts[name], name);
});

mountTest('npm start makes a pool, unmounts on Ctrl-C, and finds its files again', async (t) => {
  const { folder } = emptyPool(t);
  const file = join(folder, 'pool/mnt/file');
  for (const use of [() => writeFile(file, 'kept'), async () => t.is(await readFile(file, 'utf8'), 'kept')]) {
    const demo = start(process.execPath, [join(projectRoot, 'scripts/start.js')], { cwd: folder });
    try {
      await until('the advice', () => demo.output.stdout.includes('Ctrl-C'));
      await use();
    } finally {
      demo.child.kill('SIGINT');
    }
    t.is((await demo.done).status, 0);
    t.is(mountAt(join(folder, 'pool/mnt')), undefined);
  }
});

test('the reference and the manual page name every command, flag and mount option', (t) => {
  const flags = commands.flatMap((command) => command.flags.map(({ usage }) => usage.match(/--[-a-z]+/)[0]));
  const terms = [...commands.map(({ name }) => `dozefs ${name}`), ...flags, ...mountOptions.map(usageOf)];
  for (const page of [read('docs/commands.md'), manualPage()]) {
    t.deepEqual(
      terms.filter((term) => !page.replaceAll('\\', '').includes(term)),
      [],
    );
  }
});

test('the manual explains every problem code and action', (t) => {
  const [declarations] = read('layout/base/problem.ts').split('export interface Problem ');
  const words = [...declarations.matchAll(/'([a-z-]+)'/g)].map(([, word]) => `\`${word}\``);
  t.true(words.includes('`busy`') && words.includes('`wait`'));
  t.deepEqual(
    words.filter((word) => !read('docs/problem-codes.md').includes(word)),
    [],
  );
});

test('each message by which operations.md is searched is in the source', (t) => {
  const source = ['bin', 'fs', 'journal', 'layout']
    .flatMap((top) => readdirSync(join(projectRoot, top), { recursive: true }).map((name) => join(top, name)))
    .filter((path) => path.endsWith('.ts'))
    .map(read)
    .join('');
  const cells = read('docs/operations.md')
    .match(/^\| [^|]*/gm)
    .join('');
  const quoted = [...cells.matchAll(/`([^`]+)`/g)].map(([, words]) => words);
  t.true(quoted.includes('have diverged'));
  t.deepEqual(
    quoted.filter((words) => !source.includes(words)),
    [],
  );
});

test('every link between pages leads to a page and a heading', (t) => {
  const pages = readdirSync(join(projectRoot, 'docs')).filter((name) => name.endsWith('.md'));
  const anchorsOf = (path) =>
    [...read(path).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  for (const page of ['README.md', 'bench/README.md', ...pages.map((name) => `docs/${name}`)]) {
    for (const [link, file, anchor] of read(page).matchAll(/\]\((?!https?:)([^)#]*)#?([^)]*)\)/g)) {
      const target = file ? join(dirname(page), file) : page;
      t.true(
        existsSync(join(projectRoot, target)) && (!anchor || anchorsOf(target).includes(anchor)),
        `${page}: ${link}`,
      );
    }
  }
});

test('bash completes commands, flags and mount options', async (t) => {
  const file = join(scratchFolder(t), 'completion');
  writeFileSync(file, bashCompletion());
  const script = '. "$0"; COMP_LINE=$1 COMP_POINT=${#1}; _dozefs; echo "${COMPREPLY[*]}"';
  const offers = {
    'dozefs st': 'status',
    'dozefs disk re': 'remove replace',
    'dozefs disk add --f': '--force',
    'dozefs mount -o ro,id': 'ro,idle=',
    'dozefs mount -o idle=5,policy=s': 'shift',
    'dozefs mount /de': '',
  };
  for (const [line, offer] of Object.entries(offers)) t.is(await run('bash', ['-c', script, file, line]), offer, line);
});
