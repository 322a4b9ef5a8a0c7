/* ---- Swept inputs. Along an interpolated one, the networks are evaluated only on its levels. The
 * mean is then interpolated by cubics, and the variances linearly. ---- */

typedef struct { /* the levels around a point, with their weights in a cubic and in a line */
    size_t coordinate, width;
    const double *nodes;
    double curves[4], slopes[4], lines[4];
} Stencil;

/* Returns the gap between levels that holds a value. `along` gets how far across it is, 0 to 1. */
static size_t locate(const Sweep *sweep, double value, double *along)
{
    size_t gap = 0;
    while (gap + 2 < sweep->n_levels && value >= sweep->levels[gap + 1])
        gap++;
    const double *ends = sweep->levels + gap;
    *along = clipped((value - ends[0]) / (ends[1] - ends[0]), 0, 1);
    return gap;
}

static Stencil stencil_at(const Sweep *sweep, double value)
{
    double along;
    size_t gap = locate(sweep, value, &along);
    const double *ends = sweep->levels + gap;
    double within = clipped(value, ends[0], ends[1]), t = within - ends[0];
    const double *nodes = sweep->nodes + gap * sweep->width;
    Stencil found = {sweep->coordinate, sweep->width, nodes, {0}, {0}, {0}};
    for (size_t i = 0; i < sweep->width; i++) {
        const double *a = sweep->cubics + 4 * (gap * sweep->width + i);
        found.slopes[i] = (3 * a[0] * t + 2 * a[1]) * t + a[2];
        found.curves[i] = ((a[0] * t + a[1]) * t + a[2]) * t + a[3];
        found.curves[i] += (value - within) * found.slopes[i]; /* extrapolate linearly */
        found.lines[i] = nodes[i] == ends[0] ? 1 - along : nodes[i] == ends[1] ? along : 0;
    }
    return found;
}

/* Adds the weighted prediction at one corner: the point at level picks[s] of each stencil s. */
static void add_corner(const Member *member, const Stencil *stencils, const size_t *picks,
                       const double *z, Sums sums)
{
    size_t n = (size_t)member->interpolates, w = member->w, c = member->c;
    double corner[w + 1], curve = 1, line = 1;
    memcpy(corner, z, w * sizeof *z);
    for (size_t s = 0; s < n; s++) {
        corner[stencils[s].coordinate] = stencils[s].nodes[picks[s]];
        curve *= stencils[s].curves[picks[s]];
        line *= stencils[s].lines[picks[s]];
    }
    if (fabs(curve) < 1e-14 && line < 1e-14 && !sums.gradient)
        return;
    double mean[c + 1], variances[N_TERMS * c + 1], gradient[(sums.gradient ? c * w : 0) + 1];
    Sums own = {mean, sums.variances && line > 0 ? variances : NULL,
                sums.gradient ? gradient : NULL};
    fill(mean, c, 0);
    fill(variances, N_TERMS * c, 0);
    fill(gradient, sums.gradient ? c * w : 0, 0);
    add_mixture(member, corner, NULL, own);
    add_scaled(sums.mean, curve, mean, c);
    if (own.variances)
        add_scaled(sums.variances, line, variances, N_TERMS * c);
    for (size_t s = 0; sums.gradient && s < n; s++) {
        double slope = 1;
        for (size_t other = 0; other < n; other++)
            slope *= (other == s ? stencils[other].slopes : stencils[other].curves)[picks[other]];
        for (size_t j = 0; j < c; j++) {
            gradient[j * w + stencils[s].coordinate] = 0;
            sums.gradient[j * w + stencils[s].coordinate] += slope * mean[j];
        }
    }
    if (sums.gradient)
        add_scaled(sums.gradient, curve, gradient, c * w);
}

/* Sets `sums` to a member's prediction at z, interpolating along any inputs that need it. */
static void evaluate(const Member *member, const double *z, const double *functions, Sums sums)
{
    fill(sums.mean, member->c, 0);
    fill(sums.variances, sums.variances ? N_TERMS * member->c : 0, 0);
    fill(sums.gradient, sums.gradient ? member->c * member->w : 0, 0);
    if (!member->interpolates) {
        add_mixture(member, z, functions, sums);
        return;
    }
    Stencil stencils[MOST_INTERPOLATED];
    size_t picks[MOST_INTERPOLATED] = {0}, n = 0, s;
    for (const Sweep *sweep = member->sweeps; sweep < member->sweeps + member->n_sweeps; sweep++)
        if (sweep->width)
            stencils[n++] = stencil_at(sweep, z[sweep->coordinate]);
    do { /* counts through every choice of levels */
        add_corner(member, stencils, picks, z, sums);
        for (s = 0; s < n && ++picks[s] == stencils[s].width; s++)
            picks[s] = 0;
    } while (s < n);
}
