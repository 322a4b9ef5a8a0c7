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
    int is_usable = are_finite(x, model->p);
    fill(z, model->w, 0);
    if (slopes)
        fill(slopes, model->w, 0);
    for (size_t i = 0, at = 0; i < model->p; at += model->inputs[i++].width) {
        const Variable *input = &model->inputs[i];
        double *own = slopes ? slopes + at : unused;
        if ((!is_usable && !is_finite(x[i])) || (input->scale == LOG && x[i] <= 0)) {
            is_usable = 0;
        } else if (input->scale == PLAIN || input->scale == POWER) {
            z[at] = x[i], own[0] = 1;
        } else if (input->scale == LOG) {
            z[at] = log(x[i]), own[0] = 1 / x[i];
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
    to_powers(&model->input_powers, z);
    for (size_t i = 0, at = 0; slopes && i < model->p; at += model->inputs[i++].width)
        if (model->inputs[i].scale == POWER)
            slopes[at] = power_slope(model->inputs[i].power, x[i], z[at]);
    return is_usable && are_finite(z, model->w);
}

/* Sets `lengths` (w) to z in the points' metric, and `squared` to its squared distance to each. */
static void measure(const Points *points, size_t w, const double *z, double *restrict lengths,
                    double *restrict squared)
{
    const Metric *metric = &points->metric;
    double centred[w + 1];
    for (size_t d = 0; d < w; d++)
        centred[d] = z[d] - metric->origin[d];
    for (size_t d = 0; metric->warp && d < w; d++) {
        double warped = smaller(metric->warp[d] * centred[d], 30);
        centred[d] *= warped != 0 ? expm1(warped) / warped : 1;
    }
    for (size_t d = 0; d < w; d++)
        lengths[d] = metric->is_full ? dot(metric->matrix + d * w, centred, w)
                                     : metric->matrix[d] * centred[d];
    fill(squared, points->count, 0);
    size_t count = points->count, d = 0;
    const double *restrict places = points->places;
    for (; d + 4 <= w; d += 4, places += 4 * count)
        for (size_t i = 0; i < count; i++)
            squared[i] += square(lengths[d] - places[i])
                + square(lengths[d + 1] - places[count + i])
                + square(lengths[d + 2] - places[2 * count + i])
                + square(lengths[d + 3] - places[3 * count + i]);
    for (; d < w; d++, places += count)
        for (size_t i = 0; i < count; i++)
            squared[i] += square(lengths[d] - places[i]);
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
