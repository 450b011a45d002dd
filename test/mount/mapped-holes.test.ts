// Bytes stored through a live mapping never pass for a hole, and holes that can hide none stay exact.
import test from 'ava';
import fc from 'fast-check';
import { maxRanges, rangeFrom, withoutPages, withPages } from '../../fs/base/page-ranges.js';
import { pageBytes } from '../../native/addon.js';
import { driverTest, mountedPool, mountTest } from '../support/mount.js';

const MiB = 1 << 20;
const smallPool = (t, driver) => mountedPool(t, { disks: 1, size: '64M', options: [`driver=${driver}`] });

driverTest('cp and tar copy what a mapping holds, however its page came to be cached', async (t, driver) => {
  const pool = await smallPool(t, driver);
  const results = await pool.python(`
    MiB, PAGE, outside = 1 << 20, mmap.PAGESIZE, os.environ["OUTSIDE"]
    def untouched(name): pass
    def read_before(name): get(name)
    def beside_data(name):
        with open(name, "r+b") as file: os.pwrite(file.fileno(), b"d", MiB + PAGE - 1)
    def truncated(name):
        beside_data(name); get(name); os.truncate(name, MiB + 9); os.truncate(name, 4 * MiB)
    def punched(name):
        fd = create(name); os.pwrite(fd, b"d" * PAGE, MiB)
        for half in 0, 1: fallocate(fd, PUNCH_HOLE | KEEP_SIZE, MiB + half * PAGE // 2, PAGE // 2)
        os.close(fd)
    for prepare in [untouched, read_before, beside_data, truncated] + [punched] * ${Number(driver === 'kernel')}:
        name = prepare.__name__
        put(name, b""); os.truncate(name, 4 * MiB); prepare(name)
        # The kernel has the attributes cached, and only the mapping keeps the file open.
        os.stat(name)
        fd = create(name)
        libc.mmap.restype = ctypes.c_void_p
        address = libc.mmap(None, 4 * MiB, mmap.PROT_WRITE, mmap.MAP_SHARED, fd, ctypes.c_long(0))
        os.stat(name); os.close(fd)
        ctypes.memmove(address + MiB + 100, b"stored", 6)
        # Run through vfork: the end of a forked copy of the mapping would write it back.
        libc.system(f"tar -cSf - {name} | tar -xf - -C {outside}; cp {name} {outside}/copy".encode())
        for copy in "copy", name:
            if get(f"{outside}/{copy}") != get(name): report(f"{name}: {copy} differs")
        if get(name).find(b"stored") != MiB + 100: report(f"{name} is wrong")`);
  t.deepEqual(results, []);
});

driverTest('st_blocks allows for a mapping only while there can be one', async (t, driver) => {
  const pool = await smallPool(t, driver);
  const results = await pool.python(`
    import time
    blocks = lambda: os.stat("f").st_blocks
    put("f", b""); os.truncate("f", 1 << 20)
    writer, reader = os.open("f", os.O_WRONLY), os.open("f", os.O_RDONLY)
    both = create("f"); report(blocks()); os.close(both)
    os.pread(reader, 1 << 20, 0); report(blocks())
    both = create("f"); report(blocks()); os.close(both)
    # A close is not waited for, and libfuse's threads may take the next request first.
    if ${driver === 'kernel' ? 'False' : 'True'}: time.sleep(0.2)
    report(blocks())`);
  t.deepEqual(results, [0, 0, 2048, 0]);
});

mountTest('seeking finds the dirty pages of a mapping, and the holes around them', async (t) => {
  const pool = await smallPool(t, 'kernel');
  const [mapped, direct, closed] = await pool.python(`
    MiB, PAGE = 1 << 20, mmap.PAGESIZE
    def extents(fd, at=0):
        if outcome(os.lseek, fd, at, os.SEEK_DATA) == "ENXIO": return []
        start = os.lseek(fd, at, os.SEEK_DATA)
        end = os.lseek(fd, start, os.SEEK_HOLE)
        return [[start, end]] + extents(fd, end)
    fd = create("f"); os.ftruncate(fd, 8 * MiB + 5); os.pwrite(fd, b"d" * PAGE, MiB)
    pages = mmap.mmap(fd, 0); pages[:]
    pages[MiB + PAGE] = 1; pages[4 * MiB : 6 * MiB + 1] = b"s" * (2 * MiB + 1); pages[-1] = 1
    report(extents(fd))
    fd = create("direct", os.O_DIRECT); os.ftruncate(fd, MiB); os.preadv(fd, [aligned(bytes(MiB))], 0)
    report([extents(fd), os.fstat(fd).st_blocks])
    put("closed", b"data"); os.truncate("closed", MiB); get("closed")
    report(extents(os.open("closed", os.O_RDONLY)))`);
  t.deepEqual(mapped, [
    [MiB, MiB + 2 * pageBytes],
    [4 * MiB, 6 * MiB + pageBytes],
    [8 * MiB, 8 * MiB + 5],
  ]);
  t.deepEqual([direct, closed], [[[], 0], [[0, 4]]]);
});

const holds = (ranges, page) => rangeFrom(ranges, page * pageBytes)?.start <= page * pageBytes;

test('a set of pages holds what was added and not removed', (t) => {
  const step = fc.tuple(fc.boolean(), fc.nat(30 * pageBytes), fc.integer({ min: 1, max: 5 * pageBytes }));
  const matchesModel = (steps) => {
    const model = Array(36).fill(false);
    let ranges = [];
    for (const [adds, from, bytes] of steps) {
      ranges = (adds ? withPages : withoutPages)(ranges, from, from + bytes);
      model.fill(adds, Math.floor(from / pageBytes), Math.ceil((from + bytes) / pageBytes));
    }
    return model.every((held, page) => held === holds(ranges, page));
  };
  t.notThrows(() => fc.assert(fc.property(fc.array(step, { maxLength: 30 }), matchesModel)));
});

test('a set of scattered pages stays small, and drops none of them', (t) => {
  const pages = Array.from({ length: 2 * maxRanges }, (_, nth) => (nth * 7919) % 100_003);
  const ranges = pages.reduce((all, page) => withPages(all, page * pageBytes, page * pageBytes + 1), []);
  t.is(ranges.length, maxRanges);
  t.true(pages.every((page) => holds(ranges, page)));
});
