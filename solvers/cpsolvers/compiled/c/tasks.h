/* Each job of the compiled core, cut into tasks for the threads.
 *
 * Every entry of a result is summed by one task in one order, so the number of threads changes no bit of it.
 */
#ifndef CP_TASKS_H
#define CP_TASKS_H

#include "loops.h"

void run_contraction(const struct loops *, struct contraction, count threads);
/* As a contraction, but component r reads tensor[r], which is lead x length x trail. */
void run_reduction(const struct loops *, struct contraction, count threads);
int run_solve(const struct loops *, struct equations, const double *guess, double *out, count threads);
void run_fibers(const struct loops *, const struct fibers *, count size, count threads);

#endif
