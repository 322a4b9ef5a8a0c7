/* ---- Routing: the weight of each cluster (a patch or a zone) at a point. ----
 *
 * A cluster's gap is how far its squared distance exceeds the nearest cluster's. The gap is divided
 * by that of the eighth nearest (plus the router's floor) and by the router's reach. The cluster's
 * weight then falls smoothly to zero as the gap rises to one. */

typedef struct { /* the clusters' gaps at one point */
    const Router *router;
    double *gaps;       /* one for each anchor */
    size_t first, last; /* the nearest anchor and the eighth nearest */
    double unit, total; /* the eighth's gap before division, plus the floor; the sum of weights */
} Routing;

static double falloff(double gap) { return gap < 1 ? square(1 - gap) * (1 + 2 * gap) : 0; }

static Routing route(const Router *router, size_t w, const double *z, double *gaps)
{
    size_t count = router->anchors.count, nearest[8] = {0}, found = 0;
    double lengths[w + 1];
    measure(&router->anchors, w, z, lengths, gaps);
    for (size_t i = 0; i < count; i++) {
        if (found == 8 && !(gaps[i] < gaps[nearest[7]]))
            continue;
        size_t at = found < 8 ? found++ : 7;
        for (; at > 0 && gaps[i] < gaps[nearest[at - 1]]; at--)
            nearest[at] = nearest[at - 1];
        nearest[at] = i;
    }
    Routing routing = {router, gaps, nearest[0], nearest[found - 1], 0, 0};
    double least = gaps[routing.first];
    routing.unit = gaps[routing.last] - least + router->floor;
    for (size_t i = 0; i < count; i++)
        gaps[i] = (gaps[i] - least) * (1 / (router->reach * routing.unit));
    for (size_t i = 0; i < count; i++)
        routing.total += falloff(gaps[i]);
    return routing;
}

/* Sets by_z to the gradient of one cluster's normalised weight. */
static void weight_gradient(const Routing *routing, size_t index, size_t w, const double *z,
                            double *by_z)
{
    const Points *anchors = &routing->router->anchors;
    double by_length[w + 1], weight = falloff(routing->gaps[index]) / routing->total;
    fill(by_length, w, 0);
    fill(by_z, w, 0);
    for (size_t i = 0; i < anchors->count; i++) {
        double gap = routing->gaps[i], factor = 12 * gap * (gap - 1) * ((i == index) - weight);
        for (size_t d = 0; gap < 1 && d < w; d++) {
            const double *places = anchors->places + d * anchors->count;
            double first = places[routing->first], last = places[routing->last];
            by_length[d] +=
                factor * ((first - places[i]) / routing->router->reach - gap * (first - last));
        }
    }
    pull_back(&anchors->metric, w, z, by_length, 1 / (routing->unit * routing->total), by_z);
}
