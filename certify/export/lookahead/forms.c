/* ---- Affine arithmetic over a ball, as in proofs/tubes/tangents.py and forms.py. ---- */

#define N SACBF_STATES
#define M SACBF_INPUTS
#define FOR(i, count) for (long i = 0; i < (count); i++)
#define FORM(row) (loop->forms[row])
#define LOWER(row) (FORM(row).centre - FORM(row).radius)
#define UPPER(row) (FORM(row).centre + FORM(row).radius)

static double lesser(double a, double b) { return b < a ? b : a; }
static double greater(double a, double b) { return b > a ? b : a; }

/* The least |x| from low to high. It is never -0, whose reciprocal is negative. */
static double least_size(double low, double high) { return fabs(greater(greater(low, -high), 0.0)); }

/* A function lies within `remainder` of value + slope * (x - centre). */
typedef struct {
    double value, slope, remainder;
} line;

static line line_of(double value, double slope, double remainder)
{
    const line result = {value, slope, remainder};
    return result;
}

static line between(double least, double most)
{
    return line_of(0.5 * (least + most), 0.0, 0.5 * (most - least));
}

static line kink(double left_slope, double centre, double radius)
{
    const double low = centre - radius, high = centre + radius;
    if (low >= 0.0) return line_of(centre, 1.0, 0.0);
    if (high <= 0.0) return line_of(left_slope * centre, left_slope, 0.0);
    const double slope = lesser(greater((high - left_slope * low) / (high - low), left_slope), 1.0);
    const double half_gap = 0.5 * greater((left_slope - slope) * low, (1.0 - slope) * high);
    return line_of(slope * centre + half_gap, slope, half_gap);
}

static line wave(double value, double slope, double radius)
{
    const double shift = 0.25 * value * radius * radius;
    if (radius > 1.5) return between(-1.0, 1.0);
    return line_of(value - shift, slope, fabs(shift) + radius * radius * radius / 6.0);
}

static line power(double p, int is_not_negative, double centre, double radius)
{
    const double low = centre - radius, high = centre + radius;
    const double least = least_size(low, high), largest = greater(-low, high);
    double remainder = ENDLESS;
    if (low > 0.0 || (p == floor(p) && (high < 0.0 || p >= 2.0))) {
        const double curvature = fabs(p * (p - 1.0)) * pow(p >= 2.0 ? largest : least, p - 2.0);
        remainder = 0.5 * curvature * radius * radius;
    }
    if (p > 0.0 && (low >= 0.0 || is_not_negative)) {
        const double most = pow(high, p);
        if (!(remainder <= 0.5 * most)) return between(0.0, most);
    }
    return line_of(pow(centre, p), p * pow(centre, p - 1.0), remainder);
}

static double sign_of(double x) { return x > 0.0 ? 1.0 : x < 0.0 ? -1.0 : 0.0; }

static line tangent(long op, double p, double q, double centre, double radius)
{
    const double low = centre - radius, high = centre + radius;
    const double least = least_size(low, high);
    const double half_square = 0.5 * radius * radius;
    switch (op) {
    case TAPE_KINK: return kink(p, centre, radius);
    case TAPE_SIN: return wave(sin(centre), cos(centre), radius);
    case TAPE_COS: return wave(cos(centre), -sin(centre), radius);
    case TAPE_SQUARE: return line_of(centre * centre + half_square, 2.0 * centre, half_square);
    case TAPE_RECIPROCAL:
        return line_of(1.0 / centre, -(1.0 / centre) * (1.0 / centre),
                       least > 0.0 ? (radius / least) * (radius / least) / least : NO_NUMBER);
    case TAPE_SIGN: return between(sign_of(low), sign_of(high));
    case TAPE_FLOOR: return between(floor(low), floor(high));
    case TAPE_POWER: return power(p, q == 1.0, centre, radius);
    case TAPE_EXP: return line_of(exp(centre), exp(centre), exp(high) * half_square);
    case TAPE_LOG:
        return line_of(log(centre), 1.0 / centre,
                       low > 0.0 ? half_square / (low * low) : NO_NUMBER);
    case TAPE_ATAN:
        return line_of(atan(centre), 1.0 / (1.0 + centre * centre),
                       lesser(0.65, 2.0 / (least * least * least)) * half_square);
    case TAPE_ERF:
        return line_of(erf(centre), 2.0 / sqrt(HALF_TURN) * exp(-centre * centre),
                       1.37 * exp(-0.5 * least * least) * half_square);
    default: break;
    }
    const double tail = exp(-fabs(centre)), sigmoid = (centre > 0.0 ? 1.0 : tail) / (1.0 + tail);
    if (op == TAPE_SOFTPLUS) {
        return line_of(greater(centre, 0.0) + log1p(tail), sigmoid,
                       lesser(0.25, exp(-least)) * half_square);
    }
    if (op != TAPE_SIGMOID) return line_of(NO_NUMBER, NO_NUMBER, NO_NUMBER);
    const double remainder = lesser(0.0963, exp(-least)) * half_square;
    if (remainder > 0.5) return between(0.0, 1.0);
    return line_of(sigmoid, tail / ((1.0 + tail) * (1.0 + tail)), remainder);
}

/* Complete a form whose coefficients are set. Its radius is NaN if it may be undefined. */
static void finish(sacbf_loop *loop, long row, double centre, double error)
{
    const double *const coefficients = FORM(row).coefficients;
    double squares = 0.0, total = 0.0;
    FOR(k, N) squares += coefficients[k] * coefficients[k];
    FOR(k, SACBF_COEFFICIENTS - N) total += fabs(coefficients[N + k]);
    FORM(row).centre = centre;
    FORM(row).error = error * INFLATE + TINY;
    FORM(row).norm = sqrt(squares);
    const double radius = (FORM(row).norm + total + FORM(row).error) * INFLATE + EPS * fabs(centre);
    const int is_defined = FORM(row).error > 0.0 && fabs(centre) + radius < LARGEST;
    FORM(row).radius = is_defined ? radius : NO_NUMBER;
}

/* Any value from low to high. It is the variable of this column, or of none if that is negative. */
static void set_range(sacbf_loop *loop, long row, double low, double high, long column)
{
    FOR(k, SACBF_COEFFICIENTS) FORM(row).coefficients[k] = k == column ? 0.5 * (high - low) : 0.0;
    finish(loop, row, 0.5 * (low + high),
           EPS * greater(fabs(low), fabs(high)) + (column < 0 ? 0.5 * (high - low) : 0.0));
}

static void evaluate(sacbf_loop *loop, const long *rows, long count)
{
    FOR(index, count) {
        const long row = rows[index], op = TAPE[row][0], gap = TAPE[row][3], test = TAPE[row][4];
        const double p = TAPE_NUMBERS[row][0], q = TAPE_NUMBERS[row][1], r = TAPE_NUMBERS[row][2];
        long a = TAPE[row][1], b = TAPE[row][2];
        if (op == TAPE_INTERVAL) {
            set_range(loop, row, p, q, -1);
            continue;
        }
        if (op == TAPE_WHERE && LOWER(test) > 0.0) b = a;
        else if (op == TAPE_WHERE && UPPER(test) <= 0.0) a = b;
        const double centre_a = FORM(a).centre, radius_a = FORM(a).radius;
        const double centre_b = FORM(b).centre, radius_b = FORM(b).radius;
        double slope_b = 0.0, mixed[SACBF_COEFFICIENTS];
        line f;
        if (op == TAPE_LINEAR) {
            f = line_of(p * centre_a + q * centre_b + r, p, 0.0);
            slope_b = q;
        } else if (op == TAPE_PRODUCT) {
            double dot = 0.0;
            FOR(k, N) dot += FORM(a).coefficients[k] * FORM(b).coefficients[k];
            f = line_of(centre_a * centre_b + 0.5 * dot, centre_b,
                        radius_a * radius_b - 0.5 * FORM(a).norm * FORM(b).norm);
            slope_b = centre_a;
        } else if (op == TAPE_MAX) {
            f = kink(0.0, FORM(gap).centre, FORM(gap).radius);
            slope_b = 1.0 - f.slope;
            f.value = f.slope * centre_a + slope_b * centre_b + f.remainder;
            f.value += 0.0 * FORM(gap).radius;
        } else if (op == TAPE_WHERE) {
            const double spread = a == b ? 0.0 : 0.5 * (fabs(FORM(gap).centre) + FORM(gap).radius);
            f = line_of(0.5 * (centre_a + centre_b), 0.5, spread + 0.0 * FORM(test).radius);
            slope_b = 0.5;
        } else {
            f = tangent(op, p, q, centre_a, radius_a);
        }
        FOR(k, SACBF_COEFFICIENTS) {
            mixed[k] = f.slope * FORM(a).coefficients[k] + slope_b * FORM(b).coefficients[k];
        }
        FOR(k, SACBF_COEFFICIENTS) FORM(row).coefficients[k] = mixed[k];
        /* An undefined argument makes `size` NaN, even where its slope is 0. */
        const double size = fabs(f.slope) * (fabs(centre_a) + radius_a) +
                            fabs(slope_b) * (fabs(centre_b) + radius_b);
        const double carried = fabs(f.slope) * FORM(a).error + fabs(slope_b) * FORM(b).error;
        finish(loop, row, f.value, carried + f.remainder + EPS * (fabs(f.value) + size));
    }
}
