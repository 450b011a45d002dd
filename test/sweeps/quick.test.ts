// A slice of the sweeps, with cases of each kind of second fault that they were built to find. `npm run sweep` runs all.
import test from 'ava';
import { casesMatching, judge } from './sweep.js';

const slices: Record<string, string[]> = {
  'a disk that holds the last copy is neither erased nor misplaced': [
    'disk/chain/back-body/add,add-as-meta,replace-member-with-it,attach-it',
    'disk/mirrored-chain/last-holder/add,replace-lost-with-it',
    'disk/parity/last-holder,stranger/add,replace-lost-with-it',
    'disk/parity-meta/*-for-two-vacancies/replace-lost-with-it',
  ],
  'only bad chunks are given up, and each file that loses one is reported': [
    'place/sector/stripe/no-body/disk1/data-0,data-1,sums-0/rot,unreadable/scrub',
    'moment/give-up-in-stripe,give-up-in-chain/crash/*25,*50,*75',
  ],
  'a repair that does not hold costs no good copy': [
    'place/sector/parity/whole/disk0,parity/data-1,parity-of-data-1,node-0/stuck/read,scrub',
    'place/sector/mirror/whole/disk0/data-0,data-1,node-0/stuck/scrub',
  ],
  'no sector or patch costs what the whole pool needs': [
    'place/sector/chain/whole/disk0,disk1/other-0,other-1/rot/scrub',
    'place/patch/large-chain/no-head/disk0/other-0,anchor-0/rot/read',
    'place/patch/large-parity/no-body/parity/parity-root-0,parity-log-0/rot,unreadable/read',
  ],
  'a pool never goes back in time unasked': ['disk/mirrored-chain,parity/behind-and-alone-*/none'],
  'an unmount or a bad patch is not taken for a dead disk': [
    'moment/scrub-parity/unmount/*6',
    'place/patch/large-parity/no-body/parity/parity-of-data-0,plain-copy-of-data-0/unreadable,stuck/rebuild',
  ],
  'a disk that cannot be written is reported, and can be replaced': [
    'disk/chain,parity,parity-meta/protected-head,protected-body,protected-stand-in/none',
  ],
  'what only a snapshot holds, or clones share, is repaired, moved and reported like the rest': [
    'place/sector/chain-history,parity-history/whole/disk0/data-1,data-4/unreadable/scrub',
    'moment/remove-with-history,give-up-in-chain-history/crash/*40',
  ],
  'emptying a landing device survives a crash, and the death of any disk': [
    'moment/empty-lone-landing,empty-landing-under-parity/crash,*-dies/*30',
  ],
  'a parity disk whose log has silently lost its end is not taken for complete': [
    'place/patch/large-two-parities-crashed/no-head/parity/parity-log-0/rot/scrub',
  ],
  'an encrypted pool is repaired and rebuilt like any other': [
    'place/sector/encrypted-parity-crashed/whole/disk0/data-1,data-4/unreadable/scrub',
    'moment/rebuild-encrypted/crash/*30',
  ],
  'a replacement survives a crash, and the death of any disk': [
    'moment/replace-head,rebuild-body/crash,*-dies/*20,*45',
  ],
  'replacing a parity disk, or two lost disks, costs no protection that was there': [
    'moment/replace-parity-disk,rebuild-two/crash,cancel,*-dies/*30',
  ],
  'no command replaces the last good state of an ailing SSD, or of a head with a bad leaf': [
    'sequel/ssd-rotten/*/scrub,remove-disk0,add-parity/end',
    'sequel/bad-leaf/lone-landing/remove-ssd0,remove-disk0/end',
  ],
  'no command lets go of the only source of some data': [
    'sequel/only-on-new/chain/detach-new,replace-disk0/end',
    'sequel/third-dies/parity/remove-parity/end',
    'sequel/unseen-rot-and-dead-parity/*/remove-parity/end',
    'sequel/unseen-rot/parity,mirror/remove-parity,detach-disk1/end',
    'sequel/rot-and-silent-source/mirror/scrub/end',
  ],
};

for (const [promise, patterns] of Object.entries(slices)) {
  test.serial(promise, async (t) => {
    for (const pattern of patterns) {
      let count = 0;
      for await (const it of casesMatching([pattern], { thorough: true })) {
        count++;
        const { broken } = await judge(it);
        t.falsy(broken && `[${broken.promised}] ${broken.message}`, `npm run sweep -- --verbose ${it.name}`);
      }
      t.not(count, 0, `no case matches ${pattern}`);
    }
  });
}
