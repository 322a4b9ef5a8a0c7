/* ---- The interface. ---- */

/* Returns the status that says more. That of NaN rows gives way to any other. */
static int graver(int status, int found)
{
    return !status || (status == BIGEMU_NAN_ROWS && found) ? found : status;
}

int bigemu_predict(const bigemu_model *model, size_t n, const double *x, double *mean, double *std)
{
    if (!model || (n && (!x || !mean)))
        return BIGEMU_NULL_ARGUMENT;
    int status = std && !model->has_std ? BIGEMU_NO_STD : BIGEMU_OK;
    for (size_t start = 0, k = model->k; start < n; start += TILE) {
        size_t rows = n - start < TILE ? n - start : TILE;
        double *own_std = std ? std + start * k : NULL;
        fill(mean + start * k, rows * k, not_a_number());
        fill(own_std, std ? rows * k : 0, not_a_number());
        int found = predict_tile(model, rows, x + start * model->p, mean + start * k,
                                 model->has_std ? own_std : NULL);
        status = graver(status, found);
    }
    return status;
}

int bigemu_gradient(const bigemu_model *model, size_t n, const double *x, double *gradient)
{
    if (!model || (n && (!x || !gradient)))
        return BIGEMU_NULL_ARGUMENT;
    int status = BIGEMU_OK;
    double z[model->w + 1], slopes[model->w + 1];
    for (size_t row = 0, size = model->k * model->p; row < n; row++, x += model->p) {
        double *own = gradient + row * size;
        fill(own, size, not_a_number());
        int is_usable = to_coordinates(model, x, z, slopes, &status);
        for (size_t m = 0; is_usable && m < model->n_members; m++)
            is_usable = gradient_row(model, &model->members[m], x, z, slopes, own);
        status = graver(status, is_usable ? BIGEMU_OK : status_of_nan(model));
    }
    return status;
}

int bigemu_is_outside(const bigemu_model *model, size_t n, const double *x, int *outside)
{
    if (!model || (n && (!x || !outside)))
        return BIGEMU_NULL_ARGUMENT;
    int status = BIGEMU_OK, has_region = 1;
    double z[model->w + 1];
    for (size_t m = 0; m < model->n_members; m++)
        has_region &= model->members[m].region.cells.count > 0;
    for (size_t row = 0; row < n; row++, x += model->p) {
        outside[row] = !to_coordinates(model, x, z, NULL, &status) || !has_region;
        for (size_t m = 0; !outside[row] && m < model->n_members; m++)
            for (const Member *own = &model->members[m]; own && !outside[row]; own = own->cheap)
                outside[row] = lies_outside(own, x, z);
    }
    return has_region ? status : BIGEMU_NO_REGION;
}

size_t bigemu_n_inputs(const bigemu_model *model) { return model ? model->p : 0; }
size_t bigemu_n_outputs(const bigemu_model *model) { return model ? model->k : 0; }

const char *bigemu_input_name(const bigemu_model *model, size_t input)
{
    return input < bigemu_n_inputs(model) ? model->inputs[input].name : NULL;
}

const char *bigemu_input_units(const bigemu_model *model, size_t input)
{
    return input < bigemu_n_inputs(model) ? model->inputs[input].units : NULL;
}

const char *bigemu_output_name(const bigemu_model *model, size_t output)
{
    return output < bigemu_n_outputs(model) ? model->outputs[output].name : NULL;
}

const char *bigemu_output_units(const bigemu_model *model, size_t output)
{
    return output < bigemu_n_outputs(model) ? model->outputs[output].units : NULL;
}

double bigemu_label(const bigemu_model *model, size_t input, const char *label)
{
    const Variable *own = input < bigemu_n_inputs(model) ? &model->inputs[input] : NULL;
    for (size_t i = 0; label && own && own->scale == CATEGORICAL && i < own->width; i++)
        if (!strcmp(own->label_names[i], label))
            return own->labels[i];
    return not_a_number();
}
