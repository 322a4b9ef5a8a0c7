/* Predictions from an emulator that `bigemu export` wrote. Build with
 *
 *     cc -O3 -march=native -fno-math-errno -c bigemu.c
 *
 * and link with -lm. Arrays are row-major and in the units of the training data. A model has p
 * inputs and k outputs, and indices count from 0.
 *
 * Add -DBIGEMU_SINGLE to evaluate neural networks in single precision, which is quicker.
 *
 * A loaded model never changes, so any number of threads may share it. Only loading allocates.
 */
#ifndef BIGEMU_H
#define BIGEMU_H

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct bigemu_model bigemu_model;

enum bigemu_status {
    BIGEMU_OK = 0,
    BIGEMU_NULL_ARGUMENT = 1, /* nothing was written */
    BIGEMU_NO_STD = 2,        /* exported with --no-std: the means are written, and std is NaN */
    BIGEMU_UNKNOWN_LABEL = 3, /* those rows are NaN, and the others are written */
    /* Some rows gave NaN, and the others are written. Only a model with a state gives this status,
     * unless bigemu.c is compiled with -DBIGEMU_REPORT_NAN. */
    BIGEMU_NAN_ROWS = 5,
    BIGEMU_NO_REGION = 6 /* an old file lacks the training region, so every row counts as outside */
};

/* Both loaders return NULL if the file cannot be loaded. bigemu_load prints the reason on stderr.
 * bigemu_load_quietly writes it to `message`, which has room for `size` characters. */
bigemu_model *bigemu_load(const char *path);
bigemu_model *bigemu_load_quietly(const char *path, char *message, size_t size);
void bigemu_free(bigemu_model *model);

/* x is n × p. mean and std are n × k, and std may be NULL. The gradient of the mean is n × k × p.
 * A row gets NaN if an input is NaN or infinite, or is not above zero on a log scale. */
int bigemu_predict(const bigemu_model *model, size_t n, const double *x, double *mean, double *std);
int bigemu_gradient(const bigemu_model *model, size_t n, const double *x, double *gradient);

/* Sets outside (n) to 1 for each row that lies outside the region of the training rows, or is not
 * usable, and otherwise to 0. A host can fall back on its own solver there. */
int bigemu_is_outside(const bigemu_model *model, size_t n, const double *x, int *outside);

size_t bigemu_n_inputs(const bigemu_model *model);
size_t bigemu_n_outputs(const bigemu_model *model);

/* Names and units are UTF-8 strings, valid until the model is freed. Unknown units are "", and an
 * index that is out of range gives NULL. */
const char *bigemu_input_name(const bigemu_model *model, size_t input);
const char *bigemu_input_units(const bigemu_model *model, size_t input);
const char *bigemu_output_name(const bigemu_model *model, size_t output);
const char *bigemu_output_units(const bigemu_model *model, size_t output);

/* Returns the number to put in x for a label of a categorical input, or NaN for an unknown label.
 * A label that is a number stands for itself. */
double bigemu_label(const bigemu_model *model, size_t input, const char *label);

#ifdef __cplusplus
}
#endif

#endif
