/* ---- Reading words. After a fault every read gives zero or NULL, so loops end anyway. ---- */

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
    Allocation *block = in->fault ? NULL : calloc(1, sizeof *block + CACHE_LINE + count * size);
    if (!block) {
        in->fault = in->fault ? in->fault : "there is not enough memory";
        return NULL;
    }
    block->next = in->model->allocations;
    in->model->allocations = block;
    char *start = (char *)(block + 1); /* a vector that spans two cache lines loads slowly */
    return start + (CACHE_LINE - (uintptr_t)start % CACHE_LINE) % CACHE_LINE;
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

/* Reads rows × columns numbers. If they `are_single`, two to a word, they are widened. */
static const double *read_doubles(Reader *in, size_t rows, size_t columns, int are_single)
{
    if (!are_single)
        return take(in, rows, columns);
    require(in, !columns || rows <= 2 * in->left / columns);
    size_t count = in->fault ? 0 : rows * columns;
    const char *bytes = take(in, (count + 1) / 2, 1);
    double *values = allocate(in, count, sizeof *values);
    for (size_t i = 0; values && i < count; i++) {
        float single;
        memcpy(&single, bytes + 4 * i, 4);
        values[i] = single;
    }
    return values;
}

/* Reads rows × columns weights of a neural network, which the file may hold in either precision. */
static const Real *read_weights(Reader *in, size_t rows, size_t columns)
{
    const double *given = read_doubles(in, rows, columns, in->version >= 2 && read_flag(in));
    Real *weights = in->fault ? NULL : allocate(in, rows * columns, sizeof *weights);
    for (size_t i = 0; weights && i < rows * columns; i++)
        weights[i] = (Real)given[i];
    return weights;
}

/* Reads bounds, or supplies them if the file has none. `absent` is NO_BOUND with their sign. */
static const double *read_bounds(Reader *in, size_t count, int are_given, double absent)
{
    const double *given = take(in, count, (size_t)are_given);
    double *bounds = allocate(in, count, sizeof *bounds);
    for (size_t i = 0; bounds && i < count; i++)
        bounds[i] = are_given && is_finite(given[i]) ? given[i] : absent;
    return bounds;
}

/* Makes room in `powers` for up to this many columns. */
static void reserve_powers(Reader *in, Powers *powers, size_t most)
{
    powers->columns = allocate(in, most, sizeof(size_t));
    powers->exponents = allocate(in, most, sizeof(double));
    powers->knees = allocate(in, most, sizeof(double));
    powers->caps = allocate(in, most, sizeof(double));
    powers->is_halved = allocate(in, most, MOST_HALVINGS * sizeof(double));
}

static void add_power(Powers *powers, size_t column, SoftPower power)
{
    powers->columns[powers->count] = column;
    powers->exponents[powers->count] = power.exponent;
    powers->knees[powers->count] = power.knee;
    powers->caps[powers->count++] = exp(LARGEST_ANGLE * power.exponent);
}

/* Fills in the halvings, once every column has been added. */
static void finish_powers(Powers *powers)
{
    for (size_t i = 0; i < powers->count; i++) {
        size_t halvings = 0;
        double exponent = 1;
        for (; halvings < MOST_HALVINGS && exponent > powers->exponents[i]; exponent /= 2)
            powers->is_halved[halvings++ * powers->count + i] = 1;
        powers->is_general |= exponent != powers->exponents[i];
        powers->most_halvings = halvings > powers->most_halvings ? halvings : powers->most_halvings;
    }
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
