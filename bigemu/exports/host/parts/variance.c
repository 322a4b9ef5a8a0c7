/* ---- The training region, and the calibrated variance. ---- */

/* Returns zero within the training region, rising to one far from it. */
static double remoteness(const Region *region, size_t w, const double *x, const double *z,
                         const double *squared)
{
    double nearest = DBL_MAX, terms[region->equations.n_terms + 1];
    for (size_t i = 0; i < region->cells.count; i++)
        nearest = smaller(squared[i] / region->radii[i], nearest);
    double beyond = sqrt(nearest) - 1.5;
    for (size_t d = 0; d < w; d++)
        beyond =
            larger(beyond, (fabs(z[d] - region->middle[d]) - region->half[d]) / region->ramp[d]);
    if (beyond >= 1) /* so far out, the terms of the constraints might overflow */
        return 1;
    polynomial_terms(&region->equations, x, terms);
    for (size_t i = 0, n = region->equations.n_terms; i < region->n_constraints; i++)
        beyond = larger(beyond,
                        2 * (fabs(dot(region->coefficients + i * n, terms, n)) - region->reach[i]));
    return clipped(beyond, 0, 1);
}

/* Returns whether a usable row lies outside a member's training region. */
static int lies_outside(const Member *member, const double *x, const double *z)
{
    double lengths[member->w + 1], squared[member->region.cells.count + 1];
    measure(&member->region.cells, member->w, z, lengths, squared);
    return !is_finite(squared[0]) || remoteness(&member->region, member->w, x, z, squared) > 0;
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
 * predictive variance of a new simulator run, noise included unless the member is a cheaper one. */
static void calibrated_variance(const Member *member, const double *x, const double *z,
                                const double *functions, const double *terms, double *variance)
{
    const ErrorModel *errors = member->error_model;
    size_t c = member->c, n = member->region.cells.count, width = errors->scale.width;
    double lengths[member->w + 1], broad[n + 1], sharp[n + 1], hidden[width + 1], least = DBL_MAX;
    measure(&member->region.cells, member->w, z, lengths, broad);
    if (!is_finite(broad[0])) { /* the input is so large that its distances overflow */
        fill(variance, c, not_a_number());
        return;
    }
    double outside = remoteness(&member->region, member->w, x, z, broad);
    for (size_t i = 0; i < n; i++)
        least = smaller(broad[i], least);
    for (size_t i = 0; i < n; i++) { /* weights for a broad and a sharp average of nearby cells */
        double closeness = (least + errors->softness) / (broad[i] + errors->softness);
        broad[i] = square(square(larger(closeness, 1e-9)));
        sharp[i] = square(square(broad[i]));
    }
    double broad_total = dot(broad, errors->weights, n) + 1e-300;
    double sharp_total = dot(sharp, errors->weights, n) + 1e-300;
    if (errors->scale.depth) {
        Real found[width];
        run_dense(&errors->scale, 1, functions, found, NULL);
        widen(hidden, found, width);
    }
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
        if (member->misfit) {
            double noise = terms[NOISE * c + j];
            variance[j] *= 1 - (1 - member->misfit[j]) * noise / (latent + noise + 1e-300);
        }
        variance[j] += square(outside) * larger(latent, 1);
    }
    for (const Sweep *sweep = member->sweeps; sweep < member->sweeps + member->n_sweeps; sweep++) {
        double along;
        size_t gap = locate(sweep, z[sweep->coordinate], &along);
        add_scaled(variance, square(4 * along * (1 - along)), sweep->gap_variance + gap * c, c);
    }
}
