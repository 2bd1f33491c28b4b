/* Vectors of LANES doubles, in the notation that GCC and Clang share.
 *
 * An instruction set adds: load_first and store_first, which touch only the first lanes; where_observed, which has
 * zeros where `entries` has NaN; and store_totals, which sums the lanes of the first `rows` among TILE_ROWS vectors.
 */
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 8")

typedef double vector __attribute__((vector_size(8 * LANES)));

INLINE count least(count a, count b) { return a < b ? a : b; }

INLINE vector load(const void *from) {
    vector value;
    memcpy(&value, from, sizeof value);
    return value;
}

INLINE void store(double *to, vector value) { memcpy(to, &value, sizeof value); }
