/* fuzz SCRATCH ROUNDS SECONDS MODEL...: loads damaged copies, most with a checksum that matches,
 * and predicts with those that load. It is built with the sanitisers, which end it at a fault. */
#include "bigemu.c"

#include <time.h>

static uint64_t state = 1;

static uint64_t draw(uint64_t limit)
{
    state ^= state << 13, state ^= state >> 7, state ^= state << 17;
    return limit ? state % limit : state;
}

/* Most words are weights, which no check depends on, so the small whole numbers are sought out. */
static size_t pick(const uint64_t *words, size_t n)
{
    size_t at = 4 + draw(n - 4);
    for (int tries = draw(4) ? 2000 : 0; tries && words[at] > 100000; tries--)
        at = 4 + draw(n - 4);
    return at;
}

static size_t damage(uint64_t *words, size_t n)
{
    const double odd[] = {NAN, INFINITY, -INFINITY, 0, -1, 1e308, -1e308, 5e-324};
    for (uint64_t changes = 1 + draw(3); changes-- && n > 40;) {
        size_t at = pick(words, n), shift = 1 + draw(4);
        switch (draw(9)) {
        case 0: words[at] = draw(0); break;
        case 1: words[at] ^= (uint64_t)1 << draw(64); break;
        case 2: words[at] = ((uint64_t)1 << draw(64)) - draw(2); break;
        case 3: memcpy(&words[4 + draw(n - 4)], &odd[draw(8)], 8); break;
        case 4: n = draw(8) ? n : 4 + draw(n - 4); break;
        case 5:
            if (at + shift < n)
                memmove(&words[at], &words[at + shift], 8 * ((n -= shift) - at));
            break;
        case 6: words[at] = draw(12); break;
        default: words[at] += draw(5) - 2;
        }
    }
    return n;
}

static void use(const bigemu_model *model)
{
    size_t p = bigemu_n_inputs(model), k = bigemu_n_outputs(model), n = 7;
    double *x = malloc(8 * n * p), *mean = malloc(8 * n * k), *std = malloc(8 * n * k);
    double *gradient = malloc(8 * n * k * p);
    for (size_t i = 0; i < n * p; i++) {
        const Variable *input = &model->inputs[i % p];
        x[i] = input->labels ? input->labels[draw(input->width)] : (double)draw(3000) / 1000;
    }
    x[0] = 1e300;
    bigemu_predict(model, n, x, mean, std);
    bigemu_predict(model, n, x, mean, NULL);
    bigemu_gradient(model, 2, x, gradient);
    int outside[7];
    bigemu_is_outside(model, n, x, outside);
    for (size_t i = 0; i < p; i++)
        state += strlen(bigemu_input_name(model, i)) + (bigemu_label(model, i, "sand") > 0);
    for (size_t i = 0; i < k; i++)
        state += strlen(bigemu_output_name(model, i)) + strlen(bigemu_output_units(model, i));
    free(x), free(mean), free(std), free(gradient);
}

int main(int argc, char **argv)
{
    static uint64_t words[1 << 20];
    long rounds = 0, loaded = 0, most = atol(argv[2]);
    for (time_t end = time(NULL) + atol(argv[3]); rounds < most && time(NULL) < end; rounds++) {
        FILE *file = fopen(argv[4 + rounds % (argc - 4)], "rb");
        size_t n = damage(words, fread(words, 8, 1 << 20, file));
        fclose(file);
        if (draw(20))
            words[2] = n - 4, words[3] = crc32_of((unsigned char *)&words[4], 8 * (n - 4));
        file = fopen(argv[1], "wb");
        fwrite(words, 8, n, file);
        fclose(file);
        char message[200] = "";
        bigemu_model *model = bigemu_load_quietly(argv[1], message, sizeof message);
        if (!model && !message[0])
            return 1;
        if (model)
            use(model), loaded++;
        bigemu_free(model);
    }
    printf("%ld %ld\n", rounds, loaded);
    return 0;
}
