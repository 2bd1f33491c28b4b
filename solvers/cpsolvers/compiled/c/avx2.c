/* The loops for x86-64 with AVX2 and FMA: 16 registers of four doubles. */
#include "loops.h"

#ifdef __x86_64__
#include <immintrin.h>
#include <math.h>
#include <string.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

#define LOOPS avx2_loops
#define LOOPS_NAME "avx2"
enum { LANES = 4, TILE_RANK = 5, TILE_VECTORS = 2, TILE_ROWS = 2 };
#include "vector.h"

INLINE __m256i first_lanes(count lanes) { return _mm256_cmpgt_epi64(_mm256_set1_epi64x(lanes), _mm256_setr_epi64x(0, 1, 2, 3)); }

INLINE vector load_first(const char *from, count lanes) {
    return _mm256_maskload_pd((const void *)from, first_lanes(lanes));
}

INLINE void store_first(double *to, vector value, count lanes) {
    if (lanes == LANES) store(to, value); /* masked stores are slow on AMD */
    else _mm256_maskstore_pd(to, first_lanes(lanes), value);
}

INLINE vector where_observed(vector entries, vector values) {
    return _mm256_and_pd(_mm256_cmp_pd(entries, entries, _CMP_ORD_Q), values);
}

INLINE void store_totals(double *to, const vector *values, count rows) {
    __m256d pairs = _mm256_hadd_pd(values[0], values[1]);
    __m128d totals = _mm256_castpd256_pd128(pairs) + _mm256_extractf128_pd(pairs, 1);
    if (rows == 2) _mm_storeu_pd(to, totals);
    else *to = totals[0];
}

#include "all_loops.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
