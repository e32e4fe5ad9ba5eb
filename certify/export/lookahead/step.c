/* ---- One step of a tube, as in proofs/tubes/ellipsoids.py and step.py. ---- */

#define COLUMNS (SACBF_COEFFICIENTS + 1)

enum { BROKEN, VIOLATED, ADVANCED, ENDED };

/* Cholesky's method, in place, on the lower triangle. 0 unless every pivot is positive. */
static int factorise(double matrix[N][N])
{
    FOR(i, N) FOR(j, i + 1) {
        double rest = matrix[i][j];
        FOR(k, j) rest -= matrix[i][k] * matrix[j][k];
        if (j < i) matrix[i][j] = rest / matrix[j][j];
        else if (0.0 < rest && rest < ENDLESS) matrix[i][i] = sqrt(rest);
        else return 0;
    }
    return 1;
}

/* The shape matrix of an ellipsoid around the sum of the generators' ball, their other columns as
 * segments, and a box. */
static void sum_shape(const sacbf_loop *loop, const double box[N], double out[N][N])
{
    double weights[COLUMNS], in_ball = 0.0, total = 0.0;
    FOR(k, COLUMNS) {
        double squares = 0.0;
        FOR(i, N) {
            const double weighted = METRIC[i] * loop->generators[i][k];
            squares += weighted * weighted;
        }
        weights[k] = sqrt(squares);
        if (k < N) in_ball += squares;
        else total += weights[k];
    }
    in_ball = sqrt(in_ball);
    total += in_ball;
    FOR(i, N) total += METRIC[i] * box[i];
    const double least = LEAST_SHARE * total;
    total = (total + least * (COLUMNS + N)) * INFLATE;
    FOR(k, COLUMNS) weights[k] = total / ((k < N ? in_ball : weights[k]) + least);
    FOR(i, N) {
        FOR(j, i + 1) {
            double entry = 0.0;
            FOR(k, COLUMNS) entry += loop->generators[i][k] * loop->generators[j][k] * weights[k];
            out[i][j] = entry;
        }
        out[i][i] += box[i] * box[i] * (total / (METRIC[i] * box[i] + least));
        out[i][i] = out[i][i] * (1.0 + THICKNESS) + THINNEST * THINNEST;
    }
}

/* point - centre, with each periodic state taken the short way round. */
static void set_offset(const double *point, const double *centre, double offset[N])
{
    FOR(i, N) {
        offset[i] = (PERIOD[i] != 0.0 ? fmod(point[i], PERIOD[i]) : point[i]) - centre[i];
        if (PERIOD[i] != 0.0) offset[i] -= PERIOD[i] * rint(offset[i] / PERIOD[i]);
    }
}

/* The squared norm of the offset in the stage's own coordinates, by forward substitution. */
static double squared_norm(const sacbf_stage *stage, const double offset[N])
{
    double solution[N], total = 0.0;
    FOR(i, N) {
        double rest = offset[i];
        FOR(j, i) rest -= stage->factor[i][j] * solution[j];
        solution[i] = rest / stage->factor[i][i];
        total += solution[i] * solution[i];
    }
    return total;
}

static int holds(const sacbf_stage *stage, const double *point)
{
    double offset[N];
    set_offset(point, stage->centre, offset);
    return squared_norm(stage, offset) <= PASSING;
}

static void feedback(const sacbf_stage *stage, const double *point, double *chosen)
{
    double offset[N];
    set_offset(point, stage->centre, offset);
    FOR(i, M) {
        double value = stage->input[i];
        FOR(j, N) value += stage->gain[i][j] * offset[j];
        chosen[i] = lesser(greater(value, LOW[i]), HIGH[i]);
    }
}

/* The forms of the state and the input. It moves the input inward to leave the feedback space. */
static int set_variables(sacbf_loop *loop, sacbf_stage *stage)
{
    FOR(i, N) {
        FOR(j, SACBF_COEFFICIENTS) {
            FORM(i).coefficients[j] = j <= i ? OUTER * stage->factor[i][j] : 0.0;
        }
        finish(loop, i, stage->centre[i], SLACK[i]);
    }
    FOR(i, M) {
        double squares = 0.0, size = 0.0;
        FOR(j, SACBF_COEFFICIENTS) {
            double entry = 0.0;
            for (long k = j; k < N; k++) entry += stage->gain[i][k] * FORM(k).coefficients[j];
            FORM(N + i).coefficients[j] = entry;
            squares += entry * entry;
        }
        FOR(j, N) size += fabs(stage->gain[i][j]) * FORM(j).radius;
        const double least = LOW[i] + sqrt(squares), most = HIGH[i] - sqrt(squares);
        stage->input[i] = lesser(greater(stage->input[i], least), most);
        if (!(least <= stage->input[i] && stage->input[i] <= most)) return 0;
        const double rounding = EPS * (size + greater(fabs(LOW[i]), fabs(HIGH[i])));
        finish(loop, N + i, stage->input[i], INPUT_PADDING[i] + rounding);
    }
    return 1;
}

/* Bound the claims on a stage, and write the centre and the factor of the next one. */
static int advance(sacbf_loop *loop, sacbf_stage *stage, sacbf_stage *next, double *excess)
{
    double box[N];
    long met = 0;
    if (!set_variables(loop, stage)) return BROKEN;
    evaluate(loop, VARYING, VARYING_COUNT);
    FOR(i, N) {
        excess[i] = greater(UPPER(i) - DOMAIN_HIGH[i], DOMAIN_LOW[i] - LOWER(i));
        if (PERIOD[i] != 0.0 && !(4.0 * FORM(i).radius <= PERIOD[i])) return BROKEN;
    }
    FOR(i, SACBF_CLAIMS) excess[N + i] = UPPER(CLAIMS[i]);
    while (met < N + SACBF_CLAIMS && excess[met] <= 0.0) met++;
    if (met >= N + CONSTRAINTS && UPPER(TERMINAL_ROW) <= 0.0) return ENDED;
    FOR(i, N) {
        const long row = SUCCESSOR[i];
        if (!(FORM(row).radius >= 0.0)) return BROKEN;
        next->centre[i] = FORM(row).centre;
        FOR(k, SACBF_COEFFICIENTS) loop->generators[i][k] = FORM(row).coefficients[k];
        loop->generators[i][COLUMNS - 1] = 0.0;
        box[i] = (FORM(row).error + STATE_PADDING[i] + 2.0 * SLACK[i]) * INFLATE + TINY;
    }
    sum_shape(loop, box, next->factor);
    if (!factorise(next->factor)) return BROKEN;
    return met == N + SACBF_CLAIMS ? ADVANCED : VIOLATED;
}

/* Whether `other` holds all the next states that `advance` wrote `stage` for. */
static int is_within(sacbf_loop *loop, const sacbf_stage *stage, const sacbf_stage *other)
{
    const double box[N] = {0.0};
    double offset[N];
    FOR(i, N) {
        if (!(DOMAIN_LOW[i] <= stage->centre[i] && stage->centre[i] <= DOMAIN_HIGH[i])) return 0;
    }
    set_offset(stage->centre, other->centre, offset);
    if (!(squared_norm(other, offset) < 1.0)) return 0;
    FOR(i, N) {
        FOR(k, COLUMNS - 1) loop->generators[i][k] = k <= i ? stage->factor[i][k] : 0.0;
        loop->generators[i][COLUMNS - 1] = offset[i];
    }
    sum_shape(loop, box, loop->work);
    FOR(i, N) FOR(j, i + 1) {
        double entry = 0.0;
        FOR(k, j + 1) entry += other->factor[i][k] * other->factor[j][k];
        loop->work[i][j] = (i == j ? entry * (1.0 - THICKNESS) : entry) - loop->work[i][j];
    }
    return factorise(loop->work);
}
