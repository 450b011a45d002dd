// Memory that is fit for O_DIRECT.
#include <errno.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <unistd.h>

#include "addon.h"

enum { HUGE_PAGE_BYTES = 2 << 20 };

static void unmap(napi_env env, void *data, void *mapped) { munmap(data, (size_t)mapped); }

FUNCTION(pageBytes) { return make_number(env, sysconf(_SC_PAGESIZE)); }

FUNCTION(allocateAligned) {
  Arguments args = arguments_of(env, info);
  size_t bytes = next_integer(&args, UINT32_MAX);
  if (!args.ok) return NULL;

  size_t mapped = bytes ? bytes : 1;
  void *data = mmap(NULL, mapped, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (data == MAP_FAILED) return throw_errno(env, errno);
  // A fork would make these pages copy-on-write under a transfer in flight.
  if (madvise(data, mapped, MADV_DONTFORK) < 0) {
    int error = errno;
    munmap(data, mapped);
    return throw_errno(env, error);
  }
  // Fewer faults, and a transfer that the kernel need not split. It is only a hint.
  if (mapped >= HUGE_PAGE_BYTES) madvise(data, mapped, MADV_HUGEPAGE);
  napi_value buffer = NULL;
  if (napi_create_external_buffer(env, bytes, data, unmap, (void *)mapped, &buffer) != napi_ok)
    return throw_errno(env, ENOMEM);
  return buffer;
}

// PR_SET_IO_FLUSHER, which older headers lack.
enum { SET_IO_FLUSHER = 57 };

FUNCTION(becomeIoFlusher) { return make_result(env, prctl(SET_IO_FLUSHER, 1L, 0L, 0L, 0L)); }

FUNCTION(forbidDumps) { return make_result(env, prctl(PR_SET_DUMPABLE, 0L, 0L, 0L, 0L)); }
