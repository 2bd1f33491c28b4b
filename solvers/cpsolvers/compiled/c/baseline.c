/* The loops for any machine: vectors of two doubles, which SSE2 and NEON have. */
#include "loops.h"

#include <math.h>
#include <string.h>

#define LOOPS baseline_loops
#define LOOPS_NAME "baseline"
enum { LANES = 2, TILE_RANK = 4, TILE_VECTORS = 3, TILE_ROWS = 2 };
#include "vector.h"

INLINE vector load_first(const char *from, count lanes) {
    double first;
    memcpy(&first, from, sizeof first);
    return lanes == LANES ? load(from) : (vector){first, 0};
}

INLINE void store_first(double *to, vector value, count lanes) {
    if (lanes == LANES) store(to, value);
    else *to = value[0];
}

INLINE vector where_observed(vector entries, vector values) {
    return (vector){isnan(entries[0]) ? 0 : values[0], isnan(entries[1]) ? 0 : values[1]};
}

INLINE void store_totals(double *to, const vector *values, count rows) {
    for (count row = 0; row < rows; row++) to[row] = values[row][0] + values[row][1];
}

#include "all_loops.h"
