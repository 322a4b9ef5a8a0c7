/* ---- From standardised outputs to the user's.
 *
 * An output's map acts on its level. That is the output itself, or the next value of a state that
 * it advances. What is modelled of a state is the change in its coordinate. ---- */

#define RATE_MARGIN 8.881784197001252e-16 /* 2^−50, so that x + dt · y cannot round past a bound */

/* Returns the member's i-th output as it is modelled, on the scale of its map. */
static double decode(const Member *member, size_t i, const double *modelled)
{
    const double *row = member->components ? member->components + i * member->c : NULL;
    double standardised = row ? dot(row, modelled, member->c) : modelled[i];
    double own = member->shift[i] + member->scale[i] * standardised;
    if (!member->cheap)
        return own;
    double cheap = decode(member->cheap, member->cheap_outputs[i], modelled + member->c);
    return own + member->cheap_factors[i] * cheap;
}

static double decode_variance(const Member *member, size_t i, const double *variance)
{
    double total = member->components ? member->truncation[i] : variance[i];
    for (size_t j = 0; member->components && j < member->c; j++)
        total += square(member->components[i * member->c + j]) * variance[j];
    total *= square(member->scale[i]);
    if (!member->cheap)
        return total;
    double cheap = decode_variance(member->cheap, member->cheap_outputs[i], variance + member->c);
    return total + square(member->cheap_factors[i]) * cheap;
}

/* Limits an exponent. A NaN, which a huge input can cause, must not turn into that limit. */
static double bounded(double a) { return is_nan(a) ? a : smaller(a, LARGEST_EXPONENT); }

/* Returns the level of the member's i-th output, given its value t on its map's scale. */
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

typedef struct { /* m consecutive outputs of a member at one point, from the output `first` on */
    size_t first, m;
    double *mapped, *levels, *slopes; /* a slope is that of the output by its mapped level */
    double *low, *high;               /* the limits in this row */
    double *unlawful, *y, *leeway;    /* the outputs before and after the laws are kept */
} Decoded;

#define DECODED_ARRAYS 8

/* Returns the piece of a member's outputs that starts at `first`, with its arrays in `room`. */
static Decoded piece_at(const Member *member, size_t first, double *room)
{
    size_t m = member->n_live - first < PIECE ? member->n_live - first : PIECE;
    Decoded piece = {first,        m,            room,         room + m,     room + 2 * m,
                     room + 3 * m, room + 4 * m, room + 5 * m, room + 6 * m, room + 7 * m};
    return piece;
}

static size_t room_for_piece(const Member *member)
{
    return DECODED_ARRAYS * (member->n_live < PIECE ? member->n_live : PIECE) + 1;
}

static void undo_maps(const Member *member, const Decoded *out)
{
    memcpy(out->levels, out->mapped, out->m * sizeof(double));
    fill(out->slopes, out->m, 1);
    int is_together = out->m == member->n_live && !member->has_logs;
    if (is_together)
        from_powers(&member->all_powers, out->levels, out->slopes);
    for (size_t i = 0; !is_together && i < out->m; i++) {
        out->levels[i] = unmapped(member, out->first + i, out->mapped[i]);
        out->slopes[i] = unmapped_slope(member, out->first + i, out->mapped[i], out->levels[i]);
    }
}

/* Turns the levels of a state into rates if there is a dt, and narrows the limits to its bounds. */
static void apply_state(const State *state, const double *x, const Decoded *out)
{
    double dt = state->dt, per_step = dt ? 1 / dt : 1;
    for (size_t s = 0; s < state->count; s++) {
        size_t i = state->outputs[s];
        double now = dt ? x[state->inputs[s]] : 0, margin = dt ? RATE_MARGIN : 0;
        double low = (state->low[s] - now) * per_step, high = (state->high[s] - now) * per_step;
        low = clipped(low * (1 + copysign(margin, low)), out->low[i], out->high[i]);
        out->high[i] = clipped(high * (1 - copysign(margin, high)), out->low[i], out->high[i]);
        out->low[i] = low;
        out->unlawful[i] = (out->levels[i] - now) * per_step;
        out->slopes[i] *= per_step;
    }
}

/* Fills in a piece of the outputs. Returns 0 if they are not finite, as a huge input can cause. */
static int decode_piece(const Member *member, const double *x, const double *z,
                        const double *modelled, const Decoded *out)
{
    size_t m = out->m, bytes = m * sizeof(double);
    for (size_t i = 0; i < m; i++)
        out->mapped[i] = decode(member, out->first + i, modelled);
    for (size_t s = 0; s < member->state.count; s++)
        out->mapped[member->state.outputs[s]] += z[member->state.coordinates[s]];
    if (!are_finite(out->mapped, m))
        return 0;
    undo_maps(member, out);
    memcpy(out->unlawful, out->levels, bytes);
    memcpy(out->low, member->low + out->first, bytes);
    memcpy(out->high, member->high + out->first, bytes);
    apply_state(&member->state, x, out);
    for (size_t i = 0; i < m; i++)
        out->y[i] = out->unlawful[i] = clipped(out->unlawful[i], out->low[i], out->high[i]);
    if (member->laws.count) {
        for (size_t i = 0; i < m; i++)
            out->leeway[i] = member->laws.typical_errors[i] * out->slopes[i];
        keep_laws(member, x, out->low, out->high, out->leeway, out->y);
    }
    return 1;
}

/* Writes a member's means, and its stds given their `variance`. Returns whether they are finite. */
static int write_row(const Member *member, const double *x, const double *z, const double *modelled,
                     const double *variance, double *mean, double *std)
{
    double room[room_for_piece(member)];
    for (size_t first = 0; first < member->n_live; first += PIECE) {
        Decoded out = piece_at(member, first, room);
        if (!decode_piece(member, x, z, modelled, &out))
            return 0;
        for (size_t i = 0; i < out.m; i++)
            mean[member->live[first + i]] = out.y[i];
        for (size_t i = 0; std && i < out.m; i++) {
            double spread = decode_variance(member, first + i, variance);
            std[member->live[first + i]] =
                unmapped_std(member, first + i, out.mapped[i], spread, out.levels[i]);
        }
    }
    for (size_t s = 0; std && member->state.dt && s < member->state.count; s++)
        std[member->live[member->state.outputs[s]]] /= member->state.dt;
    return 1;
}
