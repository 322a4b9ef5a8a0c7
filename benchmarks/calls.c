/* calls MODEL POINTS ROWS: the seconds that a row takes, one at a time and all at once, for the
 * mean and then for the mean and the std. POINTS holds raw doubles. */
#include "clock.h"

#include "bigemu.h"

#include <stdio.h>
#include <stdlib.h>

int main(int argc, char **argv)
{
    bigemu_model *model = argc == 4 ? bigemu_load(argv[1]) : NULL;
    if (!model)
        return 1;
    size_t n = atol(argv[3]), p = bigemu_n_inputs(model), k = bigemu_n_outputs(model);
    double *x = malloc(8 * n * p), *mean = calloc(n * k, 8), *std = calloc(n * k, 8);
    if (fread(x, 8 * p, n, fopen(argv[2], "rb")) != n)
        return 1;
    for (int with_std = 0; with_std < 2; with_std++) {
        double started = now();
        for (size_t i = 0; i < n; i++)
            bigemu_predict(model, 1, x + i * p, mean + i * k, with_std ? std + i * k : NULL);
        double between = now();
        bigemu_predict(model, n, x, mean, with_std ? std : NULL);
        printf("%g %g ", (between - started) / n, (now() - between) / n);
    }
    return 0;
}
