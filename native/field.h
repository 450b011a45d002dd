// Arithmetic in GF(2^8), modulo x^8 + x^4 + x^3 + x^2 + 1. It needs no Node, so that it can be tested on any processor.
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

// Lengths are multiples of this.
enum { FIELD_STEP = 32 };

// XORs each byte of `from`, times `factor`, into `into`.
typedef void MultiplyAdd(uint8_t *into, const uint8_t *from, size_t length, uint8_t factor);

typedef struct {
  const char *name;
  MultiplyAdd *multiply_add;
} FieldPath;

// The nth of the ways that this processor has, the fastest first. NULL after the last, which is the portable one.
const FieldPath *field_path(size_t nth);

// By the fastest way.
MultiplyAdd field_multiply_add;
