// 7200 rpm, 150 MB/s, true rotational position and a write cache. No command queueing, and no zones.
#include "model.h"

#include <math.h>
#include <stdlib.h>
#include <time.h>

#include "shingles.h"

#define REVOLUTION (60.0 / 7200)
#define RATE 150e6
#define TRACK (RATE * REVOLUTION)
#define SEEK_MIN 0.0008
// With SEEK_MIN, a mean random seek of 8.5 ms.
#define SEEK_SPAN 0.0144
// How far the cache may run ahead of the platter.
#define CACHE_SECONDS 0.1
#define DESTAGE_BYTES (4 << 20)

double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec + time.tv_nsec / 1e9;
}

// A read that continues the last transfer may have been prefetched for one revolution.
void book(Mechanics *disk, Range range, int is_read) {
  int continues = disk->streaming && range.at == disk->arm;
  double start = fmax(disk->busy_until, now() - (continues && is_read ? REVOLUTION : 0)), time = start;
  if (!continues) {
    double distance = fabs((double)(range.at - disk->arm));
    if (distance > TRACK) {
      time += SEEK_MIN + SEEK_SPAN * sqrt(distance / disk->bytes);
      disk->seeks++;
    }
    double turn = fmod(range.at, TRACK) / TRACK - fmod(time, REVOLUTION) / REVOLUTION;
    if (turn < -1e-4) turn += 1;
    time += fmax(turn, 0) * REVOLUTION;
  }
  disk->busy_until = time + range.size / RATE;
  disk->busy_seconds += disk->busy_until - start;
  disk->arm = range.at + range.size;
  disk->streaming = 1;
}

static int by_offset(const void *a, const void *b) {
  off_t x = ((const Range *)a)->at, y = ((const Range *)b)->at;
  return (x > y) - (x < y);
}

// Empties the write cache in one upward sweep from the arm, merging what touches.
static void destage(Mechanics *disk) {
  qsort(disk->queue, disk->queued, sizeof(Range), by_offset);
  size_t merged = 0, first = 0;
  for (size_t i = 0; i < disk->queued; i++) {
    Range range = disk->queue[i], *last = merged ? &disk->queue[merged - 1] : NULL;
    if (!last || range.at > last->at + (off_t)last->size) disk->queue[merged++] = range;
    else if (range.at + range.size > last->at + last->size) last->size = range.at + range.size - last->at;
  }
  while (first < merged && disk->queue[first].at < disk->arm) first++;
  for (size_t i = 0; i < merged; i++) {
    Range range = disk->queue[(first + i) % merged];
    disk->shingles ? write_shingled(disk, range) : book(disk, range, 0);
  }
  forget_queue(disk);
}

double book_read(Mechanics *disk, Range range) {
  disk->shingles ? read_shingled(disk, range) : book(disk, range, 1);
  return disk->busy_until;
}

double book_write(Mechanics *disk, Range range) {
  disk->queue = realloc(disk->queue, (disk->queued + 1) * sizeof(Range));
  disk->queue[disk->queued++] = range;
  if ((disk->queued_bytes += range.size) >= DESTAGE_BYTES) destage(disk);
  return disk->busy_until - CACHE_SECONDS;
}

double book_flush(Mechanics *disk) {
  destage(disk);
  disk->streaming = 0;
  return disk->busy_until;
}

void forget_queue(Mechanics *disk) { disk->queued = disk->queued_bytes = 0; }
