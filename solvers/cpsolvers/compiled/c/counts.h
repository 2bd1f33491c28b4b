/* One pass of the Poisson loss over the counts of a block's slices. */

INLINE void count_slices(const struct counts *c, count i0, count i1, const count rank) {
    for (count i = i0; i < i1; i++) {
        double row[MAX_SOLVED_RANK], pull[MAX_SOLVED_RANK], design[MAX_SOLVED_RANK], *gram = c->grams ? c->grams + i * rank * rank : NULL;
        for (count r = 0; r < rank; r++) row[r] = c->block[r * c->size + i], pull[r] = 0;
        if (gram) memset(gram, 0, (size_t)(8 * rank * rank));
        for (count entry = c->starts[i]; entry < c->starts[i + 1]; entry++) {
            double model = 0;
            for (count r = 0; r < rank; r++) model += row[r] * (design[r] = c->design[r * c->entries + entry]);
            c->model[entry] = model;
            const double inverse = 1 / (model > LEAST_MODEL ? model : LEAST_MODEL), ratio = c->shares[entry] * inverse;
            for (count r = 0; r < rank; r++) pull[r] += ratio * design[r];
            for (count r = 0; r < rank && gram; r++)
                for (count s = 0; s <= r; s++) gram[r * rank + s] += ratio * inverse * design[r] * design[s];
        }
        for (count r = 0; r < rank; r++) {
            c->pull[r * c->size + i] = pull[r];
            for (count s = 0; s < r && gram; s++) gram[s * rank + r] = gram[r * rank + s];
        }
    }
}

static void poisson_pass(const struct counts *c, count i0, count i1) {
    if (c->rank > 6) count_slices(c, i0, i1, c->rank);
    else WITH_CONSTANT(RANK, c->rank, 6, count_slices(c, i0, i1, RANK))
}
