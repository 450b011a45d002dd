# Runs before each script of TestPool.python: the system calls that Node lacks, and a way to report to the test.
import ctypes, errno, fcntl, json, mmap, os, stat, struct

libc = ctypes.CDLL(None, use_errno=True)
AT_FDCWD = -100
RENAME_NOREPLACE, RENAME_EXCHANGE = 1, 2
KEEP_SIZE, PUNCH_HOLE, COLLAPSE_RANGE, ZERO_RANGE = 0x01, 0x02, 0x08, 0x10
MAX_HANDLE_BYTES = 128


def report(*values):
    for value in values:
        print(json.dumps(value, default=lambda raw: raw.decode("latin1")), flush=True)


def outcome(call, *args):
    """The name of the call's errno, or "ok"."""
    try:
        call(*args)
        return "ok"
    except OSError as error:
        return errno.errorcode[error.errno]


def checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def put(path, data):
    with open(path, "wb") as file:
        file.write(data)


def get(path):
    with open(path, "rb") as file:
        return file.read()


def create(path, flags=0):
    return os.open(path, os.O_RDWR | os.O_CREAT | flags, 0o644)


def drop_cache(fd):
    os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)


def in_child(call):
    """Runs the call in another process, and waits for it."""
    if os.fork() == 0:
        try:
            call()
        finally:
            os._exit(0)
    os.wait()


def renameat2(old, new, flags):
    checked(libc.renameat2(AT_FDCWD, old.encode(), AT_FDCWD, new.encode(), flags))


def fallocate(fd, mode, offset, length):
    checked(libc.fallocate(fd, mode, ctypes.c_int64(offset), ctypes.c_int64(length)))


def getxattr_into(path, name, size):
    return checked(libc.getxattr(path.encode(), name.encode(), ctypes.create_string_buffer(size), ctypes.c_size_t(size)))


def getdents(fd, size):
    """One call's worth of (name, offset of the next entry)."""
    buffer = ctypes.create_string_buffer(size)
    length, at, entries = checked(libc.getdents64(fd, buffer, ctypes.c_size_t(size))), 0, []
    while at < length:
        _, offset, record_bytes, _ = struct.unpack_from("=QqHB", buffer, at)
        entries.append((buffer.raw[at + struct.calcsize("=QqHB") :].split(b"\0")[0].decode(), offset))
        at += record_bytes
    return entries


def handle_of(path):
    handle = ctypes.create_string_buffer(struct.pack("=Ii", MAX_HANDLE_BYTES, 0), 8 + MAX_HANDLE_BYTES)
    checked(libc.name_to_handle_at(AT_FDCWD, path.encode(), handle, ctypes.byref(ctypes.c_int()), 0))
    return handle.raw.hex()


def open_by_handle(handle):
    return checked(libc.open_by_handle_at(AT_FDCWD, bytes.fromhex(handle), os.O_RDONLY))


def aligned(data):
    """A copy that O_DIRECT accepts."""
    buffer = mmap.mmap(-1, len(data))
    buffer.write(data)
    return buffer


def address_of(buffer):
    return ctypes.addressof(ctypes.c_char.from_buffer(buffer))


def syscall(name, *args):
    aio = {"x86_64": (206, 209, 208), "aarch64": (0, 2, 4)}[os.uname().machine]
    numbers = dict(zip(("io_setup", "io_submit", "io_getevents"), aio), io_uring_setup=425, io_uring_enter=426)
    return checked(libc.syscall(numbers[name], *(ctypes.c_long(arg) if isinstance(arg, int) else arg for arg in args)))


def completed(result):
    if result < 0:
        raise OSError(-result, os.strerror(-result))
    return result


class Aio:
    """Linux's native asynchronous I/O. Each call waits for its own completion."""

    def __init__(self):
        self.context = ctypes.c_ulong()
        syscall("io_setup", 1, ctypes.byref(self.context))

    def write(self, fd, buffer, offset, flags=0):
        return self.run(1, fd, address_of(buffer), len(buffer), offset, flags)

    def fsync(self, fd, data_only=False):
        return self.run(3 if data_only else 2, fd, 0, 0, 0, 0)

    def run(self, opcode, fd, address, length, offset, flags):
        iocb = ctypes.create_string_buffer(struct.pack("=12xIHxxIQQq16x", flags, opcode, fd, address, length, offset))
        event = ctypes.create_string_buffer(32)
        syscall("io_submit", self.context, 1, ctypes.byref(ctypes.c_void_p(ctypes.addressof(iocb))))
        syscall("io_getevents", self.context, 1, 1, event, 0)
        return completed(struct.unpack_from("=q", event, 16)[0])


class Uring:
    """The same through io_uring, with a ring of one entry."""

    def __init__(self):
        parameters = ctypes.create_string_buffer(120)
        self.fd = syscall("io_uring_setup", 1, parameters)
        self.tail_at, self.taken_at, self.results_at = struct.unpack_from("=44xI32xI16xI", parameters)
        self.ring, self.entry = mmap.mmap(self.fd, mmap.PAGESIZE), mmap.mmap(self.fd, 64, offset=0x10000000)
        self.count = 0

    def write(self, fd, buffer, offset, flags=0):
        return self.run(23, fd, address_of(buffer), len(buffer), offset, flags)

    def fsync(self, fd, data_only=False):
        return self.run(3, fd, 0, 0, 0, int(data_only))

    def run(self, opcode, fd, address, length, offset, flags):
        self.entry[:] = struct.pack("=B3xiQQII32x", opcode, fd, offset, address, length, flags)
        result_at = self.results_at + 16 * (self.count % 2) + 8
        self.count += 1
        struct.pack_into("=I", self.ring, self.tail_at, self.count)
        syscall("io_uring_enter", self.fd, 1, 1, 1, 0, 0)
        (result,) = struct.unpack_from("=i", self.ring, result_at)
        struct.pack_into("=I", self.ring, self.taken_at, self.count)
        return completed(result)


os.chdir(os.environ["MNT"])
os.umask(0o022)
