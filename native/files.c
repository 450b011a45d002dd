// System calls on files that Node lacks.
#include <fcntl.h>
#include <linux/fs.h>
#include <linux/limits.h>
#include <sys/file.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/xattr.h>

#include "addon.h"

typedef struct {
  char path[PATH_MAX];
  char name[XATTR_NAME_MAX + 1];
} Xattr;

static void next_xattr(Arguments *args, Xattr *xattr) {
  next_string(args, xattr->path, sizeof xattr->path);
  next_string(args, xattr->name, sizeof xattr->name);
}

FUNCTION(getXattr) {
  Arguments args = arguments_of(env, info);
  Xattr xattr;
  next_xattr(&args, &xattr);
  Span into = next_buffer(&args);
  return args.ok ? make_result(env, getxattr(xattr.path, xattr.name, into.data, into.length)) : NULL;
}

FUNCTION(setXattr) {
  Arguments args = arguments_of(env, info);
  Xattr xattr;
  next_xattr(&args, &xattr);
  Span value = next_buffer(&args);
  return args.ok ? make_result(env, setxattr(xattr.path, xattr.name, value.data, value.length, 0)) : NULL;
}

FUNCTION(removeXattr) {
  Arguments args = arguments_of(env, info);
  Xattr xattr;
  next_xattr(&args, &xattr);
  return args.ok ? make_result(env, removexattr(xattr.path, xattr.name)) : NULL;
}

FUNCTION(lockFile) {
  Arguments args = arguments_of(env, info);
  int fd = next_descriptor(&args);
  int kind = next_integer(&args, 1) ? LOCK_EX : LOCK_SH;
  return args.ok ? make_result(env, flock(fd, kind | LOCK_NB)) : NULL;
}

FUNCTION(deviceBytes) {
  Arguments args = arguments_of(env, info);
  int fd = next_descriptor(&args);
  if (!args.ok) return NULL;
  uint64_t bytes = 0;
  return make_result(env, ioctl(fd, BLKGETSIZE64, &bytes) < 0 ? -1 : (int64_t)bytes);
}

FUNCTION(deviceIsReadOnly) {
  Arguments args = arguments_of(env, info);
  int fd = next_descriptor(&args), read_only = 0;
  return args.ok ? make_result(env, ioctl(fd, BLKROGET, &read_only) < 0 ? -1 : read_only != 0) : NULL;
}

FUNCTION(control) {
  Arguments args = arguments_of(env, info);
  int fd = next_descriptor(&args);
  unsigned long command = next_integer(&args, UINT32_MAX);
  Span argument = next_buffer(&args);
  require(&args, argument.length >= _IOC_SIZE(command), "the argument is too short for the command");
  return args.ok ? make_result(env, ioctl(fd, command, argument.data)) : NULL;
}

static const char *next_path(Arguments *args) {
  Span path = next_buffer(args);
  require(args, path.length > 0 && path.data[path.length - 1] == 0, "a path ends in a NUL");
  return (const char *)path.data;
}

FUNCTION(setTimes) {
  Arguments args = arguments_of(env, info);
  const char *path = next_path(&args);
  Span given = next_buffer(&args);
  int64_t parts[4];
  require(&args, given.length == sizeof parts, "two times take 32 bytes");
  if (!args.ok) return NULL;
  memcpy(parts, given.data, sizeof parts);
  struct timespec times[] = {{.tv_sec = parts[0], .tv_nsec = parts[1]}, {.tv_sec = parts[2], .tv_nsec = parts[3]}};
  return make_result(env, utimensat(AT_FDCWD, path, times, AT_SYMLINK_NOFOLLOW));
}

FUNCTION(makeNode) {
  Arguments args = arguments_of(env, info);
  const char *path = next_path(&args);
  mode_t mode = next_integer(&args, UINT16_MAX);
  dev_t device = next_integer(&args, UINT32_MAX);
  return args.ok ? make_result(env, mknod(path, mode, device)) : NULL;
}
