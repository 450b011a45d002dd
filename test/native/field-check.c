// Holds each path of native/field.c against a plain reference, for every factor and byte, and prints those that agree.
#include <stdio.h>
#include <string.h>

#include "../../native/field.h"

enum { BYTES = 256 + 3 * FIELD_STEP, MARGIN = FIELD_STEP + 1 };

static uint8_t product(unsigned a, unsigned b) {
  unsigned sum = 0;
  for (int bit = 0; bit < 8; bit++) sum ^= b & 1u << bit ? a << bit : 0;
  for (int bit = 14; bit >= 8; bit--) sum ^= sum & 1u << bit ? 0x11du << (bit - 8) : 0;
  return (uint8_t)sum;
}

// The buffers are not aligned, and what lies around them must stay.
static bool agrees(MultiplyAdd *multiply_add) {
  for (unsigned factor = 0; factor < 256; factor++) {
    uint8_t from[BYTES + 2 * MARGIN], into[sizeof from], expected[sizeof from];
    for (size_t at = 0; at < sizeof from; at++) {
      from[at] = (uint8_t)(at * 7);
      expected[at] = into[at] = (uint8_t)(at * 13 + factor);
      if (at >= MARGIN && at < MARGIN + BYTES) expected[at] ^= product(factor, from[at]);
    }
    multiply_add(into + MARGIN, from + MARGIN, BYTES, (uint8_t)factor);
    if (memcmp(into, expected, sizeof into) != 0) return false;
  }
  return true;
}

int main(void) {
  for (size_t nth = 0; field_path(nth); nth++)
    if (agrees(field_path(nth)->multiply_add)) puts(field_path(nth)->name);
  if (agrees(field_multiply_add)) puts("chosen");
}
