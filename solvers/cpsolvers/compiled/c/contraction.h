/* One pass over a dense tensor, with a tile of the result in registers.
 *
 * The tiles are inlined for each of their sizes, so that every loop over components, rows or vectors unrolls.
 */

/* How many rows of the contracted axis are read side by side, and how many entries ahead the cache is filled. */
enum { ROWS_FROM_MEMORY = 8, ROWS_FROM_CACHE = 48, LINE = 8 };

INLINE void prefetch(const char *entry, count ahead) { __builtin_prefetch((const void *)((uintptr_t)entry + 8 * (uintptr_t)ahead), 0, 2); }

INLINE vector read_as(vector entries, enum reading reading) {
    if (reading == AS_IT_IS) return entries;
    return reading == ZERO_IF_MISSING ? where_observed(entries, entries) : where_observed(entries, (vector){0} + 1);
}

/* The last axis is contracted: dot products of up to TILE_ROWS rows with `ranks` components. */
INLINE void dot_tile(const struct contraction *c, count l, count rows, count r0, const int ranks, enum reading reading) {
    const count length = c->length, ahead = r0 || c->is_cached ? 0 : 2 * TILE_ROWS * length + 256;
    const double *weights = c->weights + r0 * length;
    const char *from[TILE_ROWS];
    vector sums[TILE_RANK][TILE_ROWS], entries[TILE_ROWS];
    UNROLLED for (int row = 0; row < TILE_ROWS; row++) {
        from[row] = c->tensor + 8 * (l + least(row, rows - 1)) * length;
        UNROLLED for (int r = 0; r < ranks; r++) sums[r][row] = (vector){0};
    }
    count k = 0;
    for (; k + LANES <= length; k += LANES) {
        UNROLLED for (int row = 0; row < TILE_ROWS; row++) {
            if (ahead) prefetch(from[row] + 8 * k, length > 2048 ? 256 : ahead);
            entries[row] = read_as(load(from[row] + 8 * k), reading);
        }
        UNROLLED for (int r = 0; r < ranks; r++) {
            vector weight = load(weights + r * length + k);
            UNROLLED for (int row = 0; row < TILE_ROWS; row++) sums[r][row] += weight * entries[row];
        }
    }
    if (k < length) {
        UNROLLED for (int row = 0; row < TILE_ROWS; row++)
            entries[row] = read_as(load_first(from[row] + 8 * k, length - k), reading);
        UNROLLED for (int r = 0; r < ranks; r++) {
            vector weight = load_first((const char *)(weights + r * length + k), length - k);
            UNROLLED for (int row = 0; row < TILE_ROWS; row++) sums[r][row] += weight * entries[row];
        }
    }
    UNROLLED for (int r = 0; r < ranks; r++) store_totals(c->out + (r0 + r) * c->lead + l, sums[r], rows);
}

/* Rows k0 to k1 of another axis, for `vectors` vectors from column t on, of which the last has `lanes` entries. */
struct strip {
    count l, k0, k1, t, lanes, ahead;
};

INLINE void sum_tile(const struct contraction *c, const struct strip *s, count r0, const int ranks, const int vectors) {
    const count length = c->length, trail = c->trail, stride = c->lead * trail, lanes = s->lanes;
    const count ahead = r0 ? 0 : s->ahead;
    const enum reading reading = c->reading;
    const char *from = c->tensor + 8 * ((s->l * length + s->k0) * trail + s->t);
    const double *weights = c->weights + r0 * length;
    double *out = c->out + r0 * stride + s->l * trail + s->t;
    vector sums[TILE_RANK][TILE_VECTORS], entries[TILE_VECTORS];
    UNROLLED for (int r = 0; r < ranks; r++) UNROLLED for (int v = 0; v < vectors; v++) {
        const char *sum = (const char *)(out + r * stride + v * LANES);
        sums[r][v] = !s->k0 ? (vector){0} : v < vectors - 1 ? load(sum) : load_first(sum, lanes);
    }
    for (count k = s->k0; k < s->k1; k++, from += 8 * trail) {
        UNROLLED for (int v = 0; v < vectors; v++)
            entries[v] = v < vectors - 1 ? load(from + 8 * v * LANES) : load_first(from + 8 * v * LANES, lanes);
        if (ahead) UNROLLED for (int line = 0; line < vectors * LANES; line += LINE) prefetch(from, ahead + line);
        if (reading != AS_IT_IS) UNROLLED for (int v = 0; v < vectors; v++) entries[v] = read_as(entries[v], reading);
        UNROLLED for (int r = 0; r < ranks; r++) {
            const double weight = weights[r * length + k];
            UNROLLED for (int v = 0; v < vectors; v++) sums[r][v] += weight * entries[v];
        }
    }
    UNROLLED for (int r = 0; r < ranks; r++) UNROLLED for (int v = 0; v < vectors; v++) {
        if (v < vectors - 1) store(out + r * stride + v * LANES, sums[r][v]);
        else store_first(out + r * stride + v * LANES, sums[r][v], lanes);
    }
}

/* Run `call` with `name` as the constant that equals `value`, which is from 1 to `most`. */
#define CASE(n, name, most, call) \
    case n: { enum { name = n <= most ? n : 1 }; if (n <= most) call; break; }
#define WITH_CONSTANT(name, value, most, call)                                                        \
    switch (value) {                                                                                  \
        CASE(1, name, most, call) CASE(2, name, most, call) CASE(3, name, most, call)                 \
        CASE(4, name, most, call) CASE(5, name, most, call) CASE(6, name, most, call)                 \
    }

/* The size of the next part, when `left` things go into as few equal parts of at most `most` as can be. */
INLINE count next_part(count left, count most) {
    if (left <= most) return left;
    if (left > 6 * most) return most;
    const unsigned parts = (unsigned)(left + most - 1) / (unsigned)most;
    return ((unsigned)left + parts - 1) / parts;
}

static void sum_strip(const struct contraction *c, const struct strip *s, count vectors) {
    for (count r0 = 0, ranks; r0 < c->rank; r0 += ranks) {
        ranks = next_part(c->rank - r0, TILE_RANK);
        WITH_CONSTANT(RANKS, ranks, TILE_RANK, WITH_CONSTANT(VECTORS, vectors, TILE_VECTORS, sum_tile(c, s, r0, RANKS, VECTORS)))
    }
}

static void dot_rows(const struct contraction *c, count l, count rows) {
    for (count r0 = 0, ranks; r0 < c->rank; r0 += ranks) {
        ranks = next_part(c->rank - r0, TILE_RANK);
        if (c->reading == AS_IT_IS) WITH_CONSTANT(RANKS, ranks, TILE_RANK, dot_tile(c, l, rows, r0, RANKS, AS_IT_IS))
        else WITH_CONSTANT(RANKS, ranks, TILE_RANK, dot_tile(c, l, rows, r0, RANKS, c->reading))
    }
}

static void contract(const struct contraction *c, count l0, count l1, count t0, count t1) {
    if (c->trail == 1) {
        for (count l = l0; l < l1; l += TILE_ROWS) dot_rows(c, l, least(TILE_ROWS, l1 - l));
        return;
    }
    /* Few rows at a time are as many streams as memory serves well. The result waits in cache between them. */
    const count most = c->is_cached || c->rank > 2 * TILE_RANK || c->trail < 64 ? ROWS_FROM_CACHE / (c->is_cached ? 1 : 2) : ROWS_FROM_MEMORY;
    struct strip s;
    for (s.l = l0; s.l < l1; s.l++)
        for (s.k0 = 0; s.k0 < c->length; s.k0 = s.k1) {
            s.k1 = s.k0 + next_part(c->length - s.k0, most);
            s.ahead = c->is_cached ? 0 : (s.k1 - s.k0) * c->trail;
            for (s.t = t0; s.t < t1;) {
                const count vectors = next_part((t1 - s.t + LANES - 1) / LANES, TILE_VECTORS);
                s.lanes = least(LANES, t1 - s.t - (vectors - 1) * LANES);
                sum_strip(c, &s, vectors);
                s.t += vectors * LANES;
            }
        }
}
