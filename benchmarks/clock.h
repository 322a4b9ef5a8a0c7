/* The clock of the benchmarks in C. Include it first, since it asks for POSIX's clock_gettime. */
#define _POSIX_C_SOURCE 199309L
#include <time.h>

static double now(void)
{
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec + 1e-9 * t.tv_nsec;
}
