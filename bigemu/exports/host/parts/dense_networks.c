/* ---- Neural networks. Layers are residual: each adds its activations to those below. ---- */

#define HALF ((Real)0.5)
#define LARGE_WIDTH 128 /* beyond this, a network's weights in double overflow a core's cache */

/* Adds the activations of n sums to `hidden`. `slopes`, if given, gets their derivatives. */
static void add_activations(size_t n, const Real *restrict sums, Real *restrict hidden,
                            Real *restrict slopes)
{
    for (size_t i = 0; i < n; i++)
        hidden[i] += sums[i] * (HALF + HALF * sums[i] / real_sqrt(sums[i] * sums[i] + 2));
    for (size_t i = 0; slopes && i < n; i++) {
        Real root = 1 / real_sqrt(sums[i] * sums[i] + 2);
        slopes[i] = HALF + sums[i] * root * (HALF + root * root);
    }
}

/* Sets `hidden` (n × width) to the last layer's values. If n is 1 and `slopes` is given, it gets
 * the derivative of every activation (depth × width), for add_dense_gradient. */
static void run_dense(const Dense *dense, size_t n, const double *in, Real *hidden,
                      Real *slopes)
{
    size_t below = dense->n_inputs, width = dense->width;
    Real scaled[n * below + 1], room[n * width + 2 * CACHE_LINE], *sums = aligned(room);
    const Real *layer = dense->layers;
    for (size_t row = 0; row < n; row++)
        for (size_t i = 0; i < below; i++)
            scaled[row * below + i] =
                (Real)((in[row * below + i] - dense->origin[i]) * dense->scale[i]);
    memset(hidden, 0, n * width * sizeof(Real));
    for (size_t depth = 0; depth < dense->depth; depth++) {
        const Real *from = depth ? hidden : scaled;
        if (n == 1 && dense->singles && width > LARGE_WIDTH)
            multiply_row_by_singles(from, below, dense->singles + (layer - dense->layers), width,
                                    sums);
        else
            multiply(n, from, below, layer, width, sums);
        add_activations(n * width, sums, hidden, slopes ? slopes + depth * width : NULL);
        layer += (below + 1) * width;
        below = width;
    }
}

/* Adds factor × the gradient of (weights · the last layer) to by_z, by backpropagation. */
static void add_dense_gradient(const Dense *dense, const Real *slopes, const double *weights,
                               double factor, double *by_z)
{
    size_t width = dense->width;
    Real by_hidden[width + 1], by_sums[width + 1];
    for (size_t i = 0; i < width; i++)
        by_hidden[i] = (Real)weights[i];
    for (size_t depth = dense->depth; depth-- > 0;) {
        size_t rows_before = depth ? dense->n_inputs + 1 + (depth - 1) * (width + 1) : 0;
        const Real *layer = dense->layers + rows_before * width;
        for (size_t i = 0; i < width; i++)
            by_sums[i] = by_hidden[i] * slopes[depth * width + i];
        for (size_t i = 0; depth && i < width; i++)
            by_hidden[i] += dot_of_reals(layer + i * width, by_sums, width);
        for (size_t i = 0; !depth && i < dense->n_inputs; i++)
            by_z[i] += factor * dense->scale[i] * dot_of_reals(layer + i * width, by_sums, width);
    }
}
