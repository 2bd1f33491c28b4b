/* One pass over a sparse tensor. Each entry gathers a row of every other factor, so the cost is in cache misses. */

enum { ENTRIES_AHEAD = 12, GROUP = 8 / LANES };

/* `groups` times eight components, from r on, of row i. */
INLINE void fiber_tile(const struct fibers *f, count i, count last, count r, const int groups, count others, int derive) {
    const count width = f->width;
    vector sums[2 * GROUP];
    UNROLLED for (int v = 0; v < groups * GROUP; v++) sums[v] = (vector){0};
    for (count entry = f->starts[i]; entry < f->starts[i + 1]; entry++) {
        const int32_t *index = f->indices + entry * others, *later = f->indices + least(entry + ENTRIES_AHEAD, last) * others;
        vector product[2 * GROUP], change[2 * GROUP];
        UNROLLED for (int v = 0; v < groups * GROUP; v++) product[v] = (vector){0} + f->values[entry], change[v] = (vector){0};
        for (count mode = 0; mode < others; mode++) {
            UNROLLED for (int group = 0; group < groups; group++) {
                __builtin_prefetch(f->factors[mode] + later[mode] * width + r + 8 * group);
                if (derive) __builtin_prefetch(f->directions[mode] + later[mode] * width + r + 8 * group);
            }
            UNROLLED for (int v = 0; v < groups * GROUP; v++) {
                const count at = index[mode] * width + r + v * LANES;
                const vector factor = load(f->factors[mode] + at);
                if (derive) change[v] = change[v] * factor + product[v] * load(f->directions[mode] + at);
                product[v] *= factor;
            }
        }
        UNROLLED for (int v = 0; v < groups * GROUP; v++) sums[v] += derive ? change[v] : product[v];
    }
    UNROLLED for (int v = 0; v < groups * GROUP; v++) store(f->out + i * width + r + v * LANES, sums[v]);
}

INLINE void fiber_rows(const struct fibers *f, count i0, count i1, count others, int derive) {
    const count last = f->starts[i1] - 1;
    for (count i = i0; i < i1; i++)
        for (count r = 0; r < f->width; r += 16) {
            if (f->width - r > 8) fiber_tile(f, i, last, r, 2, others, derive);
            else fiber_tile(f, i, last, r, 1, others, derive);
        }
}

static void contract_fibers(const struct fibers *f, count i0, count i1) {
    if (f->directions[0]) fiber_rows(f, i0, i1, f->others, 1);
    else if (f->others == 2) fiber_rows(f, i0, i1, 2, 0);
    else fiber_rows(f, i0, i1, f->others, 0);
}
