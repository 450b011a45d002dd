// One thread that runs a descriptor's reads, writes and flushes in the order they were submitted.
// Each job reports back exactly once, in that order. The caller keeps a job's buffer alive until then.
// The queue holds the event loop open only while it has jobs.
#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "addon.h"

enum { READ, WRITE, FLUSH, PUNCH, DISCARD };

typedef struct Job {
  struct Job *next;
  int kind;
  off_t offset;
  // A job that frees space has only a length.
  Span buffer;
} Job;

typedef struct {
  int fd;
  Instance *instance;
  napi_threadsafe_function on_done;
  pthread_t thread;
  // Only the JavaScript thread uses this.
  size_t unreported;

  pthread_mutex_t lock;
  pthread_cond_t changed;
  Job *first, **end;
  bool stopped;
} Queue;

static const napi_type_tag queue_tag = {0x646f7a6566730001, 0x9d1c6a0be3f24c77};

// Returns 0 or an errno: ERANGE if the file ends first. ENODATA is taken: Linux gives it for a bad sector.
static int run(int fd, Job *job) {
  if (job->kind == FLUSH) return TEMP_FAILURE_RETRY(fdatasync(fd)) < 0 ? errno : 0;
  uint64_t range[] = {job->offset, job->buffer.length};
  if (job->kind == PUNCH) return fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, range[0], range[1]) < 0 ? errno : 0;
  if (job->kind == DISCARD) return ioctl(fd, BLKDISCARD, range) < 0 ? errno : 0;
  for (size_t done = 0; done < job->buffer.length;) {
    uint8_t *data = job->buffer.data + done;
    size_t left = job->buffer.length - done;
    off_t at = job->offset + done;
    ssize_t moved = TEMP_FAILURE_RETRY(job->kind == READ ? pread(fd, data, left, at) : pwrite(fd, data, left, at));
    if (moved <= 0) return moved < 0 ? errno : ERANGE;
    done += moved;
  }
  return 0;
}

static Job *wait_for_job(Queue *queue) {
  pthread_mutex_lock(&queue->lock);
  while (!queue->first && !queue->stopped) pthread_cond_wait(&queue->changed, &queue->lock);
  Job *job = queue->first;
  if (job && !(queue->first = job->next)) queue->end = &queue->first;
  pthread_mutex_unlock(&queue->lock);
  return job;
}

static void *work(void *data) {
  Queue *queue = data;
  sigset_t all;
  sigfillset(&all);
  pthread_sigmask(SIG_BLOCK, &all, NULL);
  pthread_setname_np(pthread_self(), "dozefs-disk");
  for (Job *job; (job = wait_for_job(queue)); free(job)) {
    intptr_t error = run(queue->fd, job);
    queue->instance->completions_waiting++;
    napi_call_threadsafe_function(queue->on_done, (void *)error, napi_tsfn_nonblocking);
  }
  return NULL;
}

static void report(napi_env env, napi_value callback, void *context, void *error) {
  if (!env) return;
  Queue *queue = context;
  queue->instance->completions_waiting--;
  if (--queue->unreported == 0) napi_unref_threadsafe_function(env, queue->on_done);
  napi_value receiver, result = make_number(env, -(intptr_t)error);
  napi_get_undefined(env, &receiver);
  napi_call_function(env, receiver, callback, 1, &result, NULL);
}

static void stop(void *data) {
  Queue *queue = data;
  pthread_mutex_lock(&queue->lock);
  queue->stopped = true;
  pthread_mutex_unlock(&queue->lock);
  pthread_cond_signal(&queue->changed);
  pthread_join(queue->thread, NULL);
  napi_release_threadsafe_function(queue->on_done, napi_tsfn_abort);
}

static void free_queue(napi_env env, void *data, void *hint) {
  Queue *queue = data;
  if (queue->stopped) free(queue);
}

FUNCTION(startQueue) {
  Arguments args = arguments_of(env, info);
  int fd = next_descriptor(&args);
  napi_value callback = next_function(&args);
  if (!args.ok) return NULL;

  Queue *queue = malloc(sizeof *queue);
  if (!queue) return throw_errno(env, ENOMEM);
  *queue = (Queue){.fd = fd,
                   .instance = instance_of(env),
                   .lock = PTHREAD_MUTEX_INITIALIZER,
                   .changed = PTHREAD_COND_INITIALIZER,
                   .end = &queue->first};
  napi_value name;
  napi_create_string_utf8(env, "dozefs disk", NAPI_AUTO_LENGTH, &name);
  napi_create_threadsafe_function(env, callback, NULL, name, 0, 1, NULL, NULL, queue, report, &queue->on_done);
  int error = queue->on_done ? pthread_create(&queue->thread, NULL, work, queue) : ENOMEM;
  if (error) {
    if (queue->on_done) napi_release_threadsafe_function(queue->on_done, napi_tsfn_abort);
    free(queue);
    return throw_errno(env, error);
  }
  napi_unref_threadsafe_function(env, queue->on_done);
  // Hooks run newest first, so at exit the thread ends before its callback and buffers are freed.
  napi_add_env_cleanup_hook(env, stop, queue);
  return make_handle(env, queue, free_queue, &queue_tag);
}

static Queue *next_queue(Arguments *args) {
  Queue *queue = next_handle(args, &queue_tag);
  require(args, args->ok && !queue->stopped, "the queue has been stopped");
  return queue;
}

FUNCTION(submit) {
  Arguments args = arguments_of(env, info);
  Queue *queue = next_queue(&args);
  int kind = next_integer(&args, DISCARD);
  off_t offset = next_integer(&args, MAX_SAFE_INTEGER);
  Span buffer = kind < PUNCH ? next_buffer(&args) : (Span){.length = next_integer(&args, MAX_SAFE_INTEGER)};
  if (!args.ok) return NULL;

  Job *job = malloc(sizeof *job);
  if (!job) return throw_errno(env, ENOMEM);
  *job = (Job){.kind = kind, .offset = offset, .buffer = buffer};
  if (queue->unreported++ == 0) napi_ref_threadsafe_function(env, queue->on_done);
  pthread_mutex_lock(&queue->lock);
  *queue->end = job;
  queue->end = &job->next;
  pthread_mutex_unlock(&queue->lock);
  pthread_cond_signal(&queue->changed);
  return NULL;
}

FUNCTION(stopQueue) {
  Arguments args = arguments_of(env, info);
  Queue *queue = next_queue(&args);
  require(&args, args.ok && queue->unreported == 0, "the queue still has jobs");
  if (!args.ok) return NULL;
  napi_remove_env_cleanup_hook(env, stop, queue);
  stop(queue);
  return NULL;
}
