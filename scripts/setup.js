// Brings a checkout to where it can run. Each step does nothing when its work is already done.
// Usage: setup.js [STEP...]; npm's install hooks name the steps they need. It starts with only Node's own modules.
import { spawnSync } from 'node:child_process';
import {
  chmodSync,
  cpSync,
  existsSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  realpathSync,
  rmSync,
  statSync,
  unlinkSync,
  writeFileSync,
} from 'node:fs';
import { createRequire } from 'node:module';
import { delimiter, dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

const root = fileURLToPath(new URL('..', import.meta.url));
process.chdir(root);

/** Programs, and the packages that hold them. */
const buildTools = { cc: 'gcc', 'g++': 'g++', make: 'make', python3: 'python3' };
const mountTools = { fusermount3: 'fuse3' };
const installers = {
  'apt-get': ['install', '-y', '--no-install-recommends'],
  dnf: ['install', '-y'],
  zypper: ['install', '-y'],
};

const say = (message) => console.error(`dozefs: ${message}`);
const readJson = (path) => JSON.parse(readFileSync(path, 'utf8'));
const resolve = (name) => createRequire(import.meta.url).resolve(name);
const onPath = (program) => (process.env.PATH ?? '').split(delimiter).some((dir) => existsSync(join(dir, program)));
const modifiedMs = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;
const filesUnder = (dir) =>
  existsSync(dir) ? readdirSync(dir, { recursive: true }).map((name) => join(dir, name)) : [];
const isStale = (target, sources) => sources.some((source) => modifiedMs(source) >= modifiedMs(target));

function fail(message) {
  say(message);
  process.exit(1);
}

/** Output goes to stderr, since `npm pack` answers on stdout. */
function succeeds(program, args) {
  const env = { ...process.env, DEBIAN_FRONTEND: 'noninteractive' };
  return spawnSync(program, args, { stdio: ['ignore', 2, 2], env }).status === 0;
}

function run(what, program, args) {
  say(`${what}...`);
  if (!succeeds(program, args)) fail(`${what} failed; the cause is above.`);
}

const missingPackages = (tools) => Object.keys(tools).flatMap((tool) => (onPath(tool) ? [] : [tools[tool]]));
const installer = () => Object.keys(installers).find(onPath);
const remedy = (packages) => `sudo ${installer() ?? 'apt-get'} install ${packages.join(' ')}`;

function system() {
  const missing = missingPackages({ ...buildTools, ...mountTools });
  if (missing.length > 0) {
    const program = installer();
    if (process.getuid() !== 0 || !program) fail(`system packages are missing; install them with: ${remedy(missing)}`);
    if (program === 'apt-get') succeeds(program, ['update', '-qq']);
    run(`installing ${missing.join(', ')}`, program, [...installers[program], ...missing]);
  }
  if (!existsSync('/dev/fuse')) {
    say('/dev/fuse is missing, so nothing can be mounted; run `sudo modprobe fuse`, or give the container /dev/fuse.');
  }
}

const lockedPackages = () => Object.entries(readJson('package-lock.json').packages).filter(([path]) => path !== '');

function dependencies() {
  const isInstalled = ([path, { version, optional }]) => {
    const manifest = join(path, 'package.json');
    return existsSync(manifest) ? readJson(manifest).version === version : optional;
  };
  if (lockedPackages().every(isInstalled)) return;
  // An outer `npm install -g` or `npm pack --dry-run` hands its settings down, so they are overruled here.
  const settings = ['--include=dev', '--global=false', '--dry-run=false', '--prefix', root];
  run('installing dependencies', 'npm', ['ci', '--ignore-scripts', '--no-audit', '--no-fund', ...settings]);
}

function addon() {
  const sources = ['binding.gyp', ...filesUnder('native').filter((path) => /\.[ch]$/.test(path))];
  if (!isStale('build/Release/dozefs.node', sources)) return;
  const missing = missingPackages(buildTools);
  if (missing.length > 0) fail(`building the addon needs a C compiler and its tools; run: ${remedy(missing)}`);
  // Node's own headers, when it has them, save a download.
  const prefix = dirname(dirname(process.execPath));
  const headers = existsSync(join(prefix, 'include/node/node_api.h')) ? [`--nodedir=${prefix}`] : [];
  const gyp = [resolve('node-gyp/bin/node-gyp.js'), 'configure', 'build', '--loglevel=error', ...headers];
  run('building the addon', process.execPath, gyp);
}

/** Node takes longer to find 400 modules than to run a command, so each program is replaced by a bundle. */
async function bundle() {
  const { build } = await import('esbuild');
  rmSync('dist/bin/bundled', { recursive: true, force: true });
  await build({
    entryPoints: ['bin/dozefs.ts', 'bin/mount.dozefs.ts', 'bin/daemon/main.ts'],
    outdir: 'dist/bin',
    chunkNames: 'bundled/[name]-[hash]',
    absWorkingDir: root,
    ...{ bundle: true, splitting: true, format: 'esm', platform: 'node', target: 'node20', packages: 'external' },
  });
}

async function compile() {
  const stamp = 'dist/.compiled';
  const folders = readJson('tsconfig.build.json').include;
  const sources = ['package.json', 'tsconfig.json', 'tsconfig.build.json', ...folders.flatMap(filesUnder)];
  if (!isStale(stamp, sources)) return;
  run('compiling', process.execPath, [resolve('typescript/bin/tsc'), '-p', 'tsconfig.build.json']);
  await bundle();
  for (const program of Object.values(readJson('package.json').bin)) chmodSync(program, 0o755);
  const { manualPage, bashCompletion } = await import('../dist/bin/commands/manual.js');
  mkdirSync('dist/share', { recursive: true });
  writeFileSync('dist/share/dozefs.8', manualPage());
  writeFileSync('dist/share/dozefs.bash', bashCompletion());
  writeFileSync(stamp, '');
}

/**
 * While `npm install -g GIT-URL` prepares its temporary clone, it replaces the package's future home, dependencies
 * and all, with a symlink to that clone, which it then deletes. This puts a directory and the dependencies back.
 */
function rehome() {
  const { _PACOTE_NO_PREPARE_: fromGit, npm_config_global: isGlobal, npm_config_global_prefix: prefix } = process.env;
  if (!fromGit || isGlobal !== 'true' || !prefix) return;
  const home = join(prefix, 'lib/node_modules/dozefs');
  if (!existsSync(home) || !lstatSync(home).isSymbolicLink() || realpathSync(home) !== realpathSync(root)) return;
  unlinkSync(home);
  for (const [path, { dev }] of lockedPackages()) {
    if (!dev && existsSync(path)) cpSync(path, join(home, path), { recursive: true });
  }
}

const steps = { system, dependencies, addon, compile, rehome };
const chosen = process.argv.length > 2 ? process.argv.slice(2) : ['system', 'dependencies', 'addon', 'compile'];
for (const name of chosen) {
  if (!Object.hasOwn(steps, name)) fail(`${name} is not a step; choose from ${Object.keys(steps).join(', ')}.`);
  await steps[name]();
}
