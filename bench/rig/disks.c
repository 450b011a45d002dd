// Serves modelled disks as files over FUSE, so that any filesystem can lie on them through a loop device.
// Contents live in RAM. A line written to `control` changes the disks, and `stats` reads as JSON.
#define FUSE_USE_VERSION 35
#define _GNU_SOURCE
#include <errno.h>
#include <fuse.h>
#include <malloc.h>
#include <math.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "contents.h"
#include "model.h"
#include "shingles.h"

#define MAX_DISKS 12
#define SECTOR_BYTES 512
// A drive's cache holds no more, so older writes are on the platter.
#define VOLATILE_BYTES (64 << 20)

// A write that a power cut may undo.
typedef struct {
  Range range;
  char *before, *after;
} Unflushed;

typedef struct {
  pthread_mutex_t lock;
  Contents contents;
  int failed, standby;
  Mechanics mechanics;
  Unflushed *unflushed;
  size_t unflushed_count, unflushed_bytes;
  uint64_t reads, writes, flushes, read_bytes, written_bytes, spin_ups;
} Disk;

static Disk disks[MAX_DISKS];
static int disk_count, timed = 1, powered = 1;
static off_t disk_bytes;
static double spin_up_seconds;

// Drops the oldest unflushed writes, which have become safe.
static void settle(Disk *disk, size_t count) {
  for (size_t i = 0; i < count; i++) {
    disk->unflushed_bytes -= disk->unflushed[i].range.size;
    free(disk->unflushed[i].before);
  }
  disk->unflushed_count -= count;
  memmove(disk->unflushed, disk->unflushed + count, disk->unflushed_count * sizeof(Unflushed));
}

// Each unflushed write is lost, kept or torn into sectors, whatever happens to the others.
static void lose_cache(Disk *disk, unsigned *seed) {
  for (size_t i = disk->unflushed_count; i--;) {
    Unflushed *write = &disk->unflushed[i];
    write_contents(&disk->contents, write->range.at, write->before, write->range.size);
  }
  for (size_t i = 0; i < disk->unflushed_count; i++) {
    Unflushed *write = &disk->unflushed[i];
    enum { LOST, KEPT, TORN } fate = rand_r(seed) % 3;
    for (size_t at = 0; fate != LOST && at < write->range.size; at += SECTOR_BYTES) {
      size_t bytes = write->range.size - at < SECTOR_BYTES ? write->range.size - at : SECTOR_BYTES;
      if (fate == KEPT || rand_r(seed) % 2) write_contents(&disk->contents, write->range.at + at, write->after + at, bytes);
    }
  }
  settle(disk, disk->unflushed_count);
  forget_queue(&disk->mechanics);
}

static Disk *disk_at(const char *path) {
  int nth;
  return path && sscanf(path, "/disk%d", &nth) == 1 && nth >= 0 && nth < disk_count ? &disks[nth] : NULL;
}

// Locks a disk and wakes it, as even a flush does on many drives. 0 if it cannot serve.
static int enter(Disk *disk) {
  pthread_mutex_lock(&disk->lock);
  if (!powered || disk->failed) return pthread_mutex_unlock(&disk->lock), 0;
  if (!disk->standby) return 1;
  disk->standby = disk->mechanics.streaming = 0;
  disk->spin_ups++;
  disk->mechanics.busy_until = fmax(disk->mechanics.busy_until, now()) + spin_up_seconds;
  return 1;
}

static void leave(Disk *disk, double answer_at) {
  pthread_mutex_unlock(&disk->lock);
  if (!timed || answer_at <= 0) return;
  struct timespec time = {(time_t)answer_at, (long)((answer_at - floor(answer_at)) * 1e9)};
  while (clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &time, NULL) == EINTR) continue;
}

static int print_stats(char *out, size_t room) {
  int length = 0;
  for (int i = 0; i < disk_count; i++) {
    Disk *disk = &disks[i];
    pthread_mutex_lock(&disk->lock);
    length += snprintf(out + length, room - length,
                       "%c{\"standby\":%s,\"reads\":%lu,\"writes\":%lu,\"flushes\":%lu,\"readBytes\":%lu,"
                       "\"writtenBytes\":%lu,\"seeks\":%lu,\"spinUps\":%lu,\"busySeconds\":%.3f}",
                       i ? ',' : '[', disk->standby ? "true" : "false", disk->reads, disk->writes, disk->flushes,
                       disk->read_bytes, disk->written_bytes, disk->mechanics.seeks, disk->spin_ups,
                       disk->mechanics.busy_seconds);
    pthread_mutex_unlock(&disk->lock);
  }
  return length + snprintf(out + length, room - length, "]\n");
}

static int obey(const char *verb, long number) {
  Disk *disk = number >= 0 && number < disk_count ? &disks[number] : NULL;
  unsigned seed = number;
  if (!strcmp(verb, "cut")) {
    powered = 0;
    for (int i = 0; i < disk_count; i++) lose_cache(&disks[i], &seed);
  } else if (!strcmp(verb, "on")) {
    powered = 1;
  } else if (!strcmp(verb, "reserve")) {
    reserve_contents(number);
  } else if (!strcmp(verb, "timed")) {
    timed = number;
    for (int i = 0; i < disk_count; i++) forget_queue(&disks[i].mechanics), disks[i].mechanics.busy_until = 0;
  } else if (!strcmp(verb, "firmware") && number >= CONVENTIONAL && number <= MANY_LOGS) {
    for (int i = 0; i < disk_count; i++) set_firmware(&disks[i].mechanics, number);
  } else if (disk && !strcmp(verb, "fail")) {
    disk->failed = 1;
  } else if (disk && !strcmp(verb, "standby")) {
    disk->standby = 1;
  } else if (disk && !strcmp(verb, "renew")) {
    settle(disk, disk->unflushed_count);
    erase_contents(&disk->contents);
    disk->failed = disk->standby = 0;
  } else {
    return -EINVAL;
  }
  return 0;
}

static int control(const char *text, size_t size) {
  char line[64] = {0}, verb[16];
  long number = 0;
  memcpy(line, text, size < sizeof line ? size : sizeof line - 1);
  if (sscanf(line, "%15s %ld", verb, &number) < 1) return -EINVAL;
  for (int i = 0; i < disk_count; i++) pthread_mutex_lock(&disks[i].lock);
  int failure = obey(verb, number);
  for (int i = 0; i < disk_count; i++) pthread_mutex_unlock(&disks[i].lock);
  return failure ? failure : (int)size;
}

static int on_read(const char *path, char *out, size_t size, off_t at, struct fuse_file_info *info) {
  Disk *disk = disk_at(path);
  if (!disk) {
    char text[4096];
    size_t length = at ? 0 : print_stats(text, sizeof text);
    if (length > size) length = size;
    return memcpy(out, text, length), length;
  }
  if (at >= disk_bytes) return 0;
  if (at + (off_t)size > disk_bytes) size = disk_bytes - at;
  if (!enter(disk)) return -EIO;
  double answer_at = book_read(&disk->mechanics, (Range){at, size});
  disk->reads++, disk->read_bytes += size;
  read_contents(&disk->contents, at, out, size);
  return leave(disk, answer_at), size;
}

static int on_write(const char *path, const char *in, size_t size, off_t at, struct fuse_file_info *info) {
  Disk *disk = disk_at(path);
  if (!disk) return control(in, size);
  if (at + (off_t)size > disk_bytes) return -ENOSPC;
  if (!enter(disk)) return -EIO;
  char *copies = malloc(2 * size);
  read_contents(&disk->contents, at, copies, size);
  memcpy(copies + size, in, size);
  write_contents(&disk->contents, at, in, size);
  disk->unflushed = realloc(disk->unflushed, (disk->unflushed_count + 1) * sizeof(Unflushed));
  disk->unflushed[disk->unflushed_count++] = (Unflushed){{at, size}, copies, copies + size};
  if ((disk->unflushed_bytes += size) > VOLATILE_BYTES) settle(disk, disk->unflushed_count / 2);
  disk->writes++, disk->written_bytes += size;
  return leave(disk, book_write(&disk->mechanics, (Range){at, size})), size;
}

static int on_fsync(const char *path, int data_only, struct fuse_file_info *info) {
  Disk *disk = disk_at(path);
  if (!disk) return 0;
  if (!enter(disk)) return -EIO;
  double answer_at = disk->unflushed_count > 0 ? book_flush(&disk->mechanics) : 0;
  settle(disk, disk->unflushed_count);
  disk->flushes++;
  return leave(disk, answer_at), 0;
}

static int on_getattr(const char *path, struct stat *found, struct fuse_file_info *info) {
  *found = (struct stat){.st_nlink = 1, .st_mode = S_IFREG | 0600};
  if (!strcmp(path, "/")) found->st_mode = S_IFDIR | 0700;
  else if (disk_at(path)) found->st_size = disk_bytes;
  else if (strcmp(path, "/stats") && strcmp(path, "/control")) return -ENOENT;
  return 0;
}

static int on_open(const char *path, struct fuse_file_info *info) {
  info->direct_io = 1;
  return 0;
}

int main(int count, char **words) {
  if (count != 5) return fprintf(stderr, "usage: disks MOUNTPOINT COUNT BYTES SPIN-UP-SECONDS\n"), 2;
  disk_count = atoi(words[2]), disk_bytes = atoll(words[3]), spin_up_seconds = atof(words[4]);
  if (disk_count < 1 || disk_count > MAX_DISKS) return fprintf(stderr, "there are 1 to %d disks\n", MAX_DISKS), 2;
  for (int i = 0; i < disk_count; i++) {
    pthread_mutex_init(&disks[i].lock, NULL);
    disks[i].mechanics.bytes = disk_bytes;
    disks[i].contents = blank_contents(disk_bytes);
  }
  // The copies of unflushed writes come and go, and should not be new memory each time.
  mallopt(M_ARENA_MAX, 1), mallopt(M_MMAP_THRESHOLD, 32 << 20), mallopt(M_TRIM_THRESHOLD, 1 << 30);
  struct fuse_operations operations = {
      .getattr = on_getattr, .open = on_open, .read = on_read, .write = on_write, .fsync = on_fsync};
  return fuse_main(3, ((char *[]){words[0], "-f", words[1]}), &operations, NULL);
}
