/* Threads that share the tasks of one loop. */
#ifndef CP_POOL_H
#define CP_POOL_H

#include "loops.h"

typedef void task_function(void *context, count task);

/* Run tasks 0 to `tasks` - 1 on up to `threads` threads, this one among them, and return when all are done. */
void share_tasks(task_function *run, void *context, count tasks, count threads);

#endif
