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
    Real hidden[zone->width + 1], slopes[zone->depth * zone->width + 1];
    double own[zone->width + 1];
    run_dense(zone, 1, z, hidden, gradient ? slopes : NULL);
    widen(own, hidden, zone->width);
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
    Real tape[gradient ? tape_size(member->column_network) : 1], outputs[member->n_functions];
    run_column_network(member->column_network, z, outputs, gradient ? tape : NULL);
    widen(functions, outputs, member->n_functions);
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
    for (size_t i = 0; i < net->n_functions; i++)
        basis[r + i] = functions[i];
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

/* Adds a global network's means (n × c) at the n rows of z, given their learned `functions`. */
static void add_network_to_tile(const Member *member, const Network *net, size_t n, const double *z,
                                const Real *functions, double *means)
{
    size_t w = member->w, r = net->centers.count, k = net->n_columns;
    size_t before_terms = r + net->n_functions, n_terms = net->polynomial.n_terms;
    Real learned[n * net->head_width + 1];
    double lengths[w + 1], squared[r + 1], kernels[r + 1], terms[n_terms + 1], own[k + 1];
    multiply(n, functions, net->n_functions, net->head, net->head_width, learned);
    for (size_t row = 0; row < n; row++, z += w, means += member->c) {
        measure(&net->centers, w, z, lengths, squared);
        kernel_values(net->kernel, r, squared, kernels);
        polynomial_terms(&net->polynomial, z, terms);
        widen(own, learned + row * net->head_width, k);
        if (net->by_function) {
            add_rows(own, kernels, r, net->by_function, k);
            add_rows(own, terms, n_terms, net->by_function + before_terms * k, k);
        }
        for (size_t j = 0; !net->by_function && j < k; j++) {
            const double *weights = net->weights + j * net->size;
            own[j] += dot(weights, kernels, r) + dot(weights + before_terms, terms, n_terms);
        }
        for (size_t j = 0; j < k; j++)
            means[net->columns[j]] += own[j];
    }
}

static void add_patches(const Member *member, const double *z, Sums sums)
{
    if (!member->n_patches)
        return;
    double gaps[member->n_patches], by_weight[member->w + 1];
    Routing routing = route(&member->patch_router, member->w, z, gaps);
    for (size_t i = 0; i < member->n_patches; i++) {
        if (!(gaps[i] < 1))
            continue;
        if (sums.gradient)
            weight_gradient(&routing, i, member->w, z, by_weight);
        const double *known = sums.gradient ? by_weight : NULL;
        double weight = falloff(gaps[i]) / routing.total;
        add_network(member, &member->patches[i], z, NULL, weight, known, sums);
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
    add_patches(member, z, sums);
}
