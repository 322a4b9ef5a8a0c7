/* ---- The gradient of the mean. ---- */

/* Sets by_x (p) to the gradient of the member's i-th output as it is modelled, given that of the
 * standardised outputs by the coordinates (c × w), and the coordinates' `slopes`. */
static void modelled_gradient(const bigemu_model *model, const Member *member, size_t i,
                              const double *by_z, const double *slopes, double *by_x)
{
    size_t c = member->c, w = member->w;
    double own[w + 1];
    fill(own, w, 0);
    for (size_t j = 0; member->components && j < c; j++)
        add_scaled(own, member->components[i * c + j], by_z + j * w, w);
    const double *chosen = member->components ? own : by_z + i * w;
    for (size_t input = 0, at = 0; input < model->p; at += model->inputs[input++].width)
        by_x[input] = member->scale[i] * dot(chosen + at, slopes + at, model->inputs[input].width);
    if (member->cheap) {
        modelled_gradient(model, member->cheap, member->cheap_outputs[i], by_z + c * w, slopes, own);
        add_scaled(by_x, member->cheap_factors[i], own, model->p);
    }
}

/* Returns the derivative of the logarithm of an output's slope, by its mapped level t. */
static double bend(const Member *member, size_t i, double t, double level)
{
    if (member->maps[i] != POWER)
        return member->maps[i] == LOG;
    SoftPower power = member->powers[i];
    double root = hypot(1, power.exponent * t);
    return (level / hypot(level, power.knee) - square(power.exponent) * t / root) / root;
}

/* Turns the gradients of a piece's mapped levels into those of its outputs before the laws. */
static void chain_to_outputs(const Member *member, const Decoded *out, double *gradient)
{
    size_t p = member->p;
    int follows_state[out->m];
    for (size_t i = 0; i < out->m; i++) {
        size_t own = out->first + i;
        int was_held = out->unlawful[i] == out->low[i] || out->unlawful[i] == out->high[i];
        int is_held = member->laws.count && member->laws.typical_errors[i] > 0 && !out->leeway[i];
        double limit = is_held ? out->y[i] : out->unlawful[i];
        double *by_x = gradient + member->live[own] * p;
        /* A correction is in proportion to the squared leeway, which moves with the level too. */
        double factor = 2 * (out->y[i] - out->unlawful[i]);
        factor *= bend(member, own, out->mapped[i], out->levels[i]);
        factor += was_held ? 0 : out->slopes[i];
        for (size_t input = 0; input < p; input++)
            by_x[input] *= is_held ? 0 : factor;
        follows_state[i] =
            !((was_held || is_held) && (limit == member->low[own] || limit == member->high[own]));
    }
    for (size_t s = 0; member->state.dt && s < member->state.count; s++) {
        size_t i = member->state.outputs[s], input = member->state.inputs[s];
        gradient[member->live[i] * p + input] -= follows_state[i] / member->state.dt;
    }
}

static void keep_laws_in_gradient(const Member *member, const Decoded *out, double *gradient)
{
    const Laws *laws = &member->laws;
    size_t m = out->m, p = member->p;
    double directions[laws->count * m], own[m];
    law_directions(laws, m, out->leeway, directions);
    for (size_t input = 0; input < p; input++) {
        for (size_t i = 0; i < m; i++)
            own[i] = gradient[member->live[i] * p + input];
        correct(laws, m, directions, laws->of_inputs + input, p, own);
        for (size_t i = 0; i < m; i++)
            gradient[member->live[i] * p + input] = own[i];
    }
}

/* Writes a member's part of the gradient (k × p), and returns whether its mean is finite. */
static int gradient_row(const bigemu_model *model, const Member *member, const double *x,
                        const double *z, const double *slopes, double *gradient)
{
    size_t c = member->all_c, p = model->p;
    const State *state = &member->state;
    double modelled[c + 1], by_z[c * member->w + 1], room[room_for_piece(member)];
    for (const Member *own = member; own; own = own->cheap) {
        size_t at = c - own->all_c;
        evaluate(own, z, NULL, (Sums){modelled + at, NULL, by_z + at * member->w});
    }
    for (size_t first = 0; first < member->n_live; first += PIECE) {
        Decoded out = piece_at(member, first, room);
        if (!decode_piece(member, x, z, modelled, &out))
            return 0;
        for (size_t i = first; i < first + out.m; i++)
            modelled_gradient(model, member, i, by_z, slopes, gradient + member->live[i] * p);
        for (size_t s = 0; s < state->count; s++)
            gradient[member->live[state->outputs[s]] * p + state->inputs[s]] +=
                slopes[state->coordinates[s]];
        chain_to_outputs(member, &out, gradient);
        if (member->laws.count)
            keep_laws_in_gradient(member, &out, gradient);
    }
    return 1;
}
