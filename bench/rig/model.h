// A hard disk as a timeline: each transfer is booked on the arm, and the caller waits until it would have ended.
#pragma once
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

typedef struct {
  off_t at;
  size_t size;
} Range;

typedef struct {
  off_t bytes;
  off_t arm;
  // The next transfer needs no positioning if it begins at the arm.
  int streaming;
  double busy_until;
  // Writes that the drive's cache has taken, and that are not booked yet.
  Range *queue;
  size_t queued, queued_bytes;
  uint64_t seeks;
  double busy_seconds;
  // Null on a conventional disk.
  struct Shingles *shingles;
} Mechanics;

double now(void);
// Books one transfer at that very place.
void book(Mechanics *, Range, int is_read);
// These return the time at which the call is answered.
double book_read(Mechanics *, Range);
double book_write(Mechanics *, Range);
double book_flush(Mechanics *);
void forget_queue(Mechanics *);
