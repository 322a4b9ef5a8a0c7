/* ---- Column networks. Their arrays have a row of features for each level. ----
 *
 * In each block, every feature has a running average s that travels along the levels from zero. The
 * gates give a z and a value v at each level, which s leaves as s + g·(v − s), where the gate g is
 * (1 + z/√(z² + 2))/2. The mixing layer takes the features plus the averages that arrive.
 *
 * For a gradient, the forward pass records a tape: the slopes of the first activations, and then
 * for each block what `advance` leaves in its gates, and the slopes of its activations. */

static size_t tape_size(const ColumnNetwork *net)
{
    return (1 + 3 * net->n_blocks) * net->n_levels * net->width;
}

/* Carries n averages across a level. It overwrites z with the derivative of the new average with
 * respect to z, and v with the gate. */
static void advance(size_t n, Real *restrict average, const Real *restrict hidden,
                    Real *restrict z, Real *restrict v, Real *restrict mixed)
{
    for (size_t i = 0; i < n; i++) {
        Real root = 1 / real_sqrt(z[i] * z[i] + 2), gate = HALF + HALF * z[i] * root;
        Real change = v[i] - average[i];
        mixed[i] = hidden[i] + average[i];
        average[i] += gate * change;
        z[i] = change * root * root * root;
        v[i] = gate;
    }
}

/* Sets `mixed` to `hidden` plus the averages that arrive. A row of `gates` is every z, then v. */
static void scan(const ColumnNetwork *net, const Real *hidden, Real *gates, Real *mixed)
{
    size_t width = net->width, rising = net->n_rising;
    Real average[width];
    memset(average, 0, width * sizeof(Real));
    for (size_t step = 0; step < net->n_levels; step++) {
        size_t up = step * width, down = (net->n_levels - 1 - step) * width;
        Real *z = gates + 2 * up;
        advance(rising, average, hidden + up, z, z + width, mixed + up);
        z = gates + 2 * down + rising;
        advance(width - rising, average + rising, hidden + down + rising, z, z + width,
                mixed + down + rising);
    }
}

/* Backpropagates through the averages of `scan`, given what it left in `gates`. */
static void unscan(const ColumnNetwork *net, const Real *gates, const Real *by_mixed,
                   Real *by_gates)
{
    size_t width = net->width;
    Real by_average[width];
    memset(by_average, 0, width * sizeof(Real));
    for (size_t step = 0; step < net->n_levels; step++)
        for (size_t i = 0; i < width; i++) {
            size_t level = i < net->n_rising ? net->n_levels - 1 - step : step;
            size_t z = 2 * level * width + i, v = z + width;
            by_gates[z] = by_average[i] * gates[z];
            by_gates[v] = by_average[i] * gates[v];
            by_average[i] += by_mixed[level * width + i] - by_gates[v];
        }
}

/* Sets `outputs` to the network's outputs at z, and fills `tape` if that is given. */
static void run_column_network(const ColumnNetwork *net, const double *z, Real *outputs,
                               Real *tape)
{
    size_t levels = net->n_levels, width = net->width, size = levels * width;
    Real channels[levels * net->n_channels], hidden[size], mixed[size], sums[2 * size];
    for (size_t i = 0; i < levels * net->n_channels; i++)
        channels[i] = (Real)((z[net->cells[i]] - net->origin[net->cells[i]]) * net->gains[i]);
    multiply(levels, channels, net->n_channels, net->first, width, sums);
    add_reals(sums, 1, net->first + (net->n_channels + 1) * width, size);
    memset(hidden, 0, size * sizeof(Real));
    add_activations(size, sums, hidden, tape);
    for (size_t b = 0; b < net->n_blocks; b++) {
        Real *gates = tape ? tape + (1 + 3 * b) * size : sums;
        multiply(levels, hidden, width, net->blocks[b].gates, 2 * width, gates);
        scan(net, hidden, gates, mixed);
        multiply(levels, mixed, width, net->blocks[b].mixing, width, sums);
        add_activations(size, sums, hidden, tape ? gates + 2 * size : NULL);
    }
    memset(outputs, 0, net->n_outputs * sizeof(Real));
    for (size_t i = 0; i < net->n_reads; i++) {
        const Real *head = net->head + i * (width + 1);
        const Real *features = hidden + net->read_levels[i] * width;
        outputs[net->read_outputs[i]] += dot_of_reals(head, features, width) + head[width];
    }
}

/* Adds the gradient of (weights · the outputs) to by_z, by backpropagation. */
static void add_column_gradient(const ColumnNetwork *net, const Real *tape, const double *weights,
                                double *by_z)
{
    size_t levels = net->n_levels, width = net->width, size = levels * width;
    Real by_hidden[size], by_below[size], by_sums[2 * size];
    memset(by_hidden, 0, size * sizeof(Real));
    for (size_t i = 0; i < net->n_reads; i++)
        add_reals(by_hidden + net->read_levels[i] * width, (Real)weights[net->read_outputs[i]],
                  net->head + i * (width + 1), width);
    for (size_t b = net->n_blocks; b-- > 0;) {
        const Real *gates = tape + (1 + 3 * b) * size, *slopes = gates + 2 * size;
        for (size_t i = 0; i < size; i++)
            by_sums[i] = by_hidden[i] * slopes[i];
        multiply(levels, by_sums, width, net->blocks[b].mixing_back, width, by_below);
        add_reals(by_hidden, 1, by_below, size);
        unscan(net, gates, by_below, by_sums);
        multiply(levels, by_sums, 2 * width, net->blocks[b].gates_back, width, by_below);
        add_reals(by_hidden, 1, by_below, size);
    }
    for (size_t i = 0; i < size; i++)
        by_sums[i] = by_hidden[i] * tape[i];
    for (size_t level = 0, at = 0; level < levels; level++)
        for (size_t channel = 0; channel < net->n_channels; channel++, at++)
            by_z[net->cells[at]] += net->gains[at]
                * dot_of_reals(net->first + channel * width, by_sums + level * width, width);
}
