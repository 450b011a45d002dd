// The system calls behind mounting and unmounting.
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <linux/loop.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "addon.h"

// CLOSE_RANGE_UNSHARE, which older headers lack.
enum { UNSHARE_DESCRIPTORS = 1 << 1 };

static void close_keeping_errno(int fd) {
  int error = errno;
  close(fd);
  errno = error;
}

static int control_loops(unsigned long command, int number) {
  int control = open("/dev/loop-control", O_RDWR | O_CLOEXEC);
  if (control < 0) return -1;
  int result = ioctl(control, command, number);
  close_keeping_errno(control);
  return result;
}

// Number 0 stands for any that is free.
static int attach_loop(int backing, int *number) {
  if (*number == 0) *number = control_loops(LOOP_CTL_GET_FREE, 0);
  else if (control_loops(LOOP_CTL_ADD, *number) < 0 && errno != EEXIST) return -1;
  if (*number < 0) return -1;

  char path[32];
  snprintf(path, sizeof path, "/dev/loop%d", *number);
  int loop = open(path, O_RDWR | O_CLOEXEC);
  struct loop_config config = {.fd = backing, .info.lo_flags = LO_FLAGS_AUTOCLEAR};
  if (loop < 0 || ioctl(loop, LOOP_CONFIGURE, &config) == 0) return loop;
  close_keeping_errno(loop);
  return -1;
}

FUNCTION(attachLoop) {
  Arguments args = arguments_of(env, info);
  char name[NAME_MAX];
  next_string(&args, name, sizeof name);
  off_t bytes = next_integer(&args, MAX_SAFE_INTEGER);
  int number = next_integer(&args, INT_MAX);
  if (!args.ok) return NULL;

  int backing = memfd_create(name, MFD_CLOEXEC);
  if (backing < 0) return make_result(env, -1);
  int loop = ftruncate(backing, bytes) < 0 ? -1 : attach_loop(backing, &number);
  close_keeping_errno(backing);
  return loop < 0 ? make_result(env, -1) : make_pair(env, loop, number);
}

FUNCTION(removeLoop) {
  Arguments args = arguments_of(env, info);
  int number = next_integer(&args, INT_MAX);
  return args.ok ? make_result(env, control_loops(LOOP_CTL_REMOVE, number)) : NULL;
}

FUNCTION(leaveSession) { return make_result(env, setsid()); }

// Both calls can wait for a FUSE daemon, this process included, so they run off the event loop.
typedef struct {
  char source[PATH_MAX], target[PATH_MAX], type[NAME_MAX], options[PATH_MAX];
  unsigned long flags;
  int error;
  napi_deferred deferred;
  napi_async_work work;
} Call;

static void run_mount(napi_env env, void *data) {
  Call *call = data;
  call->error = mount(call->source, call->target, call->type, call->flags, call->options) < 0 ? errno : 0;
}

// umount2 waits for the daemon and cannot be killed. If this thread shared the daemon's descriptors, a kill -9
// at that moment would leave /dev/fuse open, and the process stuck for ever.
static void *unmount_without_descriptors(void *data) {
  Call *call = data;
  sigset_t all;
  sigfillset(&all);
  pthread_sigmask(SIG_BLOCK, &all, NULL);
#ifdef SYS_close_range
  syscall(SYS_close_range, 0u, ~0u, UNSHARE_DESCRIPTORS);
#endif
  call->error = umount2(call->target, call->flags) < 0 ? errno : 0;
  return NULL;
}

static void run_unmount(napi_env env, void *data) {
  pthread_t thread;
  int error = pthread_create(&thread, NULL, unmount_without_descriptors, data);
  if (error) ((Call *)data)->error = error;
  else pthread_join(thread, NULL);
}

static void finish(napi_env env, napi_status status, void *data) {
  Call *call = data;
  napi_resolve_deferred(env, call->deferred, make_number(env, -call->error));
  napi_delete_async_work(env, call->work);
  free(call);
}

static napi_value start(napi_env env, const Call *wanted, napi_async_execute_callback run) {
  Call *call = malloc(sizeof *call);
  if (!call) return throw_errno(env, ENOMEM);
  *call = *wanted;
  napi_value promise = NULL, name;
  napi_create_promise(env, &call->deferred, &promise);
  napi_create_string_utf8(env, "dozefs mount", NAPI_AUTO_LENGTH, &name);
  napi_create_async_work(env, NULL, name, run, finish, call, &call->work);
  napi_queue_async_work(env, call->work);
  return promise;
}

FUNCTION(mountFilesystem) {
  Arguments args = arguments_of(env, info);
  Call call = {0};
  next_string(&args, call.source, sizeof call.source);
  next_string(&args, call.target, sizeof call.target);
  next_string(&args, call.type, sizeof call.type);
  call.flags = next_integer(&args, UINT32_MAX);
  next_string(&args, call.options, sizeof call.options);
  return args.ok ? start(env, &call, run_mount) : NULL;
}

FUNCTION(unmountFilesystem) {
  Arguments args = arguments_of(env, info);
  Call call = {0};
  next_string(&args, call.target, sizeof call.target);
  call.flags = next_integer(&args, INT_MAX);
  return args.ok ? start(env, &call, run_unmount) : NULL;
}

FUNCTION(socketPair) {
  int ends[2];
  if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) < 0) return throw_errno(env, errno);
  return make_pair(env, ends[0], ends[1]);
}

FUNCTION(receiveDescriptor) {
  Arguments args = arguments_of(env, info);
  int socket = next_descriptor(&args), fd;
  if (!args.ok) return NULL;

  char byte;
  _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof fd)];
  struct iovec payload = {&byte, sizeof byte};
  struct msghdr message = {
      .msg_iov = &payload, .msg_iovlen = 1, .msg_control = control, .msg_controllen = sizeof control};
  if (recvmsg(socket, &message, MSG_DONTWAIT | MSG_CMSG_CLOEXEC) < 0) return make_result(env, -1);
  struct cmsghdr *header = CMSG_FIRSTHDR(&message);
  if (!header || header->cmsg_level != SOL_SOCKET || header->cmsg_type != SCM_RIGHTS) return make_number(env, -ENOMSG);
  memcpy(&fd, CMSG_DATA(header), sizeof fd);
  return make_number(env, fd);
}
