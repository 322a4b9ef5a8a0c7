/* ---- Reading the parts of a model, in the order of docs/export-format.md. ---- */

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
    points->places = read_doubles(in, w, points->count, in->version >= 3 && read_flag(in));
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
    const uint64_t *flag = in->at;
    dense->layers = read_weights(in, rows, dense->width);
    if (!in->fault && in->version >= 2 && *flag && sizeof(Real) > sizeof(float))
        dense->singles = (const float *)(flag + 1);
    in->widest = fmax(in->widest, (double)dense->width);
}

/* Returns the transpose of a layer's weights (below × width), with a last row of zeros. */
static const Real *transposed(Reader *in, const Real *layer, size_t below, size_t width)
{
    Real *found = allocate(in, (width + 1) * below, sizeof *found);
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

/* Lays out the weights of a network with learned functions for the products of a batch. */
static void prepare_for_batches(Reader *in, Network *net)
{
    size_t r = net->centers.count, k = net->n_columns;
    net->head_width = (k + 2 * LANES - 1) / (2 * LANES) * (2 * LANES);
    Real *head = allocate(in, net->n_functions + 1, net->head_width * sizeof *head);
    double *by_function = k > r ? allocate(in, net->size, k * sizeof *by_function) : NULL;
    for (size_t j = 0; !in->fault && j < k; j++) {
        const double *weights = net->weights + j * net->size;
        for (size_t i = 0; i < net->n_functions; i++)
            head[i * net->head_width + j] = (Real)weights[r + i];
        for (size_t i = 0; by_function && i < net->size; i++)
            by_function[i * k + j] = weights[i];
    }
    net->head = head;
    net->by_function = by_function;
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
    if (net->n_functions)
        prepare_for_batches(in, net);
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

static void read_region(Reader *in, Region *region)
{
    size_t w = in->model->w;
    read_points(in, &region->cells);
    region->radii = read_doubles(in, region->cells.count, 1, in->version >= 3 && read_flag(in));
    region->middle = take(in, w, 1);
    region->half = take(in, w, 1);
    region->ramp = take(in, w, 1);
    read_polynomial(in, &region->equations, in->model->p);
    region->n_constraints = read_count(in, 1);
    region->coefficients = take(in, region->n_constraints, region->equations.n_terms);
    region->reach = take(in, region->n_constraints, 1);
}

static void read_error_model(Reader *in, Member *member, ErrorModel *errors)
{
    if (in->version < 3)
        read_region(in, &member->region);
    errors->softness = read_real(in);
    errors->squares = take(in, member->c, member->region.cells.count);
    errors->weights = take(in, member->region.cells.count, 1);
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
    reserve_powers(in, &member->all_powers, member->n_live);
    for (size_t i = 0; !in->fault && i < member->n_live; i++) {
        require(in, member->maps[i] != PERIODIC && member->maps[i] != CATEGORICAL);
        member->has_logs |= member->maps[i] == LOG;
        if (member->maps[i] == POWER)
            add_power(&member->all_powers, i, member->powers[i] = read_power(in));
    }
    finish_powers(&member->all_powers);
    member->low = read_bounds(in, member->n_live, in->version >= 2 && read_flag(in), -NO_BOUND);
    member->high = read_bounds(in, member->n_live, in->version >= 3 && read_flag(in), NO_BOUND);
    member->shift = take(in, member->n_live, 1);
    member->scale = take(in, member->n_live, 1);
    member->truncation = has_variances(in) ? take(in, member->n_live, 1) : NULL;
    member->components = read_flag(in) ? take(in, member->n_live, member->c) : NULL;
    require(in, member->components || member->n_live == member->c);
}

static void read_physics(Reader *in, Member *member)
{
    State *state = &member->state;
    state->count = read_below(in, member->n_live + 1);
    state->outputs = read_indices(in, state->count, member->n_live);
    state->inputs = read_indices(in, state->count, member->p);
    state->coordinates = read_indices(in, state->count, member->w);
    state->dt = state->count ? read_real(in) : 0;
    state->low = read_bounds(in, state->count, 1, -NO_BOUND);
    state->high = read_bounds(in, state->count, 1, NO_BOUND);

    Laws *laws = &member->laws;
    laws->count = read_below(in, MOST_LAWS + 1);
    laws->of_outputs = take(in, laws->count, member->n_live);
    laws->of_inputs = take(in, laws->count, member->p);
    laws->constants = take(in, laws->count, 1);
    laws->typical_errors = take(in, laws->count > 0, member->n_live);
    require(in, member->n_live <= PIECE || !(state->count || laws->count));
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

static void read_member(Reader *in, Member *member, size_t fidelity);

/* Reads the cheaper member beneath one of this fidelity, which counts from 1 for the dearest. */
static void read_baseline(Reader *in, Member *member, size_t fidelity)
{
    require(in, fidelity < MOST_FIDELITIES && !member->state.count);
    Member *cheap = member->cheap = allocate(in, 1, sizeof(Member));
    if (!cheap)
        return;
    read_member(in, cheap, fidelity + 1);
    require(in, !cheap->state.count);
    cheap->misfit = in->model->has_std ? take(in, cheap->c, 1) : NULL;
    member->cheap_outputs = read_indices(in, member->n_live, cheap->n_live);
    member->cheap_factors = take(in, member->n_live, 1);
    member->all_c += cheap->all_c;
}

static void read_member(Reader *in, Member *member, size_t fidelity)
{
    member->w = in->model->w;
    member->p = in->model->p;
    read_coding(in, member);
    if (in->version >= 3)
        read_physics(in, member);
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

    if (in->version >= 3)
        read_region(in, &member->region);
    if (in->model->has_std && read_flag(in)) {
        member->error_model = allocate(in, 1, sizeof(ErrorModel));
        if (member->error_model)
            read_error_model(in, member, member->error_model);
    }
    member->all_c = member->c;
    if (in->version >= 4 && read_flag(in))
        read_baseline(in, member, fidelity);
    double w = (double)member->w, c = (double)member->all_c;
    double words = 8 * in->longest + 200 * in->widest + in->column_words + 100 * w + 16 * c
        + (member->interpolates || member->cheap ? 3 : 1) * c * w;
    if (in->version >= 3) /* an older file must load as it always did */
        words += 64 * fmin(c, BATCH_OUTPUTS) + 12 * fmin((double)member->n_live, PIECE)
            + (double)(member->laws.count * member->n_live);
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
    reserve_powers(in, &model->input_powers, model->p);
    for (size_t i = 0, at = 0; !in->fault && i < model->p; at += model->inputs[i++].width)
        if (model->inputs[i].scale == POWER)
            add_power(&model->input_powers, at, model->inputs[i].power);
    finish_powers(&model->input_powers);
    model->k = read_count(in, 4);
    model->outputs = allocate(in, model->k, sizeof(Variable));
    for (size_t i = 0; !in->fault && i < model->k; i++)
        read_variable(in, &model->outputs[i], 0);
    model->n_members = read_count(in, 8);
    require(in, model->p && model->k && model->n_members);
    model->members = allocate(in, model->n_members, sizeof(Member));
    for (size_t i = 0; !in->fault && i < model->n_members; i++)
        read_member(in, &model->members[i], 1);
    require(in, in->left == 0);
}
