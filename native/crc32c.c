// CRC32C, with the processor's instruction where there is one.
#include <endian.h>
#include <string.h>

#include "addon.h"

#if defined(__x86_64__)
#include <nmmintrin.h>
#define HARDWARE __attribute__((target("sse4.2")))
#define has_hardware() (__builtin_cpu_init(), __builtin_cpu_supports("sse4.2"))
HARDWARE static inline uint64_t add_word(uint64_t state, uint64_t word) { return _mm_crc32_u64(state, word); }
#elif defined(__aarch64__) && __BYTE_ORDER == __LITTLE_ENDIAN
#include <sys/auxv.h>
#define HARDWARE
#define has_hardware() (getauxval(AT_HWCAP) & HWCAP_CRC32)
// Assembly, because GCC and Clang disagree on how to enable the intrinsic for one function.
static inline uint64_t add_word(uint64_t state, uint64_t word) {
  __asm__(".arch_extension crc\n\tcrc32cx %w0, %w0, %x1" : "+r"(state) : "r"(word));
  return state;
}
#endif

#define POLYNOMIAL 0x82f63b78u
enum { CHUNK_BYTES = 4096, SUM_BYTES = 4, WORD_BYTES = 8 };

typedef uint32_t Update(uint32_t state, const uint8_t *data, size_t length);

// after_zeros[n][b] is the state that byte b leaves once n zero bytes have followed it.
static uint32_t after_zeros[WORD_BYTES][256];

static inline uint64_t word_at(const uint8_t *data) {
  uint64_t word;
  memcpy(&word, data, sizeof word);
  return le64toh(word);
}

static inline uint32_t add_byte(uint32_t state, uint8_t byte) {
  return after_zeros[0][(state ^ byte) & 255] ^ (state >> 8);
}

static uint32_t update_by_table(uint32_t state, const uint8_t *data, size_t length) {
  for (; length >= WORD_BYTES; data += WORD_BYTES, length -= WORD_BYTES) {
    uint64_t word = word_at(data) ^ state;
    state = 0;
#pragma GCC unroll 8
    for (int i = 0; i < WORD_BYTES; i++) state ^= after_zeros[WORD_BYTES - 1 - i][(word >> 8 * i) & 255];
  }
  while (length--) state = add_byte(state, *data++);
  return state;
}

static Update *update = update_by_table;

#ifdef HARDWARE
// The instruction takes three cycles but can start every cycle, so three lanes run side by side.
// They are sized to cover nearly all of a chunk in one round.
enum { LANE_BYTES = CHUNK_BYTES / 3 / WORD_BYTES * WORD_BYTES };

// after_lane[i][b] is what byte i of a state, with value b, becomes over one lane of zeros.
static uint32_t after_lane[SUM_BYTES][256];

static inline uint32_t skip_lane(uint32_t state) {
  return after_lane[0][state & 255] ^ after_lane[1][(state >> 8) & 255] ^ after_lane[2][(state >> 16) & 255] ^
         after_lane[3][state >> 24];
}

HARDWARE static uint32_t update_by_hardware(uint32_t state, const uint8_t *data, size_t length) {
  for (; length >= 3 * LANE_BYTES; data += 3 * LANE_BYTES, length -= 3 * LANE_BYTES) {
    uint64_t first = state, second = 0, third = 0;
    for (size_t at = 0; at < LANE_BYTES; at += WORD_BYTES) {
      first = add_word(first, word_at(data + at));
      second = add_word(second, word_at(data + LANE_BYTES + at));
      third = add_word(third, word_at(data + 2 * LANE_BYTES + at));
    }
    state = skip_lane(skip_lane(first) ^ second) ^ third;
  }
  for (; length >= WORD_BYTES; data += WORD_BYTES, length -= WORD_BYTES) state = add_word(state, word_at(data));
  while (length--) state = add_byte(state, *data++);
  return state;
}

static void use_hardware(void) {
  static const uint8_t zeros[LANE_BYTES];
  for (int i = 0; i < SUM_BYTES; i++)
    for (uint32_t byte = 0; byte < 256; byte++)
      after_lane[i][byte] = update_by_hardware(byte << 8 * i, zeros, LANE_BYTES);
  update = update_by_hardware;
}
#endif

__attribute__((constructor)) static void make_tables(void) {
  for (uint32_t byte = 0; byte < 256; byte++) {
    uint32_t state = byte;
    for (int bit = 0; bit < 8; bit++) state = (state >> 1) ^ (state & 1 ? POLYNOMIAL : 0);
    after_zeros[0][byte] = state;
  }
  for (int n = 1; n < WORD_BYTES; n++)
    for (int byte = 0; byte < 256; byte++) after_zeros[n][byte] = add_byte(after_zeros[n - 1][byte], 0);
#ifdef HARDWARE
  if (has_hardware()) use_hardware();
#endif
}

// A buffer, a start and an end.
static Span next_range(Arguments *args) {
  Span buffer = next_buffer(args);
  size_t start = next_integer(args, buffer.length);
  size_t end = next_integer(args, buffer.length);
  require(args, start <= end, "the range ends before it starts");
  return (Span){buffer.data + start, end - start};
}

static napi_value sum_with(Update *method, napi_env env, napi_callback_info info) {
  Arguments args = arguments_of(env, info);
  Span range = next_range(&args);
  uint32_t seed = next_integer(&args, UINT32_MAX);
  return args.ok ? make_number(env, ~method(~seed, range.data, range.length)) : NULL;
}

FUNCTION(crc32c) { return sum_with(update, env, info); }
FUNCTION(crc32cByTable) { return sum_with(update_by_table, env, info); }

FUNCTION(chunkSums) {
  Arguments args = arguments_of(env, info);
  Span range = next_range(&args);
  Span out = next_buffer(&args);
  size_t out_at = next_integer(&args, out.length);
  size_t chunks = (range.length + CHUNK_BYTES - 1) / CHUNK_BYTES;
  require(&args, chunks * SUM_BYTES <= out.length - out_at, "the sums do not fit");
  if (!args.ok) return NULL;

  for (size_t at = 0; at < range.length; at += CHUNK_BYTES, out_at += SUM_BYTES) {
    size_t left = range.length - at;
    uint32_t sum = htole32(~update(~0u, range.data + at, left < CHUNK_BYTES ? left : CHUNK_BYTES));
    memcpy(out.data + out_at, &sum, SUM_BYTES);
  }
  return NULL;
}
