/* Numbers that take less memory than a vector of reals. They mean something in single precision only.

A batch has BATCH sources side by side. Each fills BATCH_SITES adjacent lanes, with the same sites. */

#include <stdint.h>

#define BATCH 4
#define BATCH_SITES (LANES / BATCH)

typedef uint32_t words __attribute__((vector_size(VECTOR_BYTES)));

#if REAL_BYTES == 8

#define repeated(p) splat(*(p))
#define high_halves(v) (v)
#define low_halves(v) (v)
#define two_halves(high, low, factor) (high)

#else

/* The BATCH_SITES numbers at p, repeated for each source. This is one load. */
#if VECTOR_BYTES == 64
#include <immintrin.h>
#define repeated(p) ((vec)_mm512_broadcast_f32x4(_mm_loadu_ps(p)))
#elif VECTOR_BYTES == 32
typedef uint64_t pairs __attribute__((vector_size(VECTOR_BYTES)));
#define repeated(p) ((vec)(*(const uint64_t *)(p) + (pairs){0}))
#else
#define repeated(p) splat(*(p))
#endif

/* 65536 times the signed integer in one half of each lane. */
#define high_halves(v) __builtin_convertvector((mask)((words)(v) & 0xffff0000u), vec)
#define low_halves(v) __builtin_convertvector((mask)((words)(v) << 16), vec)

/* Adding 1.5 * 2^23 rounds a number to an integer, and leaves that in the last bits. */
#define rounded_bits(v, factor) ((words)((v) * splat(factor) + splat(12582912)))
#define two_halves(high, low, factor) ((vec)(rounded_bits(high, factor) << 16 | (rounded_bits(low, factor) & 0xffffu)))

#endif
