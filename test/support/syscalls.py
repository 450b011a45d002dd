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


os.chdir(os.environ["MNT"])
os.umask(0o022)
