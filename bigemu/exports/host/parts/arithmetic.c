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

/* Returns whether all n values are finite. Adding one to an exponent of all ones carries it out. */
static int are_finite(const double *values, size_t n)
{
    uint64_t carried = 0, exponent = hidden_from_compiler(INFINITE_BITS);
    for (size_t i = 0; i < n; i++) {
        uint64_t bits;
        memcpy(&bits, values + i, 8);
        carried |= (bits & exponent) + (UINT64_C(1) << 52);
    }
    return !(carried >> 63);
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

/* Adds factors · rows to `total`, where `rows` is count × n. */
static void add_rows(double *restrict total, const double *restrict factors, size_t count,
                     const double *restrict rows, size_t n)
{
    size_t i = 0;
    for (; i + 4 <= count; i += 4, rows += 4 * n)
        for (size_t j = 0; j < n; j++)
            total[j] += factors[i] * rows[j] + factors[i + 1] * rows[n + j]
                + factors[i + 2] * rows[2 * n + j] + factors[i + 3] * rows[3 * n + j];
    for (; i < count; i++, rows += n)
        add_scaled(total, factors[i], rows, n);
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
    given &= INT64_MAX; /* a NaN may have its sign bit set, and must be limited too */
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

static void add_reals(Real *restrict total, Real factor, const Real *restrict a, size_t n)
{
    for (size_t i = 0; i < n; i++)
        total[i] += factor * a[i];
}

static Real dot_of_reals(const Real *a, const Real *b, size_t n)
{
    Vector sums = {0};
    Real total = 0, lanes[LANES];
    size_t i = 0;
    for (; i + LANES <= n; i += LANES)
        sums += *(const Vector *)(a + i) * *(const Vector *)(b + i);
    memcpy(lanes, &sums, sizeof sums);
    for (size_t j = 0; j < LANES; j++)
        total += lanes[j];
    for (; i < n; i++)
        total += a[i] * b[i];
    return total;
}

/* Returns the first address in `room` that starts a cache line. */
static Real *aligned(Real *room)
{
    return room + (CACHE_LINE - (uintptr_t)room % CACHE_LINE) % CACHE_LINE / sizeof(Real);
}

static void widen(double *restrict wide, const Real *restrict values, size_t n)
{
    for (size_t i = 0; i < n; i++)
        wide[i] = values[i];
}

/* Computes a block of `multiply`: six rows and two vectors of columns, which just fit in a
 * processor's registers. */
static void multiply_block(const Real *restrict in, size_t below, const Real *restrict layer,
                           size_t width, Real *restrict out)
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

static void multiply_row(const Real *restrict in, size_t below, const Real *restrict layer,
                         size_t width, Real *restrict out)
{
    size_t i = 0;
    memcpy(out, layer + below * width, width * sizeof *out);
    for (; i + 4 <= below; i += 4, layer += 4 * width)
        for (size_t j = 0; j < width; j++)
            out[j] += in[i] * layer[j] + in[i + 1] * layer[width + j]
                + in[i + 2] * layer[2 * width + j] + in[i + 3] * layer[3 * width + j];
    for (; i < below; i++, layer += width)
        add_reals(out, in[i], layer, width);
}

/* The same, for weights in single precision. Reading them is what limits a wide network's speed. */
static void multiply_row_by_singles(const Real *restrict in, size_t below,
                                    const float *restrict layer, size_t width, Real *restrict out)
{
    size_t i = 0;
    for (size_t j = 0; j < width; j++)
        out[j] = layer[below * width + j];
    for (; i + 4 <= below; i += 4, layer += 4 * width)
        for (size_t j = 0; j < width; j++)
            out[j] += in[i] * layer[j] + in[i + 1] * layer[width + j]
                + in[i + 2] * layer[2 * width + j] + in[i + 3] * layer[3 * width + j];
    for (; i < below; i++, layer += width)
        for (size_t j = 0; j < width; j++)
            out[j] += in[i] * layer[j];
}

/* Sets out (n × width) to in (n × below) · layer, plus the bias in the layer's last row. A block
 * that would cross an edge is moved back, and computes some values again. */
static void multiply(size_t n, const Real *in, size_t below, const Real *layer, size_t width,
                     Real *out)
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
