/* The runtime of an exported bigemu emulator: C99, with nothing but libm. See bigemu.h.
 *
 * A row of p inputs, x, is mapped to w coordinates, z. A model has one or more members: separate
 * fits, each of which predicts its own set of the outputs. A member predicts c standardised outputs
 * or principal components, and then decodes them to the user's units.
 *
 * That prediction is a sum of RBF networks: global ones, and local ones called patches. A global
 * network may have a learned trend. Its functions are either the last hidden layer of a dense
 * neural network, which may have a copy for each of several zones of the inputs, or the outputs of
 * a column network, whose weights are shared along the levels of a dimension.
 *
 * A name such as by_z is a gradient with respect to z. by_weight is the gradient of a weight.
 *
 * The parts of this file are the model, loading, arithmetic, the maps of inputs, neural networks,
 * RBF networks, the variance, the maps of outputs, and the interface. Working arrays are on the
 * stack. Any that might be empty is one longer than needed, since C forbids empty ones.
 */
#include "bigemu.h"

#include <errno.h>
#include <float.h>
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define FORMAT_VERSION 2
#define MOST_STACK (4 << 20) /* bytes that a call may need */
#define MOST_INTERPOLATED 16 /* inputs: each multiplies the work */
#define TILE 24              /* rows that go through a learned trend together */
#define LARGEST_EXPONENT 300.0
#define LARGEST_ANGLE 200.0
#define INFINITE_BITS UINT64_C(0x7FF0000000000000)
#define QUIET_NAN_BITS UINT64_C(0x7FF8000000000000)
#define PI 3.14159265358979323846

/* ---- The model. Most of its arrays point into the bytes of the file. ---- */

enum { PLAIN, LOG, PERIODIC, CATEGORICAL, POWER, N_SCALES };
enum {
    GAUSSIAN, MATERN52, MATERN32, MATERN12, INVERSE_MULTIQUADRIC,
    MULTIQUADRIC, LINEAR_SPLINE, CUBIC, THIN_PLATE, N_KERNELS
};
enum { CLUSTER, POSTERIOR, NOISE, N_TERMS }; /* the sources of variance */

typedef struct { /* the map t = sinh(exponent · asinh(x / knee)) / exponent */
    double exponent, knee;
} SoftPower;

typedef struct { /* an input or an output */
    const char *name, *units;
    size_t scale, width; /* width counts its coordinates */
    double period;
    SoftPower power;
    const double *labels;
    const char **label_names;
} Variable;

typedef struct { /* maps z to "lengths": coordinates in which one unit is one length scale */
    const double *origin, *warp, *matrix;
    size_t is_full;
} Metric;

typedef struct { /* a set of points, stored in a metric's coordinates */
    Metric metric;
    size_t count;
    const double *places; /* w × count */
} Points;

typedef struct { /* order is the degree + 1; terms are 1, each variable, then each product of two */
    size_t order, n_variables, n_terms;
    const double *origin, *scale;
} Polynomial;

typedef struct { /* the hidden layers of a neural network */
    size_t width, depth, n_inputs;
    const double *origin, *scale;
    const double *layers; /* each has a row for each unit below it, and then the bias */
} Dense;

typedef struct { /* a residual block of a column network; each layer ends in a row for its bias */
    const double *gates, *mixing;           /* (width + 1) × 2 width, and (width + 1) × width */
    const double *gates_back, *mixing_back; /* their weights transposed, with a bias of zero */
} Block;

typedef struct { /* a column network: one small neural network that is applied at every level */
    size_t n_levels, n_channels, width, n_blocks, n_reads, n_outputs;
    size_t n_rising;       /* the features that travel towards the last level; they come first */
    const double *origin;  /* w */
    const uint64_t *cells; /* n_levels × n_channels: the coordinate that enters each channel */
    const double *gains;   /* n_levels × n_channels: the factor on that centred coordinate */
    const double *first;   /* a row for each channel, then the bias, then a bias for each level */
    Block *blocks;
    const uint64_t *read_levels, *read_outputs; /* an output is the sum of its reads */
    const double *head;                         /* n_reads × (width + 1) */
} ColumnNetwork;

typedef struct { /* weighs the overlapping clusters (patches or zones) at a point */
    Points anchors;
    double floor, reach;
} Router;

typedef struct { /* an RBF network: r kernels, then any learned functions, then a polynomial */
    size_t kernel, n_functions, size, n_columns, n_modes;
    Points centers;
    Polynomial polynomial;
    const uint64_t *columns;
    const double *weights; /* n_columns × size */
    /* The factors of its variance, with q = size − r. All are NULL if it adds no variance. */
    const double *modes, *trend_modes, *trend_root; /* n_modes × r, n_modes × q, q × q */
    const double *mode_variances;                   /* n_columns × (n_modes + q) */
    const double *signal, *noise, *cholesky;        /* the last is packed by rows, or NULL */
} Network;

typedef struct { /* an input that the training runs swept over a few levels */
    size_t coordinate, n_levels, width;  /* width is 0 unless it is interpolated */
    const double *levels, *gap_variance; /* gap_variance is gaps × c */
    const double *nodes, *cubics;        /* gaps × width, and × 4 with the highest power first */
} Sweep;

typedef struct { /* the training region, and the variance that was fitted to held-out errors */
    Points cells;                               /* clusters of the training rows */
    const double *radii, *middle, *half, *ramp; /* the cells' squared radii, and the bounding box */
    Polynomial equations;                       /* the terms of constraints that the inputs obey */
    size_t n_constraints;
    const double *coefficients, *reach;
    double softness;                 /* a squared distance within which cells count alike */
    const double *squares, *weights; /* sums of squared errors (c × cells) and of weights (cells) */
    const double *mix;               /* c × 8: the coefficient of each term of the variance */
    size_t n_knots;
    const double *recalibration; /* c × 2 × n_knots: log variances, and the log factors on them */
    Dense scale;                 /* predicts the errors' size; its depth is 0 if there is none */
    const double *scale_head, *typical;
} ErrorModel;

typedef struct { /* one fit, which predicts the n_live outputs whose indices are in `live` */
    size_t w, c, n_live, n_functions, n_zones, n_networks, n_patches, n_sweeps;
    const uint64_t *live, *maps;                           /* a map is PLAIN, LOG or POWER */
    const double *shift, *scale, *truncation, *components; /* n_live × c, or NULL */
    const double *floors;                                  /* n_live, or NULL */
    SoftPower *powers;                                     /* n_live */
    Router zone_router, patch_router;
    Dense *zones;
    ColumnNetwork *column_network; /* NULL unless it gives the learned trend's functions */
    Network *networks, *patches;
    Sweep *sweeps;
    int interpolates;
    ErrorModel *error_model; /* NULL if the variance is the plain sum of its terms */
} Member;

typedef union Allocation { /* the header of a heap block, in a list that bigemu_free walks */
    union Allocation *next;
    long double alignment;
} Allocation;

struct bigemu_model {
    size_t p, k, w, has_std, n_members;
    Variable *inputs, *outputs;
    Member *members;
    Allocation *allocations;
};

/* ---- Loading. After a fault every read gives zero or NULL, so loops end by themselves. ---- */

typedef struct { /* a position in the file's 8-byte words */
    bigemu_model *model;
    const uint64_t *at;
    size_t left; /* the number of words not yet read */
    size_t version;
    const char *fault;
    double longest, widest; /* the most basis functions or points, and the widest dense layer */
    double column_words;    /* the most stack that a column network needs, in words */
} Reader;

static void require(Reader *in, int holds)
{
    if (!holds && !in->fault)
        in->fault = "it is damaged: its sizes do not agree";
}

static void *allocate(Reader *in, size_t count, size_t size)
{
    Allocation *block = in->fault ? NULL : calloc(1, sizeof *block + count * size);
    if (!block) {
        in->fault = in->fault ? in->fault : "there is not enough memory";
        return NULL;
    }
    block->next = in->model->allocations;
    in->model->allocations = block;
    return block + 1;
}

/* Returns a pointer to the next rows × columns words, and moves past them. */
static const void *take(Reader *in, size_t rows, size_t columns)
{
    const uint64_t *start = in->at;
    require(in, !columns || rows <= in->left / columns);
    if (in->fault)
        return NULL;
    in->at += rows * columns;
    in->left -= rows * columns;
    return start;
}

static size_t read_below(Reader *in, size_t limit)
{
    const uint64_t *word = take(in, 1, 1);
    require(in, word && *word < limit);
    return in->fault ? 0 : (size_t)*word;
}

/* Reads a count of items that take at least `words` words each. They must fit in the rest of the
 * file, so a damaged count cannot ask for much memory. */
static size_t read_count(Reader *in, size_t words) { return read_below(in, in->left / words + 1); }

static size_t read_flag(Reader *in) { return read_below(in, 2); }

static double read_real(Reader *in)
{
    const double *value = take(in, 1, 1);
    return value ? *value : 0;
}

static const uint64_t *read_indices(Reader *in, size_t count, size_t limit)
{
    const uint64_t *indices = take(in, count, 1);
    for (size_t i = 0; indices && i < count; i++)
        require(in, indices[i] < limit);
    return indices;
}

/* Reads rows × columns weights of a neural network. The file may hold them in single precision, two
 * to a word, and they are then widened. */
static const double *read_weights(Reader *in, size_t rows, size_t columns)
{
    if (in->version < 2 || !read_flag(in))
        return take(in, rows, columns);
    require(in, !columns || rows <= 2 * in->left / columns);
    size_t count = in->fault ? 0 : rows * columns;
    const char *bytes = take(in, (count + 1) / 2, 1);
    double *weights = allocate(in, count, sizeof *weights);
    for (size_t i = 0; weights && i < count; i++) {
        float single;
        memcpy(&single, bytes + 4 * i, 4);
        weights[i] = single;
    }
    return weights;
}

static SoftPower read_power(Reader *in)
{
    SoftPower power;
    power.exponent = read_real(in);
    power.knee = read_real(in);
    require(in, in->version >= 2 && power.exponent > 0 && power.knee > 0);
    return power;
}

static const char *read_text(Reader *in)
{
    size_t words = read_count(in, 1);
    const char *text = take(in, words, 1);
    require(in, words && text && !text[8 * words - 1]);
    return text;
}

static void read_variable(Reader *in, Variable *variable, int is_input)
{
    variable->name = read_text(in);
    variable->units = read_text(in);
    variable->scale = is_input ? read_below(in, N_SCALES) : PLAIN;
    variable->width = variable->scale == PERIODIC ? 2 : 1;
    if (variable->scale == PERIODIC)
        variable->period = read_real(in);
    if (variable->scale == POWER)
        variable->power = read_power(in);
    if (variable->scale == CATEGORICAL) {
        variable->width = read_count(in, 3);
        variable->labels = take(in, variable->width, 1);
        variable->label_names = allocate(in, variable->width, sizeof(char *));
        for (size_t i = 0; !in->fault && i < variable->width; i++)
            variable->label_names[i] = read_text(in);
    }
}

static void read_points(Reader *in, Points *points)
{
    size_t w = in->model->w;
    Metric *metric = &points->metric;
    metric->origin = take(in, w, 1);
    metric->warp = read_flag(in) ? take(in, w, 1) : NULL;
    metric->is_full = read_flag(in);
    metric->matrix = take(in, w, metric->is_full ? w : 1);
    points->count = read_count(in, 1);
    require(in, points->count > 0);
    points->places = take(in, w, points->count);
    in->longest = fmax(in->longest, (double)points->count);
}

static void read_router(Reader *in, Router *router, size_t count)
{
    read_points(in, &router->anchors);
    require(in, router->anchors.count == count);
    router->floor = read_real(in);
    router->reach = read_real(in);
}

static void read_polynomial(Reader *in, Polynomial *polynomial, size_t n)
{
    size_t order = polynomial->order = read_below(in, 4);
    require(in, order < 3 || n < 1000);
    polynomial->n_variables = n;
    polynomial->n_terms = (order > 0) + (order > 1) * n + (order > 2) * (n * (n + 1) / 2);
    polynomial->origin = take(in, n, order > 1);
    polynomial->scale = take(in, n, order > 1);
    in->longest = fmax(in->longest, (double)polynomial->n_terms);
}

static void read_dense(Reader *in, Dense *dense, size_t n_inputs)
{
    dense->n_inputs = n_inputs;
    dense->width = read_below(in, 4097);
    dense->depth = read_below(in, 65);
    require(in, dense->width && dense->depth);
    dense->origin = take(in, n_inputs, 1);
    dense->scale = take(in, n_inputs, 1);
    size_t rows = n_inputs + 1 + (dense->depth - 1) * (dense->width + 1);
    dense->layers = read_weights(in, rows, dense->width);
    in->widest = fmax(in->widest, (double)dense->width);
}

/* Returns the transpose of a layer's weights (below × width), with a last row of zeros. */
static const double *transposed(Reader *in, const double *layer, size_t below, size_t width)
{
    double *found = allocate(in, (width + 1) * below, sizeof *found);
    for (size_t i = 0; found && i < below; i++)
        for (size_t j = 0; j < width; j++)
            found[j * below + i] = layer[i * width + j];
    return found;
}

static void read_column_network(Reader *in, ColumnNetwork *net)
{
    size_t w = in->model->w, width = net->width = read_below(in, 4097);
    net->n_rising = read_below(in, width + 1);
    net->n_levels = read_below(in, 4097);
    net->n_channels = read_below(in, w + 1);
    require(in, width && net->n_levels && net->n_channels);
    net->origin = take(in, w, 1);
    net->gains = take(in, net->n_levels, net->n_channels);
    net->cells = read_indices(in, net->n_levels * net->n_channels, w);
    net->first = read_weights(in, net->n_channels + 1 + net->n_levels, width);
    net->n_blocks = read_below(in, 65);
    net->blocks = allocate(in, net->n_blocks, sizeof(Block));
    for (size_t i = 0; !in->fault && i < net->n_blocks; i++) {
        Block *block = &net->blocks[i];
        block->gates = read_weights(in, width + 1, 2 * width);
        block->mixing = read_weights(in, width + 1, width);
        block->gates_back = transposed(in, block->gates, width, 2 * width);
        block->mixing_back = transposed(in, block->mixing, width, width);
    }
    net->n_reads = read_count(in, 3);
    net->n_outputs = read_below(in, net->n_reads + 1);
    require(in, net->n_outputs > 0);
    net->read_levels = read_indices(in, net->n_reads, net->n_levels);
    net->read_outputs = read_indices(in, net->n_reads, net->n_outputs);
    net->head = read_weights(in, net->n_reads, width + 1);
    double per_level = (double)((3 * net->n_blocks + 10) * width + net->n_channels);
    in->column_words = fmax(in->column_words, per_level * (double)net->n_levels);
    in->widest = fmax(in->widest, (double)net->n_outputs);
}

static void read_network(Reader *in, const Member *member, Network *net, int is_patch)
{
    net->kernel = read_below(in, N_KERNELS);
    read_points(in, &net->centers);
    net->n_functions = is_patch ? 0 : member->n_functions;
    read_polynomial(in, &net->polynomial, member->w);
    size_t r = net->centers.count, q = net->n_functions + net->polynomial.n_terms;
    net->size = r + q;
    in->longest = fmax(in->longest, (double)net->size);
    net->n_columns = read_below(in, member->c + 1);
    net->columns = read_indices(in, net->n_columns, member->c);
    net->weights = take(in, net->n_columns, net->size);
    if (!read_flag(in))
        return;
    net->n_modes = read_below(in, r + 1);
    net->modes = take(in, net->n_modes, r);
    net->trend_modes = take(in, net->n_modes, q);
    net->trend_root = take(in, q, q);
    net->mode_variances = take(in, net->n_columns, net->n_modes + q);
    net->signal = take(in, net->n_columns, 1);
    net->noise = take(in, net->n_columns, 1);
    if (read_flag(in))
        net->cholesky = r % 2 ? take(in, r, (r + 1) / 2) : take(in, r / 2, r + 1);
}

/* Returns whether the file has the arrays that only the std needs. Version 1 always has them. */
static int has_variances(const Reader *in) { return in->version < 2 || in->model->has_std; }

static void read_sweep(Reader *in, const Member *member, Sweep *sweep)
{
    sweep->coordinate = read_below(in, member->w);
    sweep->n_levels = read_count(in, 1);
    require(in, sweep->n_levels >= 2);
    sweep->levels = take(in, sweep->n_levels, 1);
    sweep->gap_variance = take(in, sweep->n_levels - 1, has_variances(in) ? member->c : 0);
    sweep->width = read_below(in, 5);
    sweep->nodes = take(in, sweep->n_levels - 1, sweep->width);
    sweep->cubics = take(in, sweep->n_levels - 1, 4 * sweep->width);
}

static void read_error_model(Reader *in, const Member *member, ErrorModel *errors)
{
    read_points(in, &errors->cells);
    errors->radii = take(in, errors->cells.count, 1);
    errors->middle = take(in, member->w, 1);
    errors->half = take(in, member->w, 1);
    errors->ramp = take(in, member->w, 1);
    read_polynomial(in, &errors->equations, in->model->p);
    errors->n_constraints = read_count(in, 1);
    errors->coefficients = take(in, errors->n_constraints, errors->equations.n_terms);
    errors->reach = take(in, errors->n_constraints, 1);
    errors->softness = read_real(in);
    errors->squares = take(in, member->c, errors->cells.count);
    errors->weights = take(in, errors->cells.count, 1);
    errors->mix = take(in, member->c, 8);
    errors->n_knots = read_count(in, 2);
    errors->recalibration = take(in, member->c, 2 * errors->n_knots);
    if (read_flag(in)) {
        require(in, member->n_functions > 0);
        read_dense(in, &errors->scale, member->n_functions);
        errors->scale_head = take(in, member->c, errors->scale.width + 1);
        errors->typical = take(in, member->c, 1);
    }
}

/* Reads what decodes a member's c standardised outputs to the user's. */
static void read_coding(Reader *in, Member *member)
{
    member->c = read_count(in, 1);
    member->n_live = read_count(in, 4);
    member->live = read_indices(in, member->n_live, in->model->k);
    member->maps = read_indices(in, member->n_live, N_SCALES);
    member->powers = allocate(in, member->n_live, sizeof(SoftPower));
    for (size_t i = 0; !in->fault && i < member->n_live; i++) {
        require(in, member->maps[i] != PERIODIC && member->maps[i] != CATEGORICAL);
        if (member->maps[i] == POWER)
            member->powers[i] = read_power(in);
    }
    member->floors = in->version >= 2 && read_flag(in) ? take(in, member->n_live, 1) : NULL;
    member->shift = take(in, member->n_live, 1);
    member->scale = take(in, member->n_live, 1);
    member->truncation = has_variances(in) ? take(in, member->n_live, 1) : NULL;
    member->components = read_flag(in) ? take(in, member->n_live, member->c) : NULL;
    require(in, member->components || member->n_live == member->c);
}

static void read_learned_trend(Reader *in, Member *member)
{
    member->n_zones = read_count(in, 4);
    member->zones = allocate(in, member->n_zones, sizeof(Dense));
    for (size_t i = 0; !in->fault && i < member->n_zones; i++) {
        read_dense(in, &member->zones[i], member->w);
        require(in, member->zones[i].width == member->zones[0].width);
        member->n_functions = member->zones[0].width;
    }
    if (member->n_zones > 1)
        read_router(in, &member->zone_router, member->n_zones);
    if (!member->n_zones && in->version >= 2 && read_flag(in))
        member->column_network = allocate(in, 1, sizeof(ColumnNetwork));
    if (member->column_network) {
        read_column_network(in, member->column_network);
        member->n_functions = member->column_network->n_outputs;
    }
}

static void read_member(Reader *in, Member *member)
{
    member->w = in->model->w;
    read_coding(in, member);
    read_learned_trend(in, member);

    member->n_networks = read_count(in, 8);
    member->networks = allocate(in, member->n_networks, sizeof(Network));
    for (size_t i = 0; !in->fault && i < member->n_networks; i++)
        read_network(in, member, &member->networks[i], 0);
    member->n_patches = read_count(in, 8);
    member->patches = allocate(in, member->n_patches, sizeof(Network));
    for (size_t i = 0; !in->fault && i < member->n_patches; i++)
        read_network(in, member, &member->patches[i], 1);
    if (member->n_patches)
        read_router(in, &member->patch_router, member->n_patches);

    member->n_sweeps = read_count(in, 5);
    member->sweeps = allocate(in, member->n_sweeps, sizeof(Sweep));
    double corners = 1;
    for (size_t i = 0; !in->fault && i < member->n_sweeps; i++) {
        read_sweep(in, member, &member->sweeps[i]);
        member->interpolates += member->sweeps[i].width > 0;
        corners *= fmax(1, (double)member->sweeps[i].width);
    }
    require(in, member->interpolates <= MOST_INTERPOLATED && corners <= 1 << MOST_INTERPOLATED);

    if (in->model->has_std && read_flag(in)) {
        member->error_model = allocate(in, 1, sizeof(ErrorModel));
        if (member->error_model)
            read_error_model(in, member, member->error_model);
    }
    double w = (double)member->w, c = (double)member->c;
    double words = 8 * in->longest + 200 * in->widest + in->column_words + 100 * w + 16 * c
        + (member->interpolates ? 3 : 1) * c * w;
    if (8 * words > MOST_STACK && !in->fault)
        in->fault = "a call would need over 4 MB of stack: fit it with fewer components";
}

static void read_model(Reader *in)
{
    bigemu_model *model = in->model;
    read_text(in); /* a note for people */
    model->has_std = read_flag(in);
    model->p = read_count(in, 5);
    model->inputs = allocate(in, model->p, sizeof(Variable));
    for (size_t i = 0; !in->fault && i < model->p; i++) {
        read_variable(in, &model->inputs[i], 1);
        require(in, model->inputs[i].width > 0);
        model->w += model->inputs[i].width;
    }
    model->k = read_count(in, 4);
    model->outputs = allocate(in, model->k, sizeof(Variable));
    for (size_t i = 0; !in->fault && i < model->k; i++)
        read_variable(in, &model->outputs[i], 0);
    model->n_members = read_count(in, 8);
    require(in, model->p && model->k && model->n_members);
    model->members = allocate(in, model->n_members, sizeof(Member));
    for (size_t i = 0; !in->fault && i < model->n_members; i++)
        read_member(in, &model->members[i]);
    require(in, in->left == 0);
}

static uint32_t crc32_of(const unsigned char *bytes, size_t size)
{
    uint32_t table[256], crc = 0xFFFFFFFFu;
    for (uint32_t i = 0; i < 256; i++) {
        table[i] = i;
        for (int bit = 0; bit < 8; bit++)
            table[i] = (table[i] >> 1) ^ (table[i] & 1 ? 0xEDB88320u : 0);
    }
    for (size_t i = 0; i < size; i++)
        crc = table[(crc ^ bytes[i]) & 0xFF] ^ (crc >> 8);
    return ~crc;
}

/* Reads the file, checks its length and checksum, and points the reader at the words after the
 * header. Returns NULL, or the reason for a failure. */
static const char *read_file(Reader *in, FILE *file)
{
    const uint64_t one = 1;
    uint64_t header[4]; /* the mark, the version, the count of words, and their checksum */
    if (!*(const char *)&one)
        return "this machine is big-endian, which is not supported";
    if (fread(header, 8, 4, file) != 4 || memcmp(header, "BIGEMU\r\n", 8))
        return "it is not a model that `bigemu export` wrote";
    if (header[1] < 1 || header[1] > FORMAT_VERSION)
        return "its format is newer than this bigemu.c: use the one that was exported with it";
    long size = fseek(file, 0, SEEK_END) ? -1 : ftell(file) - (long)sizeof header;
    if (size < 0 || size % 8 || (uint64_t)size / 8 != header[2])
        return "it is cut short, or has been added to: copy it again";
    void *words = allocate(in, (size_t)size, 1);
    if (!words)
        return in->fault;
    if (fseek(file, sizeof header, SEEK_SET) || fread(words, 1, (size_t)size, file) != (size_t)size)
        return "it could not be read to its end";
    if (crc32_of(words, (size_t)size) != header[3])
        return "it has been altered: its checksum does not match";
    in->at = words;
    in->left = (size_t)header[2];
    in->version = (size_t)header[1];
    return NULL;
}

bigemu_model *bigemu_load_quietly(const char *path, char *message, size_t size)
{
    Reader in = {calloc(1, sizeof(bigemu_model)), NULL, 0, 0, NULL, 0, 0, 0};
    FILE *file = path && in.model ? fopen(path, "rb") : NULL;
    if (file) {
        in.fault = read_file(&in, file);
        fclose(file);
    } else {
        in.fault = path ? strerror(errno) : "the path is NULL";
    }
    if (!in.fault)
        read_model(&in);
    if (!in.fault)
        return in.model;
    if (message && size)
        snprintf(message, size, "bigemu cannot load %s: %s", path ? path : "a model", in.fault);
    bigemu_free(in.model);
    return NULL;
}

bigemu_model *bigemu_load(const char *path)
{
    char message[1024];
    bigemu_model *model = bigemu_load_quietly(path, message, sizeof message);
    if (!model)
        fprintf(stderr, "%s\n", message);
    return model;
}

void bigemu_free(bigemu_model *model)
{
    while (model && model->allocations) {
        Allocation *block = model->allocations;
        model->allocations = block->next;
        free(block);
    }
    free(model);
}

/* ---- Arithmetic, written so that a compiler can use vector instructions. ---- */

static double square(double a) { return a * a; }
static double larger(double a, double b) { return a > b ? a : b; }
static double smaller(double a, double b) { return a < b ? a : b; }
static double clipped(double a, double low, double high) { return smaller(larger(a, low), high); }

/* Under options such as -ffast-math a compiler assumes that no number is NaN or infinite. It then
 * removes tests for them, even tests of the bits, and may drop code that stores the constant NAN.
 * So this file tests and makes such numbers only through a volatile integer, of whose value the
 * compiler can assume nothing. */
static uint64_t hidden_from_compiler(uint64_t bits)
{
    volatile uint64_t copy = bits;
    return copy;
}

/* Returns the bits of |a|. They are INFINITE_BITS for an infinity, and more than that for NaN. */
static uint64_t magnitude_bits(double a)
{
    uint64_t bits;
    memcpy(&bits, &a, 8);
    return hidden_from_compiler(bits) << 1 >> 1;
}

static int is_finite(double a) { return magnitude_bits(a) < INFINITE_BITS; }
static int is_nan(double a) { return magnitude_bits(a) > INFINITE_BITS; }

static double not_a_number(void)
{
    uint64_t bits = hidden_from_compiler(QUIET_NAN_BITS);
    double value;
    memcpy(&value, &bits, 8);
    return value;
}

static void fill(double *values, size_t n, double value)
{
    for (size_t i = 0; i < n; i++)
        values[i] = value;
}

static void add_scaled(double *restrict total, double factor, const double *restrict a, size_t n)
{
    for (size_t i = 0; i < n; i++)
        total[i] += factor * a[i];
}

static double dot(const double *a, const double *b, size_t n)
{
    double sums[8] = {0}, rest = 0;
    size_t i = 0;
    for (; i + 8 <= n; i += 8)
        for (size_t j = 0; j < 8; j++)
            sums[j] += a[i + j] * b[i + j];
    for (; i < n; i++)
        rest += a[i] * b[i];
    for (size_t j = 0; j < 4; j++)
        sums[j] += sums[j + 4];
    return rest + ((sums[0] + sums[2]) + (sums[1] + sums[3]));
}

/* Returns exp(−a) for a ≥ 0, to about one unit in the last place, as 2^−n exp(r). Unlike libm's
 * exp it has no branch, so a loop of calls vectorises and is several times quicker. From a = 709
 * the power of two is exactly zero, so that a Matérn kernel's huge polynomial cannot undo it. */
static inline double decay(double a)
{
    const int64_t most = 0x4086280000000000; /* 709.0; positive doubles order as their bits do */
    int64_t given;
    memcpy(&given, &a, 8);
    given = given < most ? given : most;
    memcpy(&a, &given, 8);
    int32_t n = (int32_t)(a * 1.4426950408889634 + 0.5);
    double r = (n * 0.693359375 - a) - n * 2.121944400546905827679e-4, s = r * r, power;
    double even = 1. / 2 + s * (1. / 24 + s * (1. / 720 + s * (1. / 40320
        + s * (1. / 3628800 + s * (1. / 479001600)))));
    double odd = 1. / 6 + s * (1. / 120 + s * (1. / 5040 + s * (1. / 362880
        + s * (1. / 39916800 + s * (1. / 6227020800.)))));
    uint64_t bits = (uint64_t)(1023 - n) << 52;
    memcpy(&power, &bits, 8);
    return (1 + (r + s * (even + r * odd))) * power;
}

/* Computes a block of `multiply`: six rows and two vectors of columns, which just fit in a
 * processor's registers. The vector type is explicit because gcc's own vectorisation makes this ten
 * times slower. With another compiler a vector is one number. */
#ifdef __GNUC__
#ifdef __AVX512F__
#define LANES 8
#else
#define LANES 4
#endif
typedef double Vector __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
#else
#define LANES 1
typedef double Vector;
#endif

static void multiply_block(const double *restrict in, size_t below, const double *restrict layer,
                           size_t width, double *restrict out)
{
    Vector left[6], right[6];
    for (size_t row = 0; row < 6; row++) {
        left[row] = *(const Vector *)(layer + below * width);
        right[row] = *(const Vector *)(layer + below * width + LANES);
    }
    for (size_t i = 0; i < below; i++, layer += width)
        for (size_t row = 0; row < 6; row++) {
            left[row] += in[row * below + i] * *(const Vector *)layer;
            right[row] += in[row * below + i] * *(const Vector *)(layer + LANES);
        }
    for (size_t row = 0; row < 6; row++) {
        *(Vector *)(out + row * width) = left[row];
        *(Vector *)(out + row * width + LANES) = right[row];
    }
}

static void multiply_row(const double *restrict in, size_t below, const double *restrict layer,
                         size_t width, double *restrict out)
{
    size_t i = 0;
    memcpy(out, layer + below * width, width * sizeof *out);
    for (; i + 4 <= below; i += 4, layer += 4 * width)
        for (size_t j = 0; j < width; j++)
            out[j] += in[i] * layer[j] + in[i + 1] * layer[width + j]
                + in[i + 2] * layer[2 * width + j] + in[i + 3] * layer[3 * width + j];
    for (; i < below; i++, layer += width)
        add_scaled(out, in[i], layer, width);
}

/* Sets out (n × width) to in (n × below) · layer, plus the bias in the layer's last row. A block
 * that would cross an edge is moved back, and computes some values again. */
static void multiply(size_t n, const double *in, size_t below, const double *layer, size_t width,
                     double *out)
{
    const size_t span = 2 * LANES;
    size_t blocked = n < 6 || width < span ? 0 : n % 6 == 1 ? n - 1 : n;
    for (size_t j = 0; blocked && j < width; j += span)
        for (size_t i = 0; i < blocked; i += 6) {
            size_t row = i + 6 > n ? n - 6 : i, unit = j + span > width ? width - span : j;
            multiply_block(in + row * below, below, layer + unit, width, out + row * width + unit);
        }
    for (size_t row = blocked; row < n; row++)
        multiply_row(in + row * below, below, layer, width, out + row * width);
}

/* ---- Soft powers. ---- */

static double to_power(SoftPower power, double x)
{
    return sinh(power.exponent * asinh(x / power.knee)) / power.exponent;
}

/* Returns the derivative of to_power at x, where its value is t. */
static double power_slope(SoftPower power, double x, double t)
{
    return hypot(1, power.exponent * t) / hypot(x, power.knee);
}

/* The inverse of to_power. Its angle is limited, so that a wild value and its square are finite. */
static double from_power(SoftPower power, double t)
{
    double angle = asinh(power.exponent * t) / power.exponent;
    return is_nan(t) ? t : power.knee * sinh(clipped(angle, -LARGEST_ANGLE, LARGEST_ANGLE));
}

/* Returns the std of from_power(t) for a normal t, by three-point Gauss-Hermite quadrature. It is
 * never below what the slope at the mean gives. `middle` is from_power(mean). */
static double power_std(SoftPower power, double mean, double std, double middle)
{
    double up = from_power(power, mean + sqrt(3) * std) - middle;
    double down = from_power(power, mean - sqrt(3) * std) - middle;
    double spread = sqrt((square(up) + square(down)) / 6 - square((up + down) / 6));
    if (!is_finite(std) || is_nan(spread))
        return std + spread;
    return larger(spread, std / power_slope(power, middle, mean));
}

/* ---- Coordinates, distances and bases. ---- */

/* Returns the index of the label x, or the number of labels if x is none of them. */
static size_t find_label(const Variable *input, double x)
{
    for (size_t i = 0; i < input->width; i++)
        if (input->labels[i] == x)
            return i;
    for (size_t i = 0; i < input->width; i++) /* also accept a label such as 0.1 in float32 */
        if (fabs(input->labels[i] - x) <= 6e-8 * fabs(x) && fmod(input->labels[i], 1) != 0)
            return i;
    return input->width;
}

/* Maps the inputs x to the coordinates z, and returns whether the row is usable. `slopes`, if
 * given, gets the derivative of each coordinate with respect to its input. */
static int to_coordinates(const bigemu_model *model, const double *x, double *z, double *slopes,
                          int *status)
{
    double unused[2];
    int is_usable = 1;
    fill(z, model->w, 0);
    if (slopes)
        fill(slopes, model->w, 0);
    for (size_t i = 0, at = 0; i < model->p; at += model->inputs[i++].width) {
        const Variable *input = &model->inputs[i];
        double *own = slopes ? slopes + at : unused;
        if (!is_finite(x[i]) || (input->scale == LOG && x[i] <= 0)) {
            is_usable = 0;
        } else if (input->scale == PLAIN) {
            z[at] = x[i], own[0] = 1;
        } else if (input->scale == LOG) {
            z[at] = log(x[i]), own[0] = 1 / x[i];
        } else if (input->scale == POWER) {
            double t = to_power(input->power, x[i]);
            is_usable &= is_finite(t);
            z[at] = t, own[0] = slopes ? power_slope(input->power, x[i], t) : 0;
        } else if (input->scale == PERIODIC) {
            double radius = input->period / (2 * PI), turn = fmod(x[i], input->period);
            double angle = (turn < 0 ? turn + input->period : turn) / radius;
            own[0] = -sin(angle), own[1] = cos(angle);
            z[at] = radius * own[1], z[at + 1] = -radius * own[0];
        } else if (find_label(input, x[i]) < input->width) {
            z[at + find_label(input, x[i])] = 1;
        } else {
            is_usable = 0, *status = BIGEMU_UNKNOWN_LABEL;
        }
    }
    return is_usable;
}

/* Sets `lengths` (w) to z in the points' metric, and `squared` to its squared distance to each. */
static void measure(const Points *points, size_t w, const double *z, double *restrict lengths,
                    double *restrict squared)
{
    const Metric *metric = &points->metric;
    double centred[w + 1];
    for (size_t d = 0; d < w; d++) {
        double warped =
            metric->warp ? smaller(metric->warp[d] * (z[d] - metric->origin[d]), 30) : 0;
        centred[d] = (z[d] - metric->origin[d]) * (warped != 0 ? expm1(warped) / warped : 1);
    }
    fill(squared, points->count, 0);
    for (size_t d = 0; d < w; d++) {
        const double *restrict places = points->places + d * points->count;
        double length = metric->is_full ? dot(metric->matrix + d * w, centred, w)
                                        : metric->matrix[d] * centred[d];
        for (size_t i = 0; i < points->count; i++)
            squared[i] += square(length - places[i]);
        lengths[d] = length;
    }
}

/* Converts a gradient with respect to the lengths into one with respect to z, by the chain rule,
 * and adds factor × that to by_z. */
static void pull_back(const Metric *metric, size_t w, const double *z, const double *by_length,
                      double factor, double *by_z)
{
    for (size_t d = 0; d < w; d++) {
        double slope = metric->is_full ? 0 : metric->matrix[d] * by_length[d];
        for (size_t e = 0; metric->is_full && e < w; e++)
            slope += metric->matrix[e * w + d] * by_length[e];
        if (metric->warp)
            slope *= exp(smaller(metric->warp[d] * (z[d] - metric->origin[d]), 30));
        by_z[d] += factor * slope;
    }
}

static void kernel_values(size_t kernel, size_t n, const double *restrict squared,
                          double *restrict values)
{
    if (kernel == GAUSSIAN) {
        for (size_t i = 0; i < n; i++)
            values[i] = decay(squared[i] / 2);
    } else if (kernel <= MATERN12) {
        double stretch = kernel == MATERN52 ? 5 : kernel == MATERN32 ? 3 : 1;
        double linear = kernel != MATERN12, quadratic = kernel == MATERN52 ? 1. / 3 : 0;
        for (size_t i = 0; i < n; i++) {
            double u = stretch * squared[i], a = sqrt(u);
            values[i] = (1 + linear * a + quadratic * u) * decay(a);
        }
    } else {
        for (size_t i = 0; i < n; i++) {
            double u = squared[i];
            values[i] = kernel == INVERSE_MULTIQUADRIC ? 1 / sqrt(u + 1)
                : kernel == MULTIQUADRIC               ? -sqrt(u + 1)
                : kernel == LINEAR_SPLINE              ? -sqrt(u)
                : kernel == CUBIC                      ? u * sqrt(u)
                : u > 0                                ? u * log(u) / 2
                                                       : 0;
        }
    }
}

/* Returns the kernel's derivative with respect to the squared distance u; zero at a cusp. */
static double kernel_slope(size_t kernel, double u, double value)
{
    switch (kernel) {
    case GAUSSIAN: return -value / 2;
    case MATERN52: return -2.5 * value * (1 + sqrt(5 * u)) / (3 + 3 * sqrt(5 * u) + 5 * u);
    case MATERN32: return -1.5 * value / (1 + sqrt(3 * u));
    case MATERN12: return u > 0 ? -value / (2 * sqrt(u)) : 0;
    case INVERSE_MULTIQUADRIC: return -value * value * value / 2;
    case CUBIC: return 1.5 * sqrt(u);
    case THIN_PLATE: return (u > 0 ? value / u : 0) + 0.5;
    default: return value != 0 ? 0.5 / value : 0;
    }
}

static void polynomial_terms(const Polynomial *polynomial, const double *z, double *terms)
{
    size_t n = polynomial->n_variables, at = n + 1;
    if (polynomial->order > 0)
        terms[0] = 1;
    for (size_t i = 0; polynomial->order > 1 && i < n; i++)
        terms[1 + i] = (z[i] - polynomial->origin[i]) * polynomial->scale[i];
    for (size_t i = 0; polynomial->order > 2 && i < n; i++)
        for (size_t j = i; j < n; j++)
            terms[at++] = terms[1 + i] * terms[1 + j];
}

static void add_polynomial_gradient(const Polynomial *polynomial, const double *terms,
                                    const double *weights, double *by_z)
{
    size_t n = polynomial->n_variables, at = n + 1;
    for (size_t i = 0; polynomial->order > 1 && i < n; i++)
        by_z[i] += weights[1 + i] * polynomial->scale[i];
    for (size_t i = 0; polynomial->order > 2 && i < n; i++)
        for (size_t j = i; j < n; j++, at++) {
            by_z[i] += weights[at] * terms[1 + j] * polynomial->scale[i];
            by_z[j] += weights[at] * terms[1 + i] * polynomial->scale[j];
        }
}

/* ---- Neural networks. Layers are residual: each adds its activations to those below. ---- */

/* Adds the activations of n sums to `hidden`. `slopes`, if given, gets their derivatives. */
static void add_activations(size_t n, const double *restrict sums, double *restrict hidden,
                            double *restrict slopes)
{
    for (size_t i = 0; i < n; i++)
        hidden[i] += sums[i] * (0.5 + 0.5 * sums[i] / sqrt(square(sums[i]) + 2));
    for (size_t i = 0; slopes && i < n; i++) {
        double root = 1 / sqrt(square(sums[i]) + 2);
        slopes[i] = 0.5 + sums[i] * root * (0.5 + square(root));
    }
}

/* Sets `hidden` (n × width) to the last layer's values. If n is 1 and `slopes` is given, it gets
 * the derivative of every activation (depth × width), for add_dense_gradient. */
static void run_dense(const Dense *dense, size_t n, const double *in, double *hidden,
                      double *slopes)
{
    size_t below = dense->n_inputs, width = dense->width;
    double scaled[n * below + 1], sums[n * width + 1];
    const double *layer = dense->layers;
    for (size_t row = 0; row < n; row++)
        for (size_t i = 0; i < below; i++)
            scaled[row * below + i] = (in[row * below + i] - dense->origin[i]) * dense->scale[i];
    fill(hidden, n * width, 0);
    for (size_t depth = 0; depth < dense->depth; depth++) {
        multiply(n, depth ? hidden : scaled, below, layer, width, sums);
        add_activations(n * width, sums, hidden, slopes ? slopes + depth * width : NULL);
        layer += (below + 1) * width;
        below = width;
    }
}

/* Adds factor × the gradient of (weights · the last layer) to by_z, by backpropagation. */
static void add_dense_gradient(const Dense *dense, const double *slopes, const double *weights,
                               double factor, double *by_z)
{
    size_t width = dense->width;
    double by_hidden[width + 1], by_sums[width + 1];
    memcpy(by_hidden, weights, width * sizeof *weights);
    for (size_t depth = dense->depth; depth-- > 0;) {
        size_t rows_before = depth ? dense->n_inputs + 1 + (depth - 1) * (width + 1) : 0;
        const double *layer = dense->layers + rows_before * width;
        for (size_t i = 0; i < width; i++)
            by_sums[i] = by_hidden[i] * slopes[depth * width + i];
        for (size_t i = 0; depth && i < width; i++)
            by_hidden[i] += dot(layer + i * width, by_sums, width);
        for (size_t i = 0; !depth && i < dense->n_inputs; i++)
            by_z[i] += factor * dense->scale[i] * dot(layer + i * width, by_sums, width);
    }
}

/* ---- Column networks. Their arrays have a row of features for each level. ----
 *
 * In each block, every feature has a running average s that travels along the levels from zero. The
 * gates give a z and a value v at each level, which s leaves as s + g·(v − s), where the gate g is
 * (1 + z/√(z² + 2))/2. The mixing layer takes the features plus the averages that arrive.
 *
 * For a gradient, the forward pass records a tape: the slopes of the first activations, and then
 * for each block what `advance` leaves in its gates, and the slopes of its activations. */

static size_t tape_size(const ColumnNetwork *net)
{
    return (1 + 3 * net->n_blocks) * net->n_levels * net->width;
}

/* Carries n averages across a level. It overwrites z with the derivative of the new average with
 * respect to z, and v with the gate. */
static void advance(size_t n, double *restrict average, const double *restrict hidden,
                    double *restrict z, double *restrict v, double *restrict mixed)
{
    for (size_t i = 0; i < n; i++) {
        double root = 1 / sqrt(square(z[i]) + 2), gate = 0.5 + 0.5 * z[i] * root;
        double change = v[i] - average[i];
        mixed[i] = hidden[i] + average[i];
        average[i] += gate * change;
        z[i] = change * root * square(root);
        v[i] = gate;
    }
}

/* Sets `mixed` to `hidden` plus the averages that arrive. A row of `gates` is every z, then v. */
static void scan(const ColumnNetwork *net, const double *hidden, double *gates, double *mixed)
{
    size_t width = net->width, rising = net->n_rising;
    double average[width];
    fill(average, width, 0);
    for (size_t step = 0; step < net->n_levels; step++) {
        size_t up = step * width, down = (net->n_levels - 1 - step) * width;
        double *z = gates + 2 * up;
        advance(rising, average, hidden + up, z, z + width, mixed + up);
        z = gates + 2 * down + rising;
        advance(width - rising, average + rising, hidden + down + rising, z, z + width,
                mixed + down + rising);
    }
}

/* Backpropagates through the averages of `scan`, given what it left in `gates`. */
static void unscan(const ColumnNetwork *net, const double *gates, const double *by_mixed,
                   double *by_gates)
{
    size_t width = net->width;
    double by_average[width];
    fill(by_average, width, 0);
    for (size_t step = 0; step < net->n_levels; step++)
        for (size_t i = 0; i < width; i++) {
            size_t level = i < net->n_rising ? net->n_levels - 1 - step : step;
            size_t z = 2 * level * width + i, v = z + width;
            by_gates[z] = by_average[i] * gates[z];
            by_gates[v] = by_average[i] * gates[v];
            by_average[i] += by_mixed[level * width + i] - by_gates[v];
        }
}

/* Sets `outputs` to the network's outputs at z, and fills `tape` if that is given. */
static void run_column_network(const ColumnNetwork *net, const double *z, double *outputs,
                               double *tape)
{
    size_t levels = net->n_levels, width = net->width, size = levels * width;
    double channels[levels * net->n_channels], hidden[size], mixed[size], sums[2 * size];
    for (size_t i = 0; i < levels * net->n_channels; i++)
        channels[i] = (z[net->cells[i]] - net->origin[net->cells[i]]) * net->gains[i];
    multiply(levels, channels, net->n_channels, net->first, width, sums);
    add_scaled(sums, 1, net->first + (net->n_channels + 1) * width, size);
    fill(hidden, size, 0);
    add_activations(size, sums, hidden, tape);
    for (size_t b = 0; b < net->n_blocks; b++) {
        double *gates = tape ? tape + (1 + 3 * b) * size : sums;
        multiply(levels, hidden, width, net->blocks[b].gates, 2 * width, gates);
        scan(net, hidden, gates, mixed);
        multiply(levels, mixed, width, net->blocks[b].mixing, width, sums);
        add_activations(size, sums, hidden, tape ? gates + 2 * size : NULL);
    }
    fill(outputs, net->n_outputs, 0);
    for (size_t i = 0; i < net->n_reads; i++) {
        const double *head = net->head + i * (width + 1);
        const double *features = hidden + net->read_levels[i] * width;
        outputs[net->read_outputs[i]] += dot(head, features, width) + head[width];
    }
}

/* Adds the gradient of (weights · the outputs) to by_z, by backpropagation. */
static void add_column_gradient(const ColumnNetwork *net, const double *tape, const double *weights,
                                double *by_z)
{
    size_t levels = net->n_levels, width = net->width, size = levels * width;
    double by_hidden[size], by_below[size], by_sums[2 * size];
    fill(by_hidden, size, 0);
    for (size_t i = 0; i < net->n_reads; i++)
        add_scaled(by_hidden + net->read_levels[i] * width, weights[net->read_outputs[i]],
                   net->head + i * (width + 1), width);
    for (size_t b = net->n_blocks; b-- > 0;) {
        const double *gates = tape + (1 + 3 * b) * size, *slopes = gates + 2 * size;
        for (size_t i = 0; i < size; i++)
            by_sums[i] = by_hidden[i] * slopes[i];
        multiply(levels, by_sums, width, net->blocks[b].mixing_back, width, by_below);
        add_scaled(by_hidden, 1, by_below, size);
        unscan(net, gates, by_below, by_sums);
        multiply(levels, by_sums, 2 * width, net->blocks[b].gates_back, width, by_below);
        add_scaled(by_hidden, 1, by_below, size);
    }
    for (size_t i = 0; i < size; i++)
        by_sums[i] = by_hidden[i] * tape[i];
    for (size_t level = 0, at = 0; level < levels; level++)
        for (size_t channel = 0; channel < net->n_channels; channel++, at++)
            by_z[net->cells[at]] +=
                net->gains[at] * dot(net->first + channel * width, by_sums + level * width, width);
}

/* ---- Routing: the weight of each cluster (a patch or a zone) at a point. ----
 *
 * A cluster's gap is how far its squared distance exceeds the nearest cluster's. The gap is divided
 * by that of the eighth nearest (plus the router's floor) and by the router's reach. The cluster's
 * weight then falls smoothly to zero as the gap rises to one. */

typedef struct { /* the clusters' gaps at one point */
    const Router *router;
    double *gaps;       /* one for each anchor */
    size_t first, last; /* the nearest anchor and the eighth nearest */
    double unit, total; /* the eighth's gap before division, plus the floor; the sum of weights */
} Routing;

static double falloff(double gap) { return gap < 1 ? square(1 - gap) * (1 + 2 * gap) : 0; }

static Routing route(const Router *router, size_t w, const double *z, double *gaps)
{
    size_t count = router->anchors.count, nearest[8] = {0}, found = 0;
    double lengths[w + 1];
    measure(&router->anchors, w, z, lengths, gaps);
    for (size_t i = 0; i < count; i++) {
        if (found == 8 && !(gaps[i] < gaps[nearest[7]]))
            continue;
        size_t at = found < 8 ? found++ : 7;
        for (; at > 0 && gaps[i] < gaps[nearest[at - 1]]; at--)
            nearest[at] = nearest[at - 1];
        nearest[at] = i;
    }
    Routing routing = {router, gaps, nearest[0], nearest[found - 1], 0, 0};
    double least = gaps[routing.first];
    routing.unit = gaps[routing.last] - least + router->floor;
    for (size_t i = 0; i < count; i++)
        gaps[i] = (gaps[i] - least) * (1 / (router->reach * routing.unit));
    for (size_t i = 0; i < count; i++)
        routing.total += falloff(gaps[i]);
    return routing;
}

/* Sets by_z to the gradient of one cluster's normalised weight. */
static void weight_gradient(const Routing *routing, size_t index, size_t w, const double *z,
                            double *by_z)
{
    const Points *anchors = &routing->router->anchors;
    double by_length[w + 1], weight = falloff(routing->gaps[index]) / routing->total;
    fill(by_length, w, 0);
    fill(by_z, w, 0);
    for (size_t i = 0; i < anchors->count; i++) {
        double gap = routing->gaps[i], factor = 12 * gap * (gap - 1) * ((i == index) - weight);
        for (size_t d = 0; gap < 1 && d < w; d++) {
            const double *places = anchors->places + d * anchors->count;
            double first = places[routing->first], last = places[routing->last];
            by_length[d] +=
                factor * ((first - places[i]) / routing->router->reach - gap * (first - last));
        }
    }
    pull_back(&anchors->metric, w, z, by_length, 1 / (routing->unit * routing->total), by_z);
}

/* ---- RBF networks. ---- */

typedef struct { /* the totals at one point; variances and gradient are NULL unless wanted */
    double *mean;      /* c */
    double *variances; /* N_TERMS × c */
    double *gradient;  /* c × w */
} Sums;

/* Adds weight × one zone's trend functions to `functions`, and their part of the mean's gradient
 * to `gradient`, if that is given. `by_weight`, if given, is the gradient of `weight`. */
static void add_zone(const Member *member, const Dense *zone, const double *z, double weight,
                     const double *by_weight, double *functions, double *gradient)
{
    double own[zone->width + 1], slopes[zone->depth * zone->width + 1];
    run_dense(zone, 1, z, own, gradient ? slopes : NULL);
    add_scaled(functions, weight, own, zone->width);
    for (size_t n = 0; gradient && n < member->n_networks; n++) {
        const Network *net = &member->networks[n];
        for (size_t j = 0; j < net->n_columns; j++) {
            const double *weights = net->weights + j * net->size + net->centers.count;
            double *by_z = gradient + net->columns[j] * member->w;
            add_dense_gradient(zone, slopes, weights, weight, by_z);
            if (by_weight)
                add_scaled(by_z, dot(weights, own, zone->width), by_weight, member->w);
        }
    }
}

/* Sets `functions` to a column network's outputs at z, and adds their part of the mean's gradient
 * to `gradient`, if that is given. */
static void column_functions(const Member *member, const double *z, double *functions,
                             double *gradient)
{
    double tape[gradient ? tape_size(member->column_network) : 1];
    run_column_network(member->column_network, z, functions, gradient ? tape : NULL);
    for (size_t n = 0; gradient && n < member->n_networks; n++) {
        const Network *net = &member->networks[n];
        for (size_t j = 0; j < net->n_columns; j++)
            add_column_gradient(member->column_network, tape,
                                net->weights + j * net->size + net->centers.count,
                                gradient + net->columns[j] * member->w);
    }
}

/* Sets `functions` to the learned trend's functions at z, blended over the zones. If `gradient` is
 * given, their part of the mean's gradient is added to it. */
static void learned_functions(const Member *member, const double *z, double *functions,
                              double *gradient)
{
    fill(functions, member->n_functions, 0);
    if (member->column_network)
        column_functions(member, z, functions, gradient);
    if (member->n_zones == 1)
        add_zone(member, member->zones, z, 1, NULL, functions, gradient);
    if (member->n_zones <= 1)
        return;
    double gaps[member->n_zones], by_weight[member->w + 1];
    Routing routing = route(&member->zone_router, member->w, z, gaps);
    for (size_t i = 0; i < member->n_zones; i++) {
        if (!(gaps[i] < 1))
            continue;
        if (gradient)
            weight_gradient(&routing, i, member->w, z, by_weight);
        double weight = falloff(gaps[i]) / routing.total;
        add_zone(member, &member->zones[i], z, weight, by_weight, functions, gradient);
    }
}

/* Adds weight × a network's three variance terms, given its basis functions at the point. */
static void add_variances(const Network *net, size_t c, const double *basis, double weight,
                          double *variances)
{
    size_t r = net->centers.count, q = net->size - r, m = net->n_modes;
    double squares[m + q + 1], represented = 0;
    for (size_t j = 0; j < m; j++) {
        double t = dot(net->modes + j * r, basis, r);
        squares[j] = square(t - dot(net->trend_modes + j * q, basis + r, q));
        represented += t * t;
    }
    for (size_t j = 0; j < q; j++)
        squares[m + j] = square(dot(net->trend_root + j * q, basis + r, q));
    if (net->cholesky) { /* the modes are too large to give `represented` accurately */
        double solved[r + 1];
        const double *row = net->cholesky;
        for (size_t i = 0; i < r; row += ++i)
            solved[i] = (basis[i] - dot(row, solved, i)) / row[i];
        represented = dot(solved, solved, r);
    }
    for (size_t j = 0; j < net->n_columns; j++) {
        double *own = variances + net->columns[j];
        own[CLUSTER * c] += weight * net->signal[j] * larger(1 - represented, 0);
        own[POSTERIOR * c] += weight * dot(net->mode_variances + j * (m + q), squares, m + q);
        own[NOISE * c] += weight * net->noise[j];
    }
}

/* Adds weight × a network's prediction at z. `by_weight`, if given, is the gradient of `weight`. */
static void add_network(const Member *member, const Network *net, const double *z,
                        const double *functions, double weight, const double *by_weight, Sums sums)
{
    size_t w = member->w, r = net->centers.count, before_terms = r + net->n_functions;
    double lengths[w + 1], squared[r + 1], basis[net->size + 1];
    measure(&net->centers, w, z, lengths, squared);
    kernel_values(net->kernel, r, squared, basis);
    memcpy(basis + r, functions, net->n_functions * sizeof *basis);
    polynomial_terms(&net->polynomial, z, basis + before_terms);
    if (sums.variances && net->signal)
        add_variances(net, member->c, basis, weight, sums.variances);
    double *slopes = squared;
    for (size_t i = 0; sums.gradient && i < r; i++)
        slopes[i] = kernel_slope(net->kernel, squared[i], basis[i]);

    for (size_t j = 0; j < net->n_columns; j++) {
        const double *weights = net->weights + j * net->size;
        double mean = dot(weights, basis, net->size);
        sums.mean[net->columns[j]] += weight * mean;
        if (!sums.gradient)
            continue;
        double pulls[r + 1], by_length[w + 1], by_z[w + 1], total = 0;
        for (size_t i = 0; i < r; i++)
            total += pulls[i] = weights[i] * slopes[i];
        for (size_t d = 0; d < w; d++)
            by_length[d] = total * lengths[d] - dot(pulls, net->centers.places + d * r, r);
        fill(by_z, w, 0);
        pull_back(&net->centers.metric, w, z, by_length, 2, by_z);
        add_polynomial_gradient(&net->polynomial, basis + before_terms, weights + before_terms,
                                by_z);
        add_scaled(sums.gradient + net->columns[j] * w, weight, by_z, w);
        if (by_weight)
            add_scaled(sums.gradient + net->columns[j] * w, mean, by_weight, w);
    }
}

/* Adds the predictions of the global networks and of the patches at z. `known` may hold the learned
 * functions at z, to save computing them, unless a gradient is asked for. */
static void add_mixture(const Member *member, const double *z, const double *known, Sums sums)
{
    double functions[member->n_functions + 1];
    if (!known)
        learned_functions(member, z, functions, sums.gradient);
    for (size_t i = 0; i < member->n_networks; i++)
        add_network(member, &member->networks[i], z, known ? known : functions, 1, NULL, sums);
    if (!member->n_patches)
        return;
    double gaps[member->n_patches], by_weight[member->w + 1];
    Routing routing = route(&member->patch_router, member->w, z, gaps);
    for (size_t i = 0; i < member->n_patches; i++) {
        if (!(gaps[i] < 1))
            continue;
        if (sums.gradient)
            weight_gradient(&routing, i, member->w, z, by_weight);
        double weight = falloff(gaps[i]) / routing.total;
        add_network(member, &member->patches[i], z, functions, weight, by_weight, sums);
    }
}

/* ---- Swept inputs. Along an interpolated one, the networks are evaluated only on its levels. The
 * mean is then interpolated by cubics, and the variances linearly. ---- */

typedef struct { /* the levels around a point, with their weights in a cubic and in a line */
    size_t coordinate, width;
    const double *nodes;
    double curves[4], slopes[4], lines[4];
} Stencil;

/* Returns the gap between levels that holds a value. `along` gets how far across it is, 0 to 1. */
static size_t locate(const Sweep *sweep, double value, double *along)
{
    size_t gap = 0;
    while (gap + 2 < sweep->n_levels && value >= sweep->levels[gap + 1])
        gap++;
    const double *ends = sweep->levels + gap;
    *along = clipped((value - ends[0]) / (ends[1] - ends[0]), 0, 1);
    return gap;
}

static Stencil stencil_at(const Sweep *sweep, double value)
{
    double along;
    size_t gap = locate(sweep, value, &along);
    const double *ends = sweep->levels + gap;
    double within = clipped(value, ends[0], ends[1]), t = within - ends[0];
    const double *nodes = sweep->nodes + gap * sweep->width;
    Stencil found = {sweep->coordinate, sweep->width, nodes, {0}, {0}, {0}};
    for (size_t i = 0; i < sweep->width; i++) {
        const double *a = sweep->cubics + 4 * (gap * sweep->width + i);
        found.slopes[i] = (3 * a[0] * t + 2 * a[1]) * t + a[2];
        found.curves[i] = ((a[0] * t + a[1]) * t + a[2]) * t + a[3];
        found.curves[i] += (value - within) * found.slopes[i]; /* extrapolate linearly */
        found.lines[i] = nodes[i] == ends[0] ? 1 - along : nodes[i] == ends[1] ? along : 0;
    }
    return found;
}

/* Adds the weighted prediction at one corner: the point at level picks[s] of each stencil s. */
static void add_corner(const Member *member, const Stencil *stencils, const size_t *picks,
                       const double *z, Sums sums)
{
    size_t n = (size_t)member->interpolates, w = member->w, c = member->c;
    double corner[w + 1], curve = 1, line = 1;
    memcpy(corner, z, w * sizeof *z);
    for (size_t s = 0; s < n; s++) {
        corner[stencils[s].coordinate] = stencils[s].nodes[picks[s]];
        curve *= stencils[s].curves[picks[s]];
        line *= stencils[s].lines[picks[s]];
    }
    if (fabs(curve) < 1e-14 && line < 1e-14 && !sums.gradient)
        return;
    double mean[c + 1], variances[N_TERMS * c + 1], gradient[(sums.gradient ? c * w : 0) + 1];
    Sums own = {mean, sums.variances && line > 0 ? variances : NULL,
                sums.gradient ? gradient : NULL};
    fill(mean, c, 0);
    fill(variances, N_TERMS * c, 0);
    fill(gradient, sums.gradient ? c * w : 0, 0);
    add_mixture(member, corner, NULL, own);
    add_scaled(sums.mean, curve, mean, c);
    if (own.variances)
        add_scaled(sums.variances, line, variances, N_TERMS * c);
    for (size_t s = 0; sums.gradient && s < n; s++) {
        double slope = 1;
        for (size_t other = 0; other < n; other++)
            slope *= (other == s ? stencils[other].slopes : stencils[other].curves)[picks[other]];
        for (size_t j = 0; j < c; j++) {
            gradient[j * w + stencils[s].coordinate] = 0;
            sums.gradient[j * w + stencils[s].coordinate] += slope * mean[j];
        }
    }
    if (sums.gradient)
        add_scaled(sums.gradient, curve, gradient, c * w);
}

/* Sets `sums` to a member's prediction at z, interpolating along any inputs that need it. */
static void evaluate(const Member *member, const double *z, const double *functions, Sums sums)
{
    fill(sums.mean, member->c, 0);
    fill(sums.variances, sums.variances ? N_TERMS * member->c : 0, 0);
    fill(sums.gradient, sums.gradient ? member->c * member->w : 0, 0);
    if (!member->interpolates) {
        add_mixture(member, z, functions, sums);
        return;
    }
    Stencil stencils[MOST_INTERPOLATED];
    size_t picks[MOST_INTERPOLATED] = {0}, n = 0, s;
    for (const Sweep *sweep = member->sweeps; sweep < member->sweeps + member->n_sweeps; sweep++)
        if (sweep->width)
            stencils[n++] = stencil_at(sweep, z[sweep->coordinate]);
    do { /* counts through every choice of levels */
        add_corner(member, stencils, picks, z, sums);
        for (s = 0; s < n && ++picks[s] == stencils[s].width; s++)
            picks[s] = 0;
    } while (s < n);
}

/* ---- The calibrated variance. ---- */

/* Returns zero within the training region, rising to one far from it. */
static double remoteness(const ErrorModel *errors, size_t w, const double *x, const double *z,
                         const double *squared)
{
    double nearest = DBL_MAX, terms[errors->equations.n_terms + 1];
    for (size_t i = 0; i < errors->cells.count; i++)
        nearest = smaller(squared[i] / errors->radii[i], nearest);
    double beyond = sqrt(nearest) - 1.5;
    for (size_t d = 0; d < w; d++)
        beyond =
            larger(beyond, (fabs(z[d] - errors->middle[d]) - errors->half[d]) / errors->ramp[d]);
    if (beyond >= 1) /* so far out, the terms of the constraints might overflow */
        return 1;
    polynomial_terms(&errors->equations, x, terms);
    for (size_t i = 0, n = errors->equations.n_terms; i < errors->n_constraints; i++)
        beyond = larger(beyond,
                        2 * (fabs(dot(errors->coefficients + i * n, terms, n)) - errors->reach[i]));
    return clipped(beyond, 0, 1);
}

static double interpolate(const double *knots, const double *values, size_t n, double at)
{
    size_t i = 0;
    while (i < n && at >= knots[i])
        i++;
    if (i == 0 || i == n)
        return values[i ? n - 1 : 0];
    double along = (at - knots[i - 1]) / (knots[i] - knots[i - 1]);
    return values[i - 1] + along * (values[i] - values[i - 1]);
}

/* Applies the error model to each standardised output's variance terms. `variance` gets the
 * predictive variance of a new simulator run, noise included. */
static void calibrated_variance(const Member *member, const double *x, const double *z,
                                const double *functions, const double *terms, double *variance)
{
    const ErrorModel *errors = member->error_model;
    size_t c = member->c, n = errors->cells.count, width = errors->scale.width;
    double lengths[member->w + 1], broad[n + 1], sharp[n + 1], hidden[width + 1], least = DBL_MAX;
    measure(&errors->cells, member->w, z, lengths, broad);
    if (!is_finite(broad[0])) { /* the input is so large that its distances overflow */
        fill(variance, c, not_a_number());
        return;
    }
    double outside = remoteness(errors, member->w, x, z, broad);
    for (size_t i = 0; i < n; i++)
        least = smaller(broad[i], least);
    for (size_t i = 0; i < n; i++) { /* weights for a broad and a sharp average of nearby cells */
        double closeness = (least + errors->softness) / (broad[i] + errors->softness);
        broad[i] = square(square(larger(closeness, 1e-9)));
        sharp[i] = square(square(broad[i]));
    }
    double broad_total = dot(broad, errors->weights, n) + 1e-300;
    double sharp_total = dot(sharp, errors->weights, n) + 1e-300;
    if (errors->scale.depth)
        run_dense(&errors->scale, 1, functions, hidden, NULL);
    hidden[width] = 1;

    for (size_t j = 0; j < c; j++) {
        double latent = terms[CLUSTER * c + j] + terms[POSTERIOR * c + j], learned = 0;
        double local = dot(broad, errors->squares + j * n, n) / broad_total;
        if (errors->scale.depth) {
            double size = dot(errors->scale_head + j * (width + 1), hidden, width + 1);
            learned = square(errors->typical[j] * exp(clipped(size, -12, 12)));
        }
        double features[8] = {
            terms[CLUSTER * c + j], terms[POSTERIOR * c + j], local * latent, terms[NOISE * c + j],
            local, dot(sharp, errors->squares + j * n, n) / sharp_total, 1, learned};
        variance[j] = dot(features, errors->mix + 8 * j, 8) + 1e-40;
        if (errors->n_knots) {
            const double *knots = errors->recalibration + 2 * j * errors->n_knots;
            const double *factors = knots + errors->n_knots;
            variance[j] *= exp(interpolate(knots, factors, errors->n_knots, log(variance[j])));
        }
        variance[j] += square(outside) * larger(latent, 1);
    }
    for (const Sweep *sweep = member->sweeps; sweep < member->sweeps + member->n_sweeps; sweep++) {
        double along;
        size_t gap = locate(sweep, z[sweep->coordinate], &along);
        add_scaled(variance, square(4 * along * (1 - along)), sweep->gap_variance + gap * c, c);
    }
}

/* ---- From standardised outputs to the user's. ---- */

/* Returns the mean of the member's i-th output, still on the scale of its map. */
static double decode(const Member *member, size_t i, const double *modelled)
{
    const double *row = member->components ? member->components + i * member->c : NULL;
    double standardised = row ? dot(row, modelled, member->c) : modelled[i];
    return member->shift[i] + member->scale[i] * standardised;
}

static double decode_variance(const Member *member, size_t i, const double *variance)
{
    double total = member->components ? member->truncation[i] : variance[i];
    for (size_t j = 0; member->components && j < member->c; j++)
        total += square(member->components[i * member->c + j]) * variance[j];
    return total * square(member->scale[i]);
}

/* Limits an exponent. A NaN, which a huge input can cause, must not turn into that limit. */
static double bounded(double a) { return is_nan(a) ? a : smaller(a, LARGEST_EXPONENT); }

/* Returns the member's i-th output, before any floor, given its value t on its map's scale. */
static double unmapped(const Member *member, size_t i, double t)
{
    return member->maps[i] == LOG  ? exp(bounded(t))
        : member->maps[i] == POWER ? from_power(member->powers[i], t)
                                   : t;
}

/* Returns the derivative of `unmapped` at t, where its value is y. */
static double unmapped_slope(const Member *member, size_t i, double t, double y)
{
    return member->maps[i] == LOG  ? y
        : member->maps[i] == POWER ? 1 / power_slope(member->powers[i], y, t)
                                   : 1;
}

/* Returns the std of `unmapped` for a normal variable of mean t, at which its value is y. */
static double unmapped_std(const Member *member, size_t i, double t, double variance, double y)
{
    if (member->maps[i] == POWER)
        return power_std(member->powers[i], t, sqrt(variance), y);
    if (member->maps[i] == LOG) /* the variance of a log-normal distribution */
        variance = exp(bounded(2 * t + variance)) * expm1(bounded(variance));
    return sqrt(variance);
}

/* Returns whether a floor holds the member's i-th output, which would otherwise be y. */
static int is_floored(const Member *member, size_t i, double y)
{
    return member->floors && is_finite(member->floors[i]) && !is_nan(y) && y <= member->floors[i];
}

static void predict_row(const Member *member, const double *x, const double *z,
                        const double *functions, double *mean, double *std)
{
    size_t c = member->c;
    double modelled[c + 1], terms[N_TERMS * c + 1], variance[c + 1];
    evaluate(member, z, functions, (Sums){modelled, std ? terms : NULL, NULL});
    for (size_t j = 0; std && j < c; j++)
        variance[j] = terms[CLUSTER * c + j] + terms[POSTERIOR * c + j] + terms[NOISE * c + j];
    if (std && member->error_model)
        calibrated_variance(member, x, z, functions, terms, variance);
    for (size_t i = 0; i < member->n_live; i++) {
        double t = decode(member, i, modelled), y = unmapped(member, i, t);
        mean[member->live[i]] = is_floored(member, i, y) ? member->floors[i] : y;
        if (std)
            std[member->live[i]] =
                unmapped_std(member, i, t, decode_variance(member, i, variance), y);
    }
}

static int predict_tile(const bigemu_model *model, size_t n, const double *x, double *mean,
                        double *std)
{
    size_t p = model->p, k = model->k, w = model->w;
    double z[n * w + 1];
    int is_usable[TILE], status = BIGEMU_OK;
    for (size_t row = 0; row < n; row++)
        is_usable[row] = to_coordinates(model, x + row * p, z + row * w, NULL, &status);
    for (size_t m = 0; m < model->n_members; m++) {
        const Member *member = &model->members[m];
        size_t width = member->n_functions;
        double functions[n * width + 1];
        if (member->n_zones == 1)
            run_dense(member->zones, n, z, functions, NULL);
        for (size_t row = 0; row < n; row++) {
            if (!is_usable[row])
                continue;
            if (member->n_zones != 1)
                learned_functions(member, z + row * w, functions + row * width, NULL);
            predict_row(member, x + row * p, z + row * w, functions + row * width, mean + row * k,
                        std ? std + row * k : NULL);
        }
    }
    return status;
}

static void gradient_row(const bigemu_model *model, const Member *member, const double *z,
                         const double *slopes, double *gradient)
{
    size_t c = member->c, w = member->w;
    double modelled[c + 1], by_z[c * w + 1], own[w + 1];
    evaluate(member, z, NULL, (Sums){modelled, NULL, by_z});
    for (size_t i = 0; i < member->n_live; i++) {
        double t = decode(member, i, modelled), y = unmapped(member, i, t);
        double slope = is_floored(member, i, y) ? 0 : unmapped_slope(member, i, t, y);
        double factor = member->scale[i] * slope, *by_x = gradient + member->live[i] * model->p;
        fill(own, w, 0);
        for (size_t j = 0; member->components && j < c; j++)
            add_scaled(own, member->components[i * c + j], by_z + j * w, w);
        const double *chosen = member->components ? own : by_z + i * w;
        for (size_t input = 0, at = 0; input < model->p; at += model->inputs[input++].width)
            by_x[input] = factor * dot(chosen + at, slopes + at, model->inputs[input].width);
    }
}

/* ---- The interface. ---- */

int bigemu_predict(const bigemu_model *model, size_t n, const double *x, double *mean, double *std)
{
    if (!model || (n && (!x || !mean)))
        return BIGEMU_NULL_ARGUMENT;
    int status = std && !model->has_std ? BIGEMU_NO_STD : BIGEMU_OK;
    for (size_t start = 0, k = model->k; start < n; start += TILE) {
        size_t rows = n - start < TILE ? n - start : TILE;
        double *own_std = std ? std + start * k : NULL;
        fill(mean + start * k, rows * k, not_a_number());
        fill(own_std, std ? rows * k : 0, not_a_number());
        int found = predict_tile(model, rows, x + start * model->p, mean + start * k,
                                 model->has_std ? own_std : NULL);
        status = status ? status : found;
    }
    return status;
}

int bigemu_gradient(const bigemu_model *model, size_t n, const double *x, double *gradient)
{
    if (!model || (n && (!x || !gradient)))
        return BIGEMU_NULL_ARGUMENT;
    int status = BIGEMU_OK;
    double z[model->w + 1], slopes[model->w + 1];
    for (size_t row = 0, size = model->k * model->p; row < n; row++) {
        fill(gradient + row * size, size, not_a_number());
        if (to_coordinates(model, x + row * model->p, z, slopes, &status))
            for (size_t m = 0; m < model->n_members; m++)
                gradient_row(model, &model->members[m], z, slopes, gradient + row * size);
    }
    return status;
}

size_t bigemu_n_inputs(const bigemu_model *model) { return model ? model->p : 0; }
size_t bigemu_n_outputs(const bigemu_model *model) { return model ? model->k : 0; }

const char *bigemu_input_name(const bigemu_model *model, size_t input)
{
    return input < bigemu_n_inputs(model) ? model->inputs[input].name : NULL;
}

const char *bigemu_input_units(const bigemu_model *model, size_t input)
{
    return input < bigemu_n_inputs(model) ? model->inputs[input].units : NULL;
}

const char *bigemu_output_name(const bigemu_model *model, size_t output)
{
    return output < bigemu_n_outputs(model) ? model->outputs[output].name : NULL;
}

const char *bigemu_output_units(const bigemu_model *model, size_t output)
{
    return output < bigemu_n_outputs(model) ? model->outputs[output].units : NULL;
}

double bigemu_label(const bigemu_model *model, size_t input, const char *label)
{
    const Variable *own = input < bigemu_n_inputs(model) ? &model->inputs[input] : NULL;
    for (size_t i = 0; label && own && own->scale == CATEGORICAL && i < own->width; i++)
        if (!strcmp(own->label_names[i], label))
            return own->labels[i];
    return not_a_number();
}
