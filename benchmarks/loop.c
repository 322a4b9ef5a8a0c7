/* loop MODEL STARTS N STEPS PATHS: steps N reactors, one at a time, as a host would. The second
 * input is the pressure, and the outputs are the changes in the others. STARTS and PATHS hold raw
 * doubles. Prints the seconds of a step, and those of one call of bigemu_is_outside. */
#include "clock.h"

#include "bigemu.h"

#include <stdio.h>
#include <stdlib.h>

int main(int argc, char **argv)
{
    bigemu_model *model = argc == 6 ? bigemu_load(argv[1]) : NULL;
    if (!model)
        return 1;
    size_t n = atol(argv[3]), steps = atol(argv[4]), p = bigemu_n_inputs(model);
    double *paths = malloc(8 * n * (steps + 1) * p), change[p];
    FILE *starts = fopen(argv[2], "rb");
    for (size_t run = 0; run < n; run++)
        if (fread(paths + run * (steps + 1) * p, 8, p, starts) != p)
            return 1;

    double started = now();
    for (size_t run = 0; run < n; run++) {
        double *x = paths + run * (steps + 1) * p;
        for (size_t step = 0; step < steps; step++, x += p) {
            if (bigemu_predict(model, 1, x, change, NULL) != BIGEMU_OK)
                return 1;
            for (size_t i = 0; i < p; i++)
                x[p + i] = x[i] + (i == 1 ? 0 : change[i - (i > 1)]);
        }
    }
    double stepped = now();
    int outside;
    for (size_t row = 0; row < n * steps; row++)
        bigemu_is_outside(model, 1, paths + row * p, &outside);
    printf("%g %g\n", (stepped - started) / (n * steps), (now() - stepped) / (n * steps));
    return fwrite(paths, 8 * p, n * (steps + 1), fopen(argv[5], "wb")) != n * (steps + 1);
}
