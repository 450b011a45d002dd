#include "contents.h"

#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#define CHUNK_BYTES (64 << 10)
#define GROWTH_BYTES (2 << 20)

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
// Each free chunk begins with the address of the next.
static char *first_free;
static size_t free_bytes;

static void give(char *chunk) {
  *(char **)chunk = first_free;
  first_free = chunk;
  free_bytes += CHUNK_BYTES;
}

static void grow_to(size_t bytes) {
  while (free_bytes < bytes) {
    char *more = mmap(NULL, GROWTH_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (more == MAP_FAILED) perror("mmap"), exit(1);
    madvise(more, GROWTH_BYTES, MADV_HUGEPAGE);
    memset(more, 0, GROWTH_BYTES);
    for (size_t at = 0; at < GROWTH_BYTES; at += CHUNK_BYTES) give(more + at);
  }
}

static char *take(void) {
  pthread_mutex_lock(&lock);
  grow_to(CHUNK_BYTES);
  char *chunk = first_free;
  first_free = *(char **)chunk;
  free_bytes -= CHUNK_BYTES;
  pthread_mutex_unlock(&lock);
  return chunk;
}

void reserve_contents(size_t bytes) {
  pthread_mutex_lock(&lock);
  grow_to(bytes);
  pthread_mutex_unlock(&lock);
}

Contents blank_contents(off_t bytes) {
  size_t count = (bytes + CHUNK_BYTES - 1) / CHUNK_BYTES;
  return (Contents){calloc(count, sizeof(char *)), count};
}

static size_t part_at(off_t at, size_t size) {
  size_t room = CHUNK_BYTES - at % CHUNK_BYTES;
  return size < room ? size : room;
}

void read_contents(Contents *contents, off_t at, char *out, size_t size) {
  for (size_t part; (part = part_at(at, size)); at += part, out += part, size -= part) {
    char *chunk = contents->chunks[at / CHUNK_BYTES];
    if (chunk) memcpy(out, chunk + at % CHUNK_BYTES, part);
    else memset(out, 0, part);
  }
}

void write_contents(Contents *contents, off_t at, const char *in, size_t size) {
  for (size_t part; (part = part_at(at, size)); at += part, in += part, size -= part) {
    char **chunk = &contents->chunks[at / CHUNK_BYTES];
    if (!*chunk) memset(*chunk = take(), 0, part < CHUNK_BYTES ? CHUNK_BYTES : 0);
    memcpy(*chunk + at % CHUNK_BYTES, in, part);
  }
}

void erase_contents(Contents *contents) {
  pthread_mutex_lock(&lock);
  for (size_t nth = 0; nth < contents->count; nth++) {
    if (contents->chunks[nth]) give(contents->chunks[nth]), contents->chunks[nth] = NULL;
  }
  pthread_mutex_unlock(&lock);
}
