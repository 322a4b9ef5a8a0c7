/* ---- Predictions for a tile of rows. ---- */

typedef struct { /* up to TILE rows, and where their results go */
    size_t n, k;
    const double *x, *z;
    int *is_usable; /* cleared for a row that gives NaN */
    double *mean, *std;
} Tile;

/* Sets a member's own standardised outputs, and their `variance` if that is given. */
static void predict_modelled(const Member *member, const double *x, const double *z,
                             const double *functions, double *modelled, double *variance)
{
    size_t c = member->c;
    double terms[N_TERMS * c + 1];
    evaluate(member, z, functions, (Sums){modelled, variance ? terms : NULL, NULL});
    for (size_t j = 0; variance && j < c; j++)
        variance[j] = terms[CLUSTER * c + j] + terms[POSTERIOR * c + j] + terms[NOISE * c + j];
    if (variance && member->error_model)
        calibrated_variance(member, x, z, functions, terms, variance);
}

static void predict_row(const Member *member, Tile tile, size_t row, const double *functions)
{
    const double *x = tile.x + row * member->p, *z = tile.z + row * member->w;
    double *mean = tile.mean + row * tile.k, *std = tile.std ? tile.std + row * tile.k : NULL;
    double modelled[member->all_c + 1], variance[member->all_c + 1];
    predict_modelled(member, x, z, functions, modelled, std ? variance : NULL);
    for (const Member *cheap = member->cheap; cheap; cheap = cheap->cheap) {
        size_t at = member->all_c - cheap->all_c;
        double own[cheap->n_functions + 1];
        learned_functions(cheap, z, own, NULL);
        predict_modelled(cheap, x, z, own, modelled + at, std ? variance + at : NULL);
    }
    tile.is_usable[row] = write_row(member, x, z, modelled, variance, mean, std);
}

/* Predicts only the means, with the last layer of a dense network as one product for all rows. */
static void predict_means(const Member *member, Tile tile, const Real *functions)
{
    size_t c = member->c;
    double modelled[tile.n * c + 1];
    fill(modelled, tile.n * c, 0);
    for (size_t i = 0; i < member->n_networks; i++)
        add_network_to_tile(member, &member->networks[i], tile.n, tile.z, functions, modelled);
    for (size_t row = 0; row < tile.n; row++) {
        const double *x = tile.x + row * member->p, *z = tile.z + row * member->w;
        double *own = modelled + row * c;
        if (!tile.is_usable[row])
            continue;
        add_patches(member, z, (Sums){own, NULL, NULL});
        tile.is_usable[row] = write_row(member, x, z, own, NULL, tile.mean + row * tile.k, NULL);
    }
}

static void predict_member(const Member *member, Tile tile)
{
    size_t width = member->n_functions;
    Real room[tile.n * width + 2 * CACHE_LINE], *hidden = aligned(room);
    double functions[width + 1];
    if (member->n_zones == 1) {
        run_dense(member->zones, tile.n, tile.z, hidden, NULL);
        int is_plain = !tile.std && !member->interpolates && !member->cheap;
        if (tile.n >= 6 && is_plain && member->c <= BATCH_OUTPUTS) {
            predict_means(member, tile, hidden);
            return;
        }
    }
    for (size_t row = 0; row < tile.n; row++) {
        if (!tile.is_usable[row])
            continue;
        if (member->n_zones == 1)
            widen(functions, hidden + row * width, width);
        else
            learned_functions(member, tile.z + row * member->w, functions, NULL);
        predict_row(member, tile, row, functions);
    }
}

/* Returns the status for a row that gave NaN. Hosts of models without a state have always been able
 * to pass such rows as a matter of routine, so they get it only if they ask. */
static int status_of_nan(const bigemu_model *model)
{
#ifdef BIGEMU_REPORT_NAN
    return model ? BIGEMU_NAN_ROWS : BIGEMU_OK;
#else
    return model->members[0].state.count ? BIGEMU_NAN_ROWS : BIGEMU_OK;
#endif
}

static int predict_tile(const bigemu_model *model, size_t n, const double *x, double *mean,
                        double *std)
{
    size_t w = model->w;
    double z[n * w + 1];
    int is_usable[TILE], status = BIGEMU_OK;
    for (size_t row = 0; row < n; row++)
        is_usable[row] = to_coordinates(model, x + row * model->p, z + row * w, NULL, &status);
    for (size_t m = 0; m < model->n_members; m++)
        predict_member(&model->members[m], (Tile){n, model->k, x, z, is_usable, mean, std});
    for (size_t row = 0; !status && row < n; row++)
        status = is_usable[row] ? BIGEMU_OK : status_of_nan(model);
    return status;
}
