import test from 'ava';
import { parseMountOptions } from '../../bin/mounts/mount-options.js';
import { parseDailyWindow, parsePercent, parseSeconds, parseSize } from '../../bin/text/parse.js';
import { formatBytes, formatSeconds, jsonText, printable, textOfName } from '../../bin/text/text.js';

const GiB = 2 ** 30;

test('sizes are read as people type them', (t) => {
  for (const text of [
    '4G',
    '4g',
    '4GiB',
    '4GB',
    '4gb',
    '4Gi',
    '4 G',
    ' 4G ',
    '4096M',
    '４Ｇ',
    '4\u00a0GiB',
    '4294967296',
  ]) {
    t.is(parseSize(text), 4 * GiB, text);
  }
  t.is(parseSize('1.5T'), 1536 * GiB);
  t.is(parseSize('512B'), 512);
});

test('what is not a size is refused, not guessed at', (t) => {
  for (const text of ['', 'G', '-4G', '4X', '1,5T', '4GG', '1e9', '0x10', '1.5', '4iB', '9000P']) {
    t.throws(() => parseSize(text), { message: /is not a size/ }, text);
  }
});

test('times are read as people type them', (t) => {
  const times = {
    '0': 0,
    '90': 90,
    '90s': 90,
    '10m': 600,
    '10 min': 600,
    '1h': 3600,
    '1H30m': 5400,
    '0.5': 0.5,
    '250ms': 0.25,
  };
  for (const [text, seconds] of Object.entries(times)) t.is(parseSeconds(text), seconds, text);
  for (const text of ['', 'm', '-1', '10x', '1h30', '1:30', '99d']) {
    t.throws(() => parseSeconds(text), { message: /is not a time/ }, text);
  }
});

test('percentages and daily windows keep to their ranges', (t) => {
  t.is(parsePercent('25%'), 25);
  t.throws(() => parsePercent('101'));
  t.deepEqual(parseDailyWindow('23:30-5:00'), { fromMinute: 1410, toMinute: 300 });
  t.deepEqual(parseDailyWindow('22-24'), { fromMinute: 1320, toMinute: 0 });
  for (const text of ['02:00', '25:00-03:00', '02:60-03:00', '02:00-02:00', '1-2-3']) {
    t.throws(() => parseDailyWindow(text), { message: /02:00-05:00/ }, text);
  }
});

test('mount options add up, and the last word wins', (t) => {
  t.deepEqual(parseMountOptions(['ro,idle=10m, cache=1G', 'rw,policy=SHIFT,,hdparm=hdparm']), {
    readOnly: false,
    idleSeconds: 600,
    cacheBytes: GiB,
    policy: 'shift',
    hdparm: 'hdparm',
  });
});

test('reclaim may be repeated', (t) => {
  t.deepEqual(parseMountOptions(['reclaim=/a,reclaim=/b']), { reclaim: ['/a', '/b'] });
});

test('a path in an option may hold commas and equals signs', (t) => {
  t.deepEqual(parseMountOptions(['flash="/a,b=c",log=/d\\,e']), { flashPath: '/a,b=c', logPath: '/d,e' });
});

test('the options of fstab are accepted', (t) => {
  const line = 'defaults,noatime,nofail,_netdev,noauto,x-systemd.requires=a.mount,X-mount.mkdir,user=ann';
  t.deepEqual(parseMountOptions([`${line},uhelper=udisks2`]), { noAtime: true, strictAtime: false });
});

test('a wrong mount option is named, with what was probably meant', (t) => {
  const refusals = {
    'idel=5': /"idel"; did you mean idle\?/,
    'allow-other': /did you mean allow_other\?/,
    RO: /did you mean ro\?/,
    'cache_size=1G': /did you mean cache\?/,
    'uid=5': /use chown/,
    'dev2=x': /see dozefs mount --help/,
    noacl: /see dozefs mount --help/,
    noro: /see dozefs mount --help/,
    zzzzzz: /see dozefs mount --help/,
    idle: /needs a value: idle=TIME/,
    'ro=0': /takes no value/,
    'commit=0': /the least is 10ms/,
    'policy=fast': /policy: "fast" is not power or shift/,
    'flash_size=1G': /needs flash=PATH/,
  };
  for (const [line, message] of Object.entries(refusals)) t.throws(() => parseMountOptions([line]), { message }, line);
  t.deepEqual(parseMountOptions(['zzzzzz,ro'], true), { readOnly: true });
});

test('amounts are rounded to the unit that reads best', (t) => {
  t.deepEqual([0, 1023, 1536, GiB - 1, 200 * GiB].map(formatBytes), ['0 B', '1023 B', '1.5 KiB', '1.0 GiB', '200 GiB']);
  t.deepEqual([59.9, 61, 3660, 90000].map(formatSeconds), ['59s', '1m 1s', '1h 1m', '1d 1h']);
});

test('names stay text', (t) => {
  const name = 'a\nb\x1b[2J\x9b\u202e"é';
  t.is(printable(name), 'a\\x0ab\\x1b[2J\\x9b\\u202e"é');
  t.is(JSON.parse(jsonText(name)), name);
  t.is(printable(jsonText(name)), jsonText(name));
  t.is(textOfName('caf\xc3\xa9'), 'café');
  t.is(textOfName('caf\xe9'), 'caf\\xe9');
});
