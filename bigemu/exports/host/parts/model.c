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

typedef struct { /* the soft powers of some columns, laid out to be applied all at once */
    size_t count, most_halvings; /* an exponent is 1 halved so many times */
    size_t *columns;
    double *exponents, *knees, *caps; /* a cap is exp(LARGEST_ANGLE · exponent) */
    double *is_halved; /* MOST_HALVINGS × count: 1 if that column has so many, and otherwise 0 */
    int is_general;    /* whether some exponent is not a power of one half */
} Powers;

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
    const Real *layers; /* each has a row for each unit below it, and then the bias */
    const float *singles; /* the same, if the file holds them so. One row reads half the bytes. */
} Dense;

typedef struct { /* a residual block of a column network; each layer ends in a row for its bias */
    const Real *gates, *mixing;           /* (width + 1) × 2 width, and (width + 1) × width */
    const Real *gates_back, *mixing_back; /* their weights transposed, with a bias of zero */
} Block;

typedef struct { /* a column network: one small neural network that is applied at every level */
    size_t n_levels, n_channels, width, n_blocks, n_reads, n_outputs;
    size_t n_rising;       /* the features that travel towards the last level; they come first */
    const double *origin;  /* w */
    const uint64_t *cells; /* n_levels × n_channels: the coordinate that enters each channel */
    const double *gains;   /* n_levels × n_channels: the factor on that centred coordinate */
    const Real *first;     /* a row for each channel, then the bias, then a bias for each level */
    Block *blocks;
    const uint64_t *read_levels, *read_outputs; /* an output is the sum of its reads */
    const Real *head;                           /* n_reads × (width + 1) */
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
    /* For batches, the weights of the learned functions as a layer, padded to head_width. */
    const Real *head;
    size_t head_width;
    const double *by_function; /* size × n_columns, if there are more columns than centres */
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

typedef struct { /* the region that the training rows cover; it has no cells if it is not known */
    Points cells;                               /* clusters of the training rows */
    const double *radii, *middle, *half, *ramp; /* the cells' squared radii, and the bounding box */
    Polynomial equations;                       /* the terms of constraints that the inputs obey */
    size_t n_constraints;
    const double *coefficients, *reach;
} Region;

typedef struct { /* the variance that was fitted to held-out errors, in the region's cells */
    double softness;                 /* a squared distance within which cells count alike */
    const double *squares, *weights; /* sums of squared errors (c × cells) and of weights (cells) */
    const double *mix;               /* c × 8: the coefficient of each term of the variance */
    size_t n_knots;
    const double *recalibration; /* c × 2 × n_knots: log variances, and the log factors on them */
    Dense scale;                 /* predicts the errors' size; its depth is 0 if there is none */
    const double *scale_head, *typical;
} ErrorModel;

typedef struct { /* the variables that a member's outputs advance in time */
    size_t count;
    const uint64_t *outputs, *inputs, *coordinates; /* outputs count among the member's own */
    double dt;                                      /* 0 if the outputs are the next values */
    const double *low, *high;                       /* the bounds of the next state */
} State;

typedef struct { /* linear laws: of_outputs · y + of_inputs · x + constant = 0 */
    size_t count;
    const double *of_outputs, *of_inputs, *constants; /* count × n_live, count × p, count */
    const double *typical_errors; /* n_live: on the mapped scale, and 0 if it is in no law */
} Laws;

typedef struct Member { /* one fit, which predicts the n_live outputs whose indices are in `live` */
    size_t p, w, c, n_live, n_functions, n_zones, n_networks, n_patches, n_sweeps;
    const uint64_t *live, *maps;                           /* a map is PLAIN, LOG or POWER */
    const double *shift, *scale, *truncation, *components; /* n_live × c, or NULL */
    const double *low, *high;                              /* n_live */
    SoftPower *powers;                                     /* n_live */
    Powers all_powers;
    int has_logs;
    State state;
    Laws laws;
    Region region;
    Router zone_router, patch_router;
    Dense *zones;
    ColumnNetwork *column_network; /* NULL unless it gives the learned trend's functions */
    Network *networks, *patches;
    Sweep *sweeps;
    int interpolates;
    ErrorModel *error_model; /* NULL if the variance is the plain sum of its terms */
    struct Member *cheap;    /* NULL unless a cheaper simulator's model gives a baseline */
    const uint64_t *cheap_outputs; /* n_live: where each output is among the cheaper member's */
    const double *cheap_factors;   /* n_live */
    const double *misfit;          /* c, in a cheaper member with a std: its variance has no noise */
    size_t all_c;                  /* c, plus that of every cheaper member */
} Member;

typedef union Allocation { /* the header of a heap block, in a list that bigemu_free walks */
    union Allocation *next;
    long double alignment;
} Allocation;

struct bigemu_model {
    size_t p, k, w, has_std, n_members;
    Variable *inputs, *outputs;
    Powers input_powers; /* its columns are coordinates */
    Member *members;
    Allocation *allocations;
};
