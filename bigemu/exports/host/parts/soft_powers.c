/* ---- Soft powers. ---- */

static double to_power(SoftPower power, double x)
{
    return sinh(power.exponent * asinh(x / power.knee)) / power.exponent;
}

/* Returns the derivative of to_power at x, where its value is t. */
static double power_slope(SoftPower power, double x, double t)
{
    return hypot(1, power.exponent * t) / hypot(x, power.knee);
}

/* The inverse of to_power. Its angle is limited, so that a wild value and its square are finite. */
static double from_power(SoftPower power, double t)
{
    double angle = asinh(power.exponent * t) / power.exponent;
    return is_nan(t) ? t : power.knee * sinh(clipped(angle, -LARGEST_ANGLE, LARGEST_ANGLE));
}

/* Applies to_power to its columns of `values`. With e = u + √(u² + 1) it is (e^λ − e^−λ)/2λ, and
 * e^λ takes only square roots, which vectorise. */
static void to_powers(const Powers *powers, double *values)
{
    size_t n = powers->count;
    double u[n + 1], r[n + 1];
    for (size_t i = 0; i < n; i++)
        u[i] = values[powers->columns[i]];
    for (size_t i = 0; i < n; i++)
        r[i] = fabs(u[i] / powers->knees[i]), r[i] += sqrt(square(r[i]) + 1);
    for (size_t step = 0; step < powers->most_halvings; step++) {
        const double *is_halved = powers->is_halved + step * n;
        for (size_t i = 0; i < n; i++)
            r[i] = is_halved[i] * sqrt(r[i]) + (1 - is_halved[i]) * r[i];
    }
    for (size_t i = 0; i < n; i++)
        r[i] = copysign((r[i] - 1) * (r[i] + 1) / (2 * powers->exponents[i] * r[i]), u[i]);
    for (size_t i = 0; i < n; i++) {
        SoftPower power = {powers->exponents[i], powers->knees[i]};
        int is_right = !powers->is_general && fabs(u[i]) < 1e100 * power.knee; /* no overflow */
        values[powers->columns[i]] = is_right ? r[i] : to_power(power, u[i]);
    }
}

/* Applies from_power to its columns of `values`, which must be finite, by squaring. `slopes`, if
 * given, gets the derivatives in the same columns. */
static void from_powers(const Powers *powers, double *values, double *slopes)
{
    size_t n = powers->count;
    double t[n + 1], root[n + 1], e[n + 1];
    for (size_t i = 0; i < n; i++)
        t[i] = values[powers->columns[i]];
    for (size_t i = 0; i < n; i++) {
        double a = smaller(fabs(powers->exponents[i] * t[i]), powers->caps[i]);
        root[i] = sqrt(a * a + 1);
        e[i] = smaller(a + root[i], powers->caps[i]);
    }
    for (size_t step = 0; step < powers->most_halvings; step++) {
        const double *is_halved = powers->is_halved + step * n;
        for (size_t i = 0; i < n; i++)
            e[i] *= is_halved[i] * e[i] + (1 - is_halved[i]);
    }
    for (size_t i = 0; i < n; i++) {
        double half = powers->knees[i] / (2 * e[i] * root[i]);
        double y = copysign(half * root[i] * (e[i] - 1) * (e[i] + 1), t[i]);
        root[i] = half * (e[i] * e[i] + 1);
        e[i] = y;
    }
    for (size_t i = 0; powers->is_general && i < n; i++) {
        SoftPower power = {powers->exponents[i], powers->knees[i]};
        e[i] = from_power(power, t[i]);
        root[i] = 1 / power_slope(power, e[i], t[i]);
    }
    for (size_t i = 0; i < n; i++)
        values[powers->columns[i]] = e[i];
    for (size_t i = 0; slopes && i < n; i++)
        slopes[powers->columns[i]] = root[i];
}

/* Returns the std of from_power(t) for a normal t, by three-point Gauss-Hermite quadrature. It is
 * never below what the slope at the mean gives. `middle` is from_power(mean). */
static double power_std(SoftPower power, double mean, double std, double middle)
{
    double up = from_power(power, mean + sqrt(3) * std) - middle;
    double down = from_power(power, mean - sqrt(3) * std) - middle;
    double spread = sqrt((square(up) + square(down)) / 6 - square((up + down) / 6));
    if (!is_finite(std) || is_nan(spread))
        return std + spread;
    return larger(spread, std / power_slope(power, middle, mean));
}
