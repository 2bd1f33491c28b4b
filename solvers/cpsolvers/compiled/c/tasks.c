#include "tasks.h"

#include <stdatomic.h>

#include "pool.h"

/* The entries that a core's cache holds, those of a result that should stay in it, and the work worth a task. */
enum { CACHED = 1 << 17, RESULT_IN_CACHE = 1 << 12, TASK_WORK = 100000, TASKS_PER_THREAD = 8 };

static count parts_for(double work, count threads, count most) {
    const double parts = threads < 2 ? 1 : work / TASK_WORK;
    most = most < TASKS_PER_THREAD * threads ? most : TASKS_PER_THREAD * threads;
    return parts < 2 ? 1 : parts < (double)most ? (count)parts : most;
}

/* A contraction is a list of pieces: for each l, runs of `width` columns; or, along the last axis, four rows. */
struct pieces {
    const struct loops *loops;
    struct contraction whole;
    count batches, width, per_row, per_batch, tasks;
};

static void contract_pieces(void *context, count task) {
    const struct pieces *p = context;
    const count all = p->batches * p->per_batch, end = all * (task + 1) / p->tasks;
    for (count piece = all * task / p->tasks, taken; piece < end; piece += taken) {
        struct contraction c = p->whole;
        const count batch = piece / p->per_batch, first = piece % p->per_batch;
        c.tensor += 8 * batch * c.lead * c.length * c.trail, c.weights += batch * c.length, c.out += batch * c.lead * c.trail;
        taken = p->per_row > 1 ? 1 : end - piece < p->per_batch - first ? end - piece : p->per_batch - first;
        const count rows = c.trail == 1 ? 4 : 1, l = first / p->per_row * rows, t = first % p->per_row * p->width;
        p->loops->contract(&c, l, l + taken * rows < c.lead ? l + taken * rows : c.lead, t, t + p->width < c.trail ? t + p->width : c.trail);
    }
}

static void run_batches(const struct loops *loops, struct contraction c, count batches, count threads) {
    const double entries = (double)(batches * c.lead * c.length * c.trail);
    const count widest = RESULT_IN_CACHE / c.rank > 256 ? RESULT_IN_CACHE / c.rank : 256, runs = (c.trail + widest - 1) / widest;
    struct pieces p = {.loops = loops, .whole = c, .batches = batches, .width = (c.trail + 32 * runs - 1) / (32 * runs) * 32};
    p.whole.is_cached = entries <= CACHED;
    p.per_row = (c.trail + p.width - 1) / p.width;
    p.per_batch = c.trail == 1 ? (c.lead + 3) / 4 : c.lead * p.per_row;
    p.tasks = parts_for(entries * (1 + (double)c.rank / 6), threads, batches * p.per_batch);
    share_tasks(contract_pieces, &p, p.tasks, threads);
}

void run_contraction(const struct loops *loops, struct contraction c, count threads) { run_batches(loops, c, 1, threads); }

void run_reduction(const struct loops *loops, struct contraction c, count threads) {
    const count batches = c.rank;
    c.rank = 1;
    run_batches(loops, c, batches, threads);
}

struct columns {
    const struct loops *loops;
    struct equations equations;
    const double *guess;
    double *out;
    count tasks;
    atomic_int is_regular;
};

static void solve_columns(void *context, count task) {
    struct columns *c = context;
    const count size = c->equations.size;
    if (!c->loops->solve(&c->equations, c->guess, c->out, size * task / c->tasks, size * (task + 1) / c->tasks)) c->is_regular = 0;
}

int run_solve(const struct loops *loops, struct equations e, const double *guess, double *out, count threads) {
    const double work = (double)(e.size * e.rank * e.rank) * (guess || e.matrix_stride ? 30 : 1);
    struct columns c = {loops, e, guess, out, parts_for(work, threads, e.size), 1};
    share_tasks(solve_columns, &c, c.tasks, threads);
    return c.is_regular;
}

struct rows {
    const struct loops *loops;
    const struct fibers *fibers;
    count size, tasks;
};

/* The first row of a task. Tasks have equally many entries and rows together, however skewed the indices are. */
static count first_row(const struct rows *r, count task) {
    const int64_t *starts = r->fibers->starts, before = (starts[r->size] + r->size) * task / r->tasks;
    count low = 0, high = r->size;
    while (low < high) {
        const count middle = (low + high) / 2;
        if (starts[middle] + middle < before) low = middle + 1;
        else high = middle;
    }
    return low;
}

static void contract_rows(void *context, count task) {
    const struct rows *r = context;
    r->loops->contract_fibers(r->fibers, first_row(r, task), first_row(r, task + 1));
}

void run_fibers(const struct loops *loops, const struct fibers *fibers, count size, count threads) {
    struct rows r = {loops, fibers, size, parts_for(20 * (double)fibers->starts[size], threads, size)};
    share_tasks(contract_rows, &r, r.tasks, threads);
}
