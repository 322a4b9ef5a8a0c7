/* ---- Linear laws. A correction moves each output in proportion to its squared leeway, which is
 * the size of its likely error. ---- */

#define MOST_ROUNDS 8       /* of correcting, and holding the outputs that pass a limit */
#define LEAST_FREEDOM 1e-24 /* the squared share of a law that the free outputs must serve */

/* Sets `directions` (laws × m) to the changes that mend each law by one, and leave the earlier laws
 * as they are. They come from modified Gram-Schmidt. */
static void law_directions(const Laws *laws, size_t m, const double *restrict leeway,
                           double *restrict directions)
{
    double least[MOST_LAWS];
    for (size_t law = 0; law < laws->count; law++) {
        double *own = directions + law * m;
        for (size_t i = 0; i < m; i++)
            own[i] = laws->of_outputs[law * m + i] * leeway[i];
        least[law] = LEAST_FREEDOM * dot(own, own, m);
    }
    for (size_t law = 0; law < laws->count; law++) {
        double *own = directions + law * m, size = dot(own, own, m);
        double factor = size > least[law] ? 1 / size : 0;
        for (double *later = own + m; later < directions + laws->count * m; later += m)
            add_scaled(later, -dot(later, own, m) * factor, own, m);
        for (size_t i = 0; i < m; i++)
            own[i] *= factor * leeway[i];
    }
}

/* Corrects y, given each law's terms that are not in the outputs, `stride` apart. */
static void correct(const Laws *laws, size_t m, const double *directions, const double *given,
                    size_t stride, double *y)
{
    for (size_t law = 0; law < laws->count; law++) {
        double residual = dot(laws->of_outputs + law * m, y, m) + given[law * stride];
        add_scaled(y, -residual, directions + law * m, m);
    }
}

/* Makes y keep the laws within its limits. An output that a limit holds gets a leeway of zero. */
static void keep_laws(const Member *member, const double *x, const double *low, const double *high,
                      double *restrict leeway, double *restrict y)
{
    const Laws *laws = &member->laws;
    size_t m = member->n_live, n_past = 1;
    double given[MOST_LAWS], directions[laws->count * m];
    for (size_t law = 0; law < laws->count; law++)
        given[law] = dot(laws->of_inputs + law * member->p, x, member->p) + laws->constants[law];
    for (size_t round = 0; n_past && round < MOST_ROUNDS; round++) {
        law_directions(laws, m, leeway, directions);
        correct(laws, m, directions, given, 1, y);
        n_past = 0;
        for (size_t i = 0; i < m; i++) {
            double within = clipped(y[i], low[i], high[i]), own = leeway[i];
            n_past += within != y[i];
            leeway[i] = within != y[i] ? 0 : own;
            y[i] = within;
        }
    }
}
