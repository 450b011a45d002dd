// Every command block of the manual runs as it stands, in the order in which a new user would meet it.
import test from 'ava';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { command, isRoot, projectRoot, run } from '../support/mount.js';
import { privateMachine } from '../support/private-machine.js';

const machineTest = isRoot ? test : test.skip;

const blocksIn = (language, isWanted = (page) => !['snapshots.md', 'sharing.md'].includes(page)) =>
  readdirSync(join(projectRoot, 'docs'))
    .filter((name) => name.endsWith('.md') && isWanted(name))
    .flatMap((name) => [
      ...readFileSync(join(projectRoot, 'docs', name), 'utf8').matchAll(
        new RegExp(`^\`\`\`${language}\n([^]*?)^\`\`\``, 'gm'),
      ),
    ])
    .map(([, block]) => block);

/** Runs the one block that has these words, and takes it off the list. */
const follower =
  (t, sh, left) =>
  (words, around = (block) => block) => {
    const found = left.filter((block) => (words.test ? words.test(block) : block.includes(words)));
    t.is(found.length, 1, `one block has "${words}"`);
    return sh(around(left.splice(left.indexOf(found[0]), 1)[0]));
  };

const partition = (...disks) =>
  `for disk in ${disks.join(' ')}; do echo type=linux | sfdisk -q -X gpt /dev/$disk; done`;
const isWhole = 'diff -r original /srv/media/files; dozefs status /srv/media';
const fill = 'cp -a original /srv/media/files; dozefs sync /srv/media';
const unplug = (disk) =>
  `blockdev --setrw /dev/${disk}; dd if=/dev/zero of=/dev/${disk} bs=1M count=1 status=none; blkdiscard -f /dev/${disk} 2>/dev/null`;
const alerted = (text) => `timeout 30 sh -c 'until tail -n 4 /var/alerts | grep -q "${text}"; do sleep 0.2; done'`;
const startAfresh = (
  disks,
) => `dozefs umount /srv/media; for disk in /dev/sd?1; do blkdiscard -f $disk 2>/dev/null; done
  ${disks ? `dozefs mkfs -L media ${disks}; mount /srv/media; ${fill}` : ''}`;

const mountAt = (disk, name) => `dozefs mount -o allow_other,nowarm_up,hdparm=true /dev/${disk} /srv/${name}`;
const twoPools = `printf '#!/bin/sh\\nexec node ${command} "$@"\\n' > /usr/local/bin/dozefs; chmod +x /usr/local/bin/dozefs
  useradd alice; mkdir -p /srv/{media,backup}; ip link set lo up
  dozefs mkfs /dev/sdb; ${mountAt('sdb', 'media')}; dozefs mkfs /dev/sdc; ${mountAt('sdc', 'backup')}`;
const withSamba = (script) => `mkdir -p /run/samba; printf 'pw\\npw\\n' | smbpasswd -sa alice; smbd -D
  smb() { smbclient //127.0.0.1/$1 -U alice%pw -c "$2"; }
  for try in {1..50}; do smbclient -L 127.0.0.1 -U alice%pw &> /dev/null && break; sleep 0.2; done
  ${script}; kill $(cat /run/samba/smbd.pid)`;
const soon = (check) => `for try in {1..100}; do { ${check}; } &> /dev/null && break; sleep 0.3; done; ${check}`;

machineTest('the manual leads from a tarball, through a lost disk, to all files whole', async (t) => {
  const { home, sh } = await privateMachine(t);
  const left = blocksIn('sh').filter((block) => !block.startsWith('npm run '));
  const follow = follower(t, sh, left);
  await run('npm', ['pack', '--ignore-scripts', '--pack-destination', home], { cwd: projectRoot });
  await sh(`cp -a "${projectRoot}/docs" original; head -c 30M /dev/urandom > original/film`);

  await follow('gcc g++');
  await follow('sfdisk');
  await follow('dozefs mkfs -L media --parity');
  await follow('pool-alert <<');
  t.regex(await follow('>> /etc/fstab'), /: healthy$/m);
  const unit =
    await sh(`mkdir units; SYSTEMD_PROC_CMDLINE= /lib/systemd/system-generators/systemd-fstab-generator units units units
    cat units/srv-media.mount; find units -name srv-media.mount; findmnt --verify 2>&1`);
  t.regex(unit, /^What=@media$[^]*local-fs.target.wants[^]* 0 errors/m);
  t.notRegex(unit, /\.device|requires/i);
  await sh(`${fill}; mkdir -p /var/lib/prometheus/node-exporter /mnt/backup`);
  await follow('--prometheus');
  t.regex(await sh('cat /var/lib/prometheus/node-exporter/dozefs.prom'), /^dozefs_healthy.* 1$/m);

  await sh(`blockdev --setro /dev/sdb1; cp original/film original/late; cp original/late /srv/media/files; sync /srv/media/files/late
    ${alerted('is degraded')}; dozefs umount /srv/media; ${unplug('sdb1')}
    mount -o wait=0 /srv/media && exit 1; ${alerted('is failed')}; ${partition('sdf', 'sdg')}`);
  await follow('disk replace /srv/media /dev/sdf1');
  await sh(`${alerted('is healthy')}; dozefs umount /srv/media; mount /srv/media; ${isWhole}; dozefs scrub --all`);

  await follow('scrub --for');
  await follow('remount,ro');
  await follow('npm install -g ./dozefs-0.3.0.tgz\ndozefs install\nmount');
  await sh('useradd alice');
  await follow('doveadm');
  t.regex(await sh('cat /srv/media/mail/alice/{new,cur}/* || true; doveadm stop'), /Subject: hello/);
  await follow('redis-server');
  await sh(
    'timeout 20 sh -c "until redis-cli -s /run/redis.sock set a b; do sleep 0.2; done"; redis-cli -s /run/redis.sock shutdown',
  );
  await sh('install -d -o postgres /run/postgresql');
  await follow('initdb');
  await sh(
    'cd /; runuser -u postgres -- psql -c "create table t ()"; runuser -u postgres -- /usr/lib/postgresql/*/bin/pg_ctl -D /srv/media/pg stop',
  );
  await follow('sqlite3');
  await follow('losetup');
  await sh('loop=$(findmnt -no SOURCE /mnt/volume); umount /mnt/volume; losetup -d $loop; rm /srv/media/volume.img');
  await sh(isWhole);

  await sh(startAfresh('/dev/sdb1 /dev/sdc1 /dev/sdd1'));
  for (const words of ['moves the data off', 'gives it up', 'disk attach']) await follow(words);
  await sh(isWhole);

  await sh(`${startAfresh('/dev/sdc1')}; dozefs umount /srv/media; blockdev --setro /dev/sdc1`);
  await follow('degraded /srv/media\ndozefs disk replace /srv/media /dev/sdc1');
  await sh(`${isWhole}; touch /srv/media/writable; blockdev --setrw /dev/sdc1`);

  await sh(`${startAfresh('/dev/sdb1 /dev/sdc1')}
    head -c 1900M /dev/zero > /srv/media/filler; rm /srv/media/filler; dozefs clean /srv/media`);
  await sh('setfacl -m u:alice:r /srv/media/files/film');
  await follow('--delete');
  t.regex(
    await sh(
      `dozefs disk files /srv/media /dev/sdb1; dozefs umount /srv/media; ${unplug('sdb1')}; sed -i s/wait=60/wait=0/ /etc/fstab`,
    ),
    /film/,
  );
  await follow('if ! dozefs disk remove');
  t.regex(await sh(`${isWhole}; getfacl -p /srv/media/files/film`), /^user:alice:r--$/m);
  await sh(`yes rotting | head -c 1M > original/notes; cp original/notes /srv/media/files; cp original/notes /mnt/backup/media/files
    dozefs sync /srv/media; disk=$(dozefs where /srv/media/files/notes | grep -om 1 '/dev/[^ ]*'); dozefs umount /srv/media
    at=$(grep -abm 1000 ^rotting $disk | tail -n 1); printf x | dd of=$disk bs=1 seek=\${at%:*} conv=notrunc,fsync status=none
    mount /srv/media; dozefs scrub /srv/media && exit 1; true`);
  await follow(/^dozefs damaged --check/);
  await sh(`dozefs sync /srv/media; ${soon(isWhole)}`);

  await sh(`${startAfresh('/dev/sdb1 /dev/sdc1')}; echo late > /srv/media/late; dozefs move --to /dev/sdc1 /srv/media/late
    dozefs umount /srv/media; ${unplug('sdb1')}; (mount /srv/media 2>&1 || true) | grep 'it is the head'`);
  t.regex(await follow('degraded,ro'), /^files\nlate$/m);
  await follow(/accept_loss \/srv\/media\n$/);
  t.regex(await follow('remove --force'), /film/);
  t.regex(await sh('dozefs scrub /srv/media; dozefs status /srv/media; cat /srv/media/late'), /: healthy$[^]*^late$/m);

  const listing = (folder) =>
    sh(`cd ${folder}; find . -name lost+found -prune -o -name .hidden-copies -prune -o -type d -printf '%p %m %U\\n' \\
      -o -printf '%p %m %U %n %s %T@ %l\\n' | sort; cat private/twice`);
  await sh(`${startAfresh()}
    for pair in 1:sdb1 2:sdc1; do mkfs.ext4 -q /dev/\${pair#*:}; mount --mkdir /dev/\${pair#*:} /mnt/disk\${pair%:*}; done
    cp -a original /mnt/disk1/files; mkdir /mnt/disk{2/files,1/private,2/private,2/either}; mv /mnt/disk1/files/film /mnt/disk2/files
    cd /mnt; chown alice disk1{,/private}; chmod 700 disk1/private; echo shown > disk1/private/twice; echo hidden > disk2/private/twice
    ln disk2/files/film disk2/.seeding; ln disk2/files/film disk2/private/film; ln -s files disk1/either; echo x > disk2/either/x
    mkdir union; mergerfs /mnt/disk1:/mnt/disk2 union`);
  const shownByUnion = await listing('/mnt/union');
  await sh('umount /mnt/union');
  await follow('chown --reference');
  // The second branch is first interrupted while it is copied, and then between its hard links.
  const interruptions = `rsync() { timeout 0.5 rsync --bwlimit=10M "$@"; }; move_in /mnt/disk2 && exit 1; unset -f rsync
    mv() { [[ $3 != */private/film ]] && command mv "$@"; }; move_in /mnt/disk2 && exit 1; unset -f mv`;
  await follow('move_in() {', (block) =>
    block.replace(/^move_in \/mnt\/disk2/m, (line) => `${interruptions}\n${line}`),
  );
  await follow('disk add --parity /srv/media /dev/sdf1');
  t.is(await listing('/srv/media'), shownByUnion);
  t.regex(
    await sh(`${isWhole}; cd /srv/media/.hidden-copies; cat $(find . -type f | sort)`),
    /^parity +complete[^]*^x\nhidden$/m,
  );

  await sh(startAfresh('--parity /dev/sde1 /dev/sdb1'));
  for (const words of ['--landing /srv/media /dev/sdf1', 'dozefs pin']) await follow(words);
  await sh(`dozefs clean /srv/media; echo lost > /srv/media/files/late; dozefs umount /srv/media; ${unplug('sdf1')}`);
  await follow('--landing /srv/media /dev/sdg1');
  await sh(isWhole);

  await sh(startAfresh());
  await follow('mkfs --encrypt', (block) => block.replace(/^(?=.)/gm, 'echo three little words | '));
  await follow('dozefs key add');
  await sh(`${fill}; dozefs umount /srv/media; mount -o key_file=/etc/media.key /srv/media; ${isWhole}`);

  await sh(startAfresh('/dev/sdb1 /dev/sdc1'));
  await follow('dozefs move');
  await sh('dozefs move --to /dev/sdb1 /srv/media/files; dozefs umount /srv/media');
  await follow('dozefs rescue');
  await sh('diff -r original /mnt/backup/rescued/files; mount /srv/media');

  await sh(startAfresh());
  await follow('--log-size');

  await sh(
    `mount /srv/media; ${fill}; ln /srv/media/files/{film,link}; printf '[Service]\\nExecStart=/bin/true\\n' > /lib/systemd/system/docker.service`,
  );
  await follow('docker.service.d');
  t.regex(
    await sh('SYSTEMD_LOG_LEVEL=debug systemd-analyze verify --generators docker.service 2>&1'),
    /Requires: srv-media.mount[^]*After: srv-media.mount/,
  );
  t.is(await follow('/mnt/new'), '');
  await sh('diff -r /srv/media /mnt/new; test /mnt/new/files/film -ef /mnt/new/files/link');

  for (const [nth, example] of blocksIn('js').entries()) writeFileSync(join(home, `example${nth}.mjs`), example);
  await sh('echo {} > package.json');
  await follow('npm link');
  t.is(await sh('for example in example*.mjs; do node $example; done'), '110');
  await follow('install --undo');
  t.is(await sh('type -p dozefs mount.dozefs || true'), '');
  t.deepEqual(left, []);
});

machineTest(
  'the page on snapshots gets a file back, also through Samba, and backs up over a line that breaks',
  async (t) => {
    const { sh } = await privateMachine(t);
    const left = blocksIn('sh', (page) => page === 'snapshots.md');
    const follow = follower(t, sh, left);
    const home = '/srv/media/home';
    await sh(`${twoPools}
    echo 'shift; if [ -e /var/cut ] && [ $# = 3 ]; then head -c 5M | sh -c "$*"; else sh -c "$*"; fi' > /usr/local/bin/ssh
    chmod +x /usr/local/bin/ssh; mkdir -p /etc/cron.daily`);
    await follow('volume create');
    await sh(
      `cd ${home}; echo first > letter.txt; dozefs snapshot delete . before-upgrade; dozefs snapshot create . before-upgrade; rm letter.txt`,
    );
    await follow('letter.txt');
    t.is(await sh(`cat ${home}/letter.txt; echo later > ${home}/junk`), 'first');
    t.regex(await follow('snapshot diff'), /^\+ junk$/m);

    await follow('shadow_copy2');
    const time = await sh(`dozefs snapshot create ${home}; echo second > ${home}/letter.txt`);
    const versions = await sh(
      withSamba(`smb home 'allinfo letter.txt; get ${time}/letter.txt old; get letter.txt new'; cat old new`),
    );
    t.regex(versions, new RegExp(`^${time}\\n[^]*^first\\nsecond$`, 'm'));

    await follow('pool-backup');
    await sh(`head -c 9M /dev/urandom > ${home}/film; sleep 1; touch /var/cut; /etc/cron.daily/pool-backup && exit 1
    test ! -e /srv/backup/home/film; rm /var/cut; mv ${home}/film ${home}/renamed; sleep 1; /etc/cron.daily/pool-backup`);
    t.is(await sh(`diff -r ${home} /srv/backup/home; ls ${home}/.snapshots | grep -c ^backup-`), '1');
    await sh(`dozefs snapshot rollback -y ${home} before-upgrade; sleep 1; /etc/cron.daily/pool-backup && exit 1
    mv /srv/backup/home /srv/backup/former; sleep 1; /etc/cron.daily/pool-backup; diff -r ${home} /srv/backup/home`);
    await follow('snapshot delete /srv');
    t.regex(await follow('quota set'), /user alice/);
    await sh('dozefs umount /srv/media; dozefs umount /srv/backup');
    t.deepEqual(left, []);
  },
);

machineTest('a pool is shared by Samba and NFS, and two are the bricks of GlusterFS', async (t) => {
  const { sh } = await privateMachine(t);
  const left = blocksIn('sh', (page) => page === 'sharing.md');
  const follow = follower(t, sh, left);
  await sh(`${twoPools}; head -c 20M /dev/urandom > film; chmod 777 /srv/media; mkdir /run/{rpcbind,ganesha}
    ip link add near type veth peer name far; ip address add 192.0.2.2/24 dev near; ip link set near up
    echo 192.0.2.2 one.example two.example >> /etc/hosts`);

  await follow('[media]');
  await follow('fruit:');
  const said = await sh(
    withSamba(`smb media 'put film by-samba'; cmp film /srv/media/by-samba; echo tag > tag
      smb timemachine 'put film band; put tag band:com.apple.tag; get band:com.apple.tag back; ls'; cmp tag back`),
  );
  const [, blocks, bytes] = said.match(/(\d+) blocks of size (\d+)/);
  t.is(blocks * bytes, 2 ** 30);

  await sh('rpcbind');
  await follow('ganesha');
  const nfsPaths = ['/srv/media/%s', '/media/%s?version=4'].map((path) => `'nfs://192.0.2.2${path}'`);
  const wakes = await sh(`${soon('nfs-ls nfs://192.0.2.2/srv/media')}; nfs-cp film nfs://192.0.2.2/srv/media/by-nfs
    dozefs snapshot create /srv/media old; rm /srv/media/by-nfs
    for path in ${nfsPaths.join(' ')}; do nfs-cat $(printf $path .snapshots/old/by-nfs) | cmp - film; done
    dozefs sleep /srv/media; nfs-ls -R nfs://192.0.2.2/srv/media | grep band; dozefs wakes /srv/media`);
  t.regex(wakes, /^No disk has spun up/m);

  // Both bricks are on this one machine, which GlusterFS allows only with "force".
  await sh('glusterd');
  await follow('gluster', (block) =>
    block.replace('two.example:/srv/media/brick', 'two.example:/srv/backup/brick force'),
  );
  await sh(`cp -a "${projectRoot}/docs" film /mnt/shared; dozefs sync /srv/backup
    kill -9 $(dozefs status --json /srv/backup | grep -m1 -oP '"pid": *\\K\\d+')
    cp film /mnt/shared/meanwhile; diff -r "${projectRoot}/docs" /mnt/shared/docs
    kill $(cat /run/gluster/vols/shared/two*.pid); ${soon(`${mountAt('sdc', 'backup')} || dozefs status /srv/backup`)}
    ${soon('gluster volume start shared force && gluster volume heal shared && diff -r -x .glusterfs /srv/{media,backup}/brick')}`);
  t.is(await sh('cmp film /srv/backup/brick/meanwhile'), '');
  t.deepEqual(left, []);
});

machineTest('it installs from a git URL', async (t) => {
  const { sh } = await privateMachine(t);
  const said = await sh(
    `npm install -g "git+file://${projectRoot}"\ndozefs install\ndozefs mkfs /dev/sdb\nmount -t dozefs /dev/sdb /srv\ndozefs status /srv\ndozefs umount /srv`,
  );
  t.regex(said, /: healthy$/m);
});
