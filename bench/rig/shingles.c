// The band's size and its time are those that the Manylogs paper cites. The cache is 25 GB of 5 TB, scaled to the disk.
#include "shingles.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#define BLOCK_BYTES 4096
#define BAND_BYTES (30 << 20)
#define BAND_BLOCKS (BAND_BYTES / BLOCK_BYTES)
#define CACHE_SHARE 0.005
// From a band with one cached block to one that is all cached.
#define REWRITE_MIN_SECONDS 0.6
#define REWRITE_MAX_SECONDS 1.6
// Writes that have gone on from one another for so long go straight to their bands.
#define STREAM_BYTES (8 << 20)
#define STREAMS 4
// Bands are rewritten unasked after so long a pause.
#define IDLE_SECONDS 1.0

typedef struct {
  // Where in the cache each block lies, plus 1. Null in a band that has none there.
  off_t *cached;
  size_t cached_blocks;
  uint64_t dirtied;
} Band;

typedef struct Shingles {
  enum Firmware firmware;
  Band *bands;
  size_t band_count, cached_blocks;
  uint64_t writes;
  off_t cursor;
  // The latest comes first.
  Range streams[STREAMS];
} Shingles;

void set_firmware(Mechanics *disk, enum Firmware firmware) {
  if (disk->shingles) {
    for (size_t nth = 0; nth < disk->shingles->band_count; nth++) free(disk->shingles->bands[nth].cached);
    free(disk->shingles->bands), free(disk->shingles);
  }
  disk->shingles = firmware == CONVENTIONAL ? NULL : malloc(sizeof(Shingles));
  size_t count = disk->bytes / BAND_BYTES + 1;
  if (disk->shingles) *disk->shingles = (Shingles){firmware, calloc(count, sizeof(Band)), count};
}

// Rewrites the band that has waited longest, and returns the time that it takes.
static double rewrite_band(Mechanics *disk) {
  Shingles *shingles = disk->shingles;
  Band *oldest = NULL;
  for (Band *band = shingles->bands; band < shingles->bands + shingles->band_count; band++) {
    if (band->cached && (!oldest || band->dirtied < oldest->dirtied)) oldest = band;
  }
  double share = (double)oldest->cached_blocks / BAND_BLOCKS;
  shingles->cached_blocks -= oldest->cached_blocks;
  free(oldest->cached);
  *oldest = (Band){0};
  disk->arm = (off_t)(oldest - shingles->bands) * BAND_BYTES;
  disk->streaming = 0;
  double seconds = REWRITE_MIN_SECONDS + (REWRITE_MAX_SECONDS - REWRITE_MIN_SECONDS) * share;
  disk->busy_seconds += seconds;
  return seconds;
}

// What the drive has done since its last request. A rewrite that it has begun must end first.
static void catch_up(Mechanics *disk) {
  for (double at = disk->busy_until + IDLE_SECONDS; at < now() && disk->shingles->cached_blocks > 0;) {
    disk->busy_until = at += rewrite_band(disk);
  }
}

// Notes where the blocks lie now. `place` is -1 for their own band.
static void relocate(Shingles *shingles, Range range, off_t place) {
  for (off_t at = range.at; at < range.at + (off_t)range.size; at += BLOCK_BYTES) {
    Band *band = &shingles->bands[at / BAND_BYTES];
    if (!band->cached && place < 0) continue;
    if (!band->cached) *band = (Band){calloc(BAND_BLOCKS, sizeof(off_t)), 0, ++shingles->writes};
    off_t *slot = &band->cached[at % BAND_BYTES / BLOCK_BYTES];
    int change = (place >= 0) - (*slot != 0);
    band->cached_blocks += change, shingles->cached_blocks += change;
    *slot = place < 0 ? 0 : place + (at - range.at) + 1;
    if (band->cached_blocks == 0) free(band->cached), band->cached = NULL;
  }
}

// Returns how long the stream is that this write goes on with.
static size_t extend_stream(Shingles *shingles, Range range) {
  Range *streams = shingles->streams;
  int nth = 0, shortest = STREAMS - 1;
  while (nth < STREAMS && streams[nth].at + (off_t)streams[nth].size != range.at) nth++;
  // Small writes do not make the drive forget a long stream.
  for (int i = STREAMS - 1; i > 0; i--) if (streams[i].size < streams[shortest].size) shortest = i;
  Range stream = nth < STREAMS ? (Range){streams[nth].at, streams[nth].size + range.size} : range;
  memmove(streams + 1, streams, (nth < STREAMS ? nth : shortest) * sizeof(Range));
  return (streams[0] = stream).size;
}

void write_shingled(Mechanics *disk, Range range) {
  Shingles *shingles = disk->shingles;
  catch_up(disk);
  if (extend_stream(shingles, range) >= STREAM_BYTES) return relocate(shingles, range, -1), book(disk, range, 0);
  off_t cache_bytes = CACHE_SHARE * disk->bytes;
  while (shingles->cached_blocks > 0 && shingles->cached_blocks * BLOCK_BYTES + range.size > (size_t)cache_bytes) {
    disk->busy_until = fmax(disk->busy_until, now()) + rewrite_band(disk);
  }
  if (shingles->cursor + (off_t)range.size > cache_bytes) shingles->cursor = 0;
  off_t place = shingles->firmware == ONE_LOG ? shingles->cursor : disk->arm;
  shingles->cursor += range.size;
  relocate(shingles, range, place);
  book(disk, (Range){place, range.size}, 0);
}

void read_shingled(Mechanics *disk, Range range) {
  catch_up(disk);
  Range run = {0};
  for (off_t at = range.at; at < range.at + (off_t)range.size; at += BLOCK_BYTES) {
    off_t *cached = disk->shingles->bands[at / BAND_BYTES].cached;
    off_t slot = cached ? cached[at % BAND_BYTES / BLOCK_BYTES] : 0, place = slot ? slot - 1 : at;
    if (run.size > 0 && place != run.at + (off_t)run.size) book(disk, run, 1), run.size = 0;
    if (run.size == 0) run.at = place;
    run.size += BLOCK_BYTES;
  }
  book(disk, run, 1);
}
