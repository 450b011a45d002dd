// A machine in namespaces, on which the manual's commands can run as root, word for word.
import { dirname, join } from 'node:path';
import { projectRoot, run, start, until } from './mount.js';
import { scratchFolder } from './scratch.js';

const diskNames = ['sdb', 'sdc', 'sdd', 'sde', 'sdf', 'sdg'];
const systemPath = [
  '/usr/local/sbin',
  '/usr/local/bin',
  dirname(process.execPath),
  '/usr/sbin',
  '/usr/bin',
  '/sbin',
  '/bin',
];

const runsNpm = (script) => /^npm /m.test(script);

export async function privateMachine(t) {
  const home = scratchFolder(t);
  const disks = [];
  for (const name of diskNames) {
    await run('truncate', ['-s', '2G', join(home, name)]);
    const device = await run('losetup', ['--find', '--show', '--partscan', join(home, name)]);
    t.teardown(() => run('losetup', ['--detach', device]));
    disks.push(`${name}=${device}`);
  }
  const holder = start(
    'unshare',
    [
      '--mount',
      '--pid',
      '--net',
      '--kill-child',
      '--mount-proc',
      'bash',
      join(projectRoot, 'test/support/private-machine.sh'),
    ],
    { limitSeconds: 900, env: { HOME_FOLDER: home, DISKS: disks.join(' ') } },
  );
  t.teardown(() => (holder.child.kill('SIGKILL'), holder.done));
  await until('the machine', () => holder.output.stdout.includes('ready') || holder.child.exitCode !== null);
  t.is(holder.output.stderr, '');
  const spaces = `/proc/${holder.child.pid}/ns`;

  /** Only npm gets the network. */
  const sh = (script) =>
    run(
      'nsenter',
      [
        `--mount=${spaces}/mnt`,
        `--pid=${spaces}/pid_for_children`,
        ...(runsNpm(script) ? [] : [`--net=${spaces}/net`]),
        'bash',
        '-ec',
        `udev; cd "$0"\n${script}`,
        home,
      ],
      // What an outer `npm run` hands down must not steer this npm.
      {
        limitSeconds: 300,
        env: {
          PATH: systemPath.join(':'),
          NODE_EXTRA_CA_CERTS: runsNpm(script) ? process.env.CERTIFICATES_FOR_NPM : undefined,
          npm_config_prefix: '/usr/local',
          npm_config_global_prefix: undefined,
          npm_config_local_prefix: undefined,
        },
      },
    );
  return { home, sh };
}
