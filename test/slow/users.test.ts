// Many users on one mount, and an ordinary user's own mount.
import { chownSync, cpSync, existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { dropCopies, emptyPool, mountedPool, projectRoot, rootTest, run, tryDozefs } from '../support/mount.js';

const alice = { uid: 61001, gid: 61001 };
const bob = { uid: 61002, gid: 61002 };
const denied = { message: /Permission denied/ };
const notPermitted = { message: /Operation not permitted/ };

async function sharedPool(t, ...options) {
  const pool = await mountedPool(t, { disks: 1, options: ['allow_other', ...options] });
  await pool.sh('chmod 1777 .');
  return pool;
}

rootTest('without allow_other, a stranger is kept out', async (t) => {
  const pool = await mountedPool(t, { disks: 1 });
  await pool.sh('chmod 777 .');
  await t.throwsAsync(pool.sh('ls', alice), denied);
});

rootTest('fuse-native refuses allow_other', async (t) => {
  const pool = emptyPool(t);
  await pool.format({ disks: 1 });
  const { status, stderr } = await tryDozefs(
    'mount',
    '-o',
    'driver=fuse-native,allow_other',
    ...pool.disks,
    pool.path(),
  );
  t.not(status, 0);
  t.regex(stderr, /allow_other/);
});

rootTest('owners, modes, ACLs and the sticky bit hold between users', async (t) => {
  const pool = await sharedPool(t);
  await pool.sh('umask 077; echo secret > private; mkdir closed; echo x > closed/f; chmod 666 closed/f', alice);
  t.is(await pool.sh('stat -c %u:%g private'), '61001:61001');
  await t.throwsAsync(pool.sh('cat private', bob), denied);
  await t.throwsAsync(pool.sh('cat closed/f', bob), denied);
  await t.throwsAsync(pool.sh('getfattr -n user.x private', bob), denied);
  for (const attempt of ['rm -f private', 'mv private mine', 'chmod 666 private', 'chown 61002 private']) {
    await t.throwsAsync(pool.sh(attempt, bob), notPermitted);
  }

  await pool.sh('setfacl -m u:61002:r private', alice);
  t.is(await pool.sh('cat private', bob), 'secret');
  await t.throwsAsync(pool.sh('echo more >> private', bob), denied);
  await pool.sh('chmod g= private', alice);
  await t.throwsAsync(pool.sh('cat private', bob), denied);

  await pool.sh('setfattr -n trusted.note -v x private');
  t.notRegex(await pool.sh('getfattr -m - private', alice), /trusted/);
});

rootTest('a setgid directory hands down its group', async (t) => {
  const pool = await sharedPool(t);
  await pool.sh('mkdir team; chown 0:500 team; chmod 2777 team');
  const printed = await pool.sh('umask 022; touch team/f; mkdir team/d; stat -c "%g %a" team/f team/d', alice);
  t.is(printed, '500 644\n500 2755');
});

rootTest("a stranger's change takes away setuid and setgid, and root's write does not", async (t) => {
  const pool = await sharedPool(t, 'suid');
  await pool.sh('for f in append truncate reopen punch chown root; do echo data > $f; chmod 6777 $f; done');
  // Asking for the mode alone shows what the kernel has cached.
  const changes = 'echo x >> append; truncate -s 1 truncate; : > reopen; fallocate -p -l 2 punch';
  t.is(await pool.sh(`${changes}; stat -c %a append truncate reopen punch`, bob), '777\n777\n777\n777');
  t.is(await pool.sh('chown 61001 chown; echo x >> root; stat -c %a chown root'), '777\n6777');
});

rootTest('setuid programs and device nodes work only if root asks', async (t) => {
  const pool = await sharedPool(t);
  await pool.sh('cp "$(command -v id)" id; chown 61002 id; chmod 4755 id; mknod -m 666 null c 1 3');
  t.is(await pool.sh('./id -u', alice), '61001');
  await t.throwsAsync(pool.sh('cat null', alice), denied);
  await pool.remount(['allow_other', 'suid', 'dev']);
  t.is(await pool.sh('./id -u; cat null', alice), '61002');
  await pool.remount(['noexec']);
  await t.throwsAsync(pool.sh('./id'), denied);
});

rootTest("only root and a volume's owner may delete its snapshots or roll it back", async (t) => {
  const pool = await sharedPool(t);
  await pool.sh('dozefs volume create home; chown 61001 home');
  await pool.sh('umask 077; echo secret > home/f', alice);
  const as = (user, line) => `setpriv --reuid ${user.uid} --regid ${user.gid} --clear-groups ${line} 2>&1 || true`;
  const command = (user, words) => as(user, `package/node package/dist/bin/dozefs.js ${words}`);
  const printed = await withPackage(
    pool,
    [
      command(alice, 'snapshot create mnt/home one'),
      'chmod 644 mnt/home/f; echo spoilt > mnt/home/f',
      as(bob, 'cat mnt/home/.snapshots/one/f'),
      command(bob, 'snapshot delete mnt/home one'),
      command(bob, 'snapshot rollback mnt/home one'),
      command(alice, 'quota set mnt/home 1T'),
      command(alice, 'snapshot rollback mnt/home one'),
      'cat mnt/home/f',
      command(alice, 'snapshot delete mnt/home one'),
      command(bob, 'snapshot list mnt/home'),
    ].join('\n'),
  );
  t.regex(printed, /^one\n.*Permission denied\n(.*volume's owner.*\n){2}.*only root.*\nsecret\n.*no snapshots/);
});

/** Runs a script with mounts of its own. As the first process of a PID namespace, it takes its daemons with it. */
function inNamespaces(pool, script) {
  const isolation = ['--mount', '--pid', '--fork', '--kill-child', '--mount-proc'];
  const options = { cwd: pool.folder, env: { ROOT: projectRoot, NODE: process.execPath } };
  return run('unshare', [...isolation, 'bash', '-ec', `${dropCopies}\n${script}`], options);
}

/** A copy, because the checkout may lie where only root can go. */
function copyPackage(pool) {
  const copy = join(pool.folder, 'package');
  if (existsSync(copy)) return;
  for (const part of ['package.json', 'dist', 'build/Release/dozefs.node']) {
    cpSync(join(projectRoot, part), join(copy, part), { recursive: true });
  }
  cpSync(process.execPath, join(copy, 'node'));
}

const bindModules = 'mkdir -p package/node_modules; mount --bind "$ROOT/node_modules" package/node_modules';

function withPackage(pool, script) {
  copyPackage(pool);
  const others = dropCopies.replace('do umount', 'do [ "$target" = "$PWD/mnt" ] || umount');
  const options = { cwd: pool.folder, env: { ROOT: projectRoot } };
  return run('unshare', ['--mount', 'bash', '-ec', `${others}\n${bindModules}\n${script}`], options);
}

/** Runs a script as alice, in a mount namespace whose /dev/fuse has the given mode and whose fuse.conf is empty. */
function asOrdinaryUser(pool, deviceMode, script) {
  copyPackage(pool);
  for (const path of [pool.folder, pool.mountpoint]) chownSync(path, alice.uid, alice.gid);
  writeFileSync(
    join(pool.folder, 'script'),
    `set -euo pipefail; dozefs() { package/node package/dist/bin/dozefs.js "$@"; }\n${script}`,
  );
  return inNamespaces(
    pool,
    `mkdir -p etc; ${bindModules}
    mount -t tmpfs tmpfs etc; mknod -m ${deviceMode} etc/fuse c 10 229; mount --bind etc/fuse /dev/fuse
    touch etc/fuse.conf; if [ -e /etc/fuse.conf ]; then mount --bind etc/fuse.conf /etc/fuse.conf; fi
    echo alice:x:${alice.uid}:${alice.gid}::/:/bin/sh > etc/passwd; mount --bind etc/passwd /etc/passwd
    setpriv --reuid ${alice.uid} --regid ${alice.gid} --clear-groups bash script`,
  );
}

rootTest('an ordinary user mounts through fusermount3', async (t) => {
  const printed = await asOrdinaryUser(
    emptyPool(t),
    '666',
    `dozefs mkfs --size 256M 'a,b.img' > /dev/null
    dozefs mount -o log=log 'a,b.img' mnt
    findmnt -rn -o FSTYPE,VFS-OPTIONS mnt
    echo mine > mnt/f
    exec 3< mnt/f; dozefs umount mnt 2>&1 || exec 3<&-
    dozefs umount mnt

    dozefs mount -o log=log 'a,b.img' mnt
    echo too >> mnt/f; sync mnt/f
    pid=$(dozefs status --json mnt | package/node -p 'JSON.parse(fs.readFileSync(0)).pid'); kill -9 $pid
    while stat -f mnt &> /dev/null; do sleep 0.05; done
    dozefs mount -o log=log 'a,b.img' mnt 2> /dev/null
    stat -c %u mnt mnt/f; cat mnt/f
    fusermount3 -u mnt

    for option in allow_other suid; do dozefs mount -o log=log,$option 'a,b.img' mnt 2>&1 || true; done`,
  );
  t.regex(printed, /^fuse\.dozefs rw,nosuid,nodev.*\n.*is busy.*\n61001\n61001\nmine\ntoo\n/);
  t.regex(printed, /"user_allow_other" in \/etc\/fuse\.conf\n.*only root may/);
});

rootTest('a user who may not open /dev/fuse is told the remedy', async (t) => {
  const script = 'dozefs mkfs --size 256M a.img; dozefs mount -o log=log a.img mnt';
  await t.throwsAsync(asOrdinaryUser(emptyPool(t), '600', script), {
    message: /may not open \/dev\/fuse; .*chmod 666/,
  });
});

rootTest('root without loop devices gets a plain fuse mount, and is told', async (t) => {
  const printed = await inNamespaces(
    emptyPool(t),
    `mount --bind /dev/null /dev/loop-control
    dozefs() { "$NODE" "$ROOT/dist/bin/dozefs.js" "$@"; }
    dozefs mkfs --size 256M a.img > /dev/null
    dozefs mount -o log=log a.img mnt 2>&1
    findmnt -rn -o FSTYPE mnt; echo served > mnt/f; cat mnt/f
    dozefs umount mnt`,
  );
  t.regex(printed, /no loop device.*\nfuse\.dozefs\nserved$/);
});
