/* ---- One step of a loop, as in certify/runtime/lookahead/entries.py. ---- */

/* Whether the processor rounds to nearest and keeps subnormal numbers. */
static int rounds_as_assumed(void)
{
    volatile double tiny = DBL_MIN;
    volatile double above = 1.0 + tiny, below = 1.0 - tiny, half = 0.5 * tiny;
    return above == below && half > 0.0;
}

int sacbf_begin(sacbf_loop *loop)
{
    const double box[N] = {0.0};
    loop->stamp = 0;
    loop->plan = NONE;
    loop->handover = HANDOVER;
    if (!rounds_as_assumed()) return 0;
    FOR(i, UNCERTAIN_COUNT) {
        set_range(loop, N + M + i, UNCERTAIN[i][0], UNCERTAIN[i][1], UNCERTAIN_COLUMN[i]);
    }
    evaluate(loop, FIXED, FIXED_COUNT);
    FOR(core, SACBF_CORES) {
        const trial how = {0, 0, SACBF_LONGEST, 0};
        sacbf_stage *const first = STAGE(core, 0);
        FOR(i, N) {
            first->centre[i] = CORE_STATES[core][i];
            FOR(k, COLUMNS) loop->generators[i][k] = k < N ? SHAPES[core][i * N + k] : 0.0;
        }
        sum_shape(loop, box, first->factor);
        if (!(factorise(first->factor) && verify(loop, core, core, how))) return 0;
    }
    loop->stamp = BEGUN;
    return 1;
}

/* INVALID, OUTSIDE_DOMAIN, or else PASSED. */
static sacbf_status place_of(const double *state)
{
    sacbf_status place = SACBF_PASSED;
    FOR(i, N) {
        const double turns = MAX_TURNS * PERIOD[i];
        if (!isfinite(state[i])) return SACBF_INVALID;
        if (state[i] < DOMAIN_LOW[i] - turns || state[i] > DOMAIN_HIGH[i] + turns) {
            place = SACBF_OUTSIDE_DOMAIN;
        }
    }
    return place;
}

sacbf_status sacbf_step(sacbf_loop *loop, const double state[SACBF_STATES],
                        const double reference[SACBF_INPUTS], sacbf_decision *decision)
{
    const int is_usable = loop->stamp == BEGUN && rounds_as_assumed();
    const sacbf_status place = is_usable ? place_of(state) : SACBF_INVALID;
    sacbf_status status = place;
    search now;
    double *const target = now.target, *const point = now.point;
    int is_valid = place != SACBF_INVALID, is_in_limits = 1;
    now.count = now.handover = 0;
    FOR(i, M) is_valid &= isfinite(reference[i]) != 0;
    FOR(i, M) {
        target[i] = is_valid ? reference[i] : 0.0;
        decision->input[i] = point[i] = lesser(greater(target[i], LOW[i]), HIGH[i]);
        is_in_limits &= point[i] == target[i];
    }
    decision->margin = place == SACBF_INVALID ? NO_NUMBER : -ENDLESS;

    if (place == SACBF_PASSED) locate(loop, state);
    else loop->plan = NONE;
    if (place == SACBF_PASSED && !has_ended(loop) && try_backups(loop, &now, state, 1)) {
        status = is_in_limits ? SACBF_PASSED : SACBF_CORRECTED;
    } else if (place != SACBF_INVALID) {
        if (loop->plan == NONE) try_backups(loop, &now, state, 0);
        if (place != SACBF_PASSED) loop->plan = NONE;
        const int has_plan = loop->plan != NONE && !has_ended(loop);
        status = has_plan && correct(loop, &now, state) ? SACBF_CORRECTED : SACBF_FALLBACK;
    }

    /* A status that counts as certified is returned only with the input that `follow` wrote. */
    if (loop->plan == NONE) {
        status = place == SACBF_PASSED ? SACBF_OUTSIDE_SAFE_SET : place;
        FOR(i, place == SACBF_INVALID ? 0 : M) {
            const double value = STAGE(SACBF_CORES, 0)->input[i];
            if (LOW[i] <= value && value <= HIGH[i]) decision->input[i] = value;
        }
    } else if (has_ended(loop)) {
        loop->plan = NONE;
        status = SACBF_TERMINAL;
        decision->margin = 0.0;
    } else {
        decision->margin = follow(loop, state, decision->input);
    }
    decision->status = is_valid ? status : SACBF_INVALID;
    decision->certified = decision->status <= SACBF_FALLBACK;
    return decision->status;
}

int sacbf_self_test(sacbf_loop *loop)
{
    sacbf_decision decision;
    FOR(row, PROBE_COUNT) {
        const volatile double x = PROBES[row][0]; /* So that the target computes these. */
        const double found[] = {sin(x), cos(x), exp(-x), log(x),
                                log1p(x), atan(x), erf(x), pow(x, 1.7)};
        FOR(i, 8) {
            const double wanted = PROBES[row][1 + i];
            if (!(fabs(found[i] - wanted) <= 0x1p-48 * fabs(wanted))) return 0;
        }
    }
    if (!sacbf_begin(loop)) return 0;
    sacbf_step(loop, SAFE_STATE, CORE_INPUTS[0], &decision);
    return sacbf_begin(loop) && decision.certified;
}

const char *sacbf_status_name(sacbf_status status)
{
    return (unsigned)status <= (unsigned)SACBF_INVALID ? STATUS_NAMES[status] : "unknown";
}
