// A product is the sum of those of a byte's two halves, and a vector shuffle looks up many halves at once.
#include "field.h"

#include <string.h>

#if defined(__x86_64__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

typedef struct {
  uint8_t low[16], high[16];
} Products;

static uint8_t multiply(uint8_t a, uint8_t b) {
  uint8_t product = 0;
  for (; b; b >>= 1, a = (uint8_t)(a << 1 ^ (a & 0x80 ? 0x1d : 0)))
    if (b & 1) product ^= a;
  return product;
}

static Products products_of(uint8_t factor) {
  Products products;
  for (uint8_t half = 0; half < 16; half++) {
    products.low[half] = multiply(factor, half);
    products.high[half] = multiply(products.low[half], 16);
  }
  return products;
}

static void by_table(uint8_t *into, const uint8_t *from, size_t length, uint8_t factor) {
  Products products = products_of(factor);
  uint8_t table[256];
  for (int byte = 0; byte < 256; byte++) table[byte] = products.low[byte & 15] ^ products.high[byte >> 4];
  for (size_t at = 0; at < length; at++) into[at] ^= table[from[at]];
}

#if defined(__x86_64__)
__attribute__((target("avx2"))) static void by_avx2(uint8_t *into, const uint8_t *from, size_t length, uint8_t factor) {
  Products products = products_of(factor);
  __m256i low = _mm256_broadcastsi128_si256(_mm_loadu_si128((const __m128i *)products.low));
  __m256i high = _mm256_broadcastsi128_si256(_mm_loadu_si128((const __m128i *)products.high));
  __m256i mask = _mm256_set1_epi8(15);
  for (size_t at = 0; at < length; at += sizeof mask) {
    __m256i bytes = _mm256_loadu_si256((const __m256i *)(from + at));
    __m256i product = _mm256_shuffle_epi8(low, bytes & mask) ^ _mm256_shuffle_epi8(high, _mm256_srli_epi16(bytes, 4) & mask);
    _mm256_storeu_si256((__m256i *)(into + at), product ^ _mm256_loadu_si256((const __m256i *)(into + at)));
  }
}

__attribute__((target("ssse3"))) static void by_ssse3(uint8_t *into, const uint8_t *from, size_t length, uint8_t factor) {
  Products products = products_of(factor);
  __m128i low = _mm_loadu_si128((const __m128i *)products.low);
  __m128i high = _mm_loadu_si128((const __m128i *)products.high);
  __m128i mask = _mm_set1_epi8(15);
  for (size_t at = 0; at < length; at += sizeof mask) {
    __m128i bytes = _mm_loadu_si128((const __m128i *)(from + at));
    __m128i product = _mm_shuffle_epi8(low, bytes & mask) ^ _mm_shuffle_epi8(high, _mm_srli_epi16(bytes, 4) & mask);
    _mm_storeu_si128((__m128i *)(into + at), product ^ _mm_loadu_si128((const __m128i *)(into + at)));
  }
}

static const FieldPath paths[] = {{"avx2", by_avx2}, {"ssse3", by_ssse3}, {"portable", by_table}};

static size_t first_path(void) { return __builtin_cpu_supports("avx2") ? 0 : __builtin_cpu_supports("ssse3") ? 1 : 2; }

#elif defined(__aarch64__)
static void by_neon(uint8_t *into, const uint8_t *from, size_t length, uint8_t factor) {
  Products products = products_of(factor);
  uint8x16_t low = vld1q_u8(products.low), high = vld1q_u8(products.high), mask = vdupq_n_u8(15);
  for (size_t at = 0; at < length; at += sizeof mask) {
    uint8x16_t bytes = vld1q_u8(from + at);
    uint8x16_t product = vqtbl1q_u8(low, bytes & mask) ^ vqtbl1q_u8(high, vshrq_n_u8(bytes, 4));
    vst1q_u8(into + at, product ^ vld1q_u8(into + at));
  }
}

static const FieldPath paths[] = {{"neon", by_neon}, {"portable", by_table}};

static size_t first_path(void) { return 0; }

#else
static const FieldPath paths[] = {{"portable", by_table}};

static size_t first_path(void) { return 0; }
#endif

const FieldPath *field_path(size_t nth) {
  nth += first_path();
  return nth < sizeof paths / sizeof *paths ? &paths[nth] : NULL;
}

#if defined(__x86_64__) && defined(__GLIBC__)
__attribute__((target_clones("avx2", "default")))
#endif
static void add(uint8_t *into, const uint8_t *from, size_t length) {
  typedef uint8_t Vector __attribute__((vector_size(FIELD_STEP)));
  for (size_t at = 0; at < length; at += sizeof(Vector)) {
    Vector sum, more;
    memcpy(&sum, into + at, sizeof sum);
    memcpy(&more, from + at, sizeof more);
    sum ^= more;
    memcpy(into + at, &sum, sizeof sum);
  }
}

void field_multiply_add(uint8_t *into, const uint8_t *from, size_t length, uint8_t factor) {
  if (factor == 1) add(into, from, length);
  else field_path(0)->multiply_add(into, from, length, factor);
}
