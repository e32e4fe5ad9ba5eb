/* ---- One step. Every test that the guarantee rests on is below. ----
 *
 * A state is covered if it is in the domain, its computed q is at most the level, and it is not
 * terminal. An input is admitted if it is in the input box, and its computed Q is finite and at
 * most the threshold. Whatever the search proposes is tested afresh.
 */

static int in_box(const double *input)
{
    EACH_INPUT(i) if (!(LOW[i] <= input[i] && input[i] <= HIGH[i])) return 0;
    return 1;
}

static int admitted(const double *input, double value)
{
    return in_box(input) && isfinite(value) && value <= THRESHOLD;
}

/* Set `chosen` to the witness. Returns the least Q over the listed actions, or NaN if one is. */
static double witness(sacbf_workspace *work, double *chosen)
{
    double least = ENDLESS;
    int undefined = 0;
    EACH_INPUT(i) {
        chosen[i] = ACTIONS ? SEEDS[0][i] : clip(work->values[EXPERT_SLOT[i]], LOW[i], HIGH[i]);
    }
    for (long row = 0; row < ACTIONS; row++) {
        const double value = value_at(work, SEEDS[row]);
        undefined |= value != value;
        if (value < least) {
            least = value;
            copy_input(chosen, SEEDS[row]);
        }
    }
    return undefined ? NO_NUMBER : least;
}

#if HAS_PERIODS
/* Exactly the value less a whole number of periods, in [-period/2, period/2). fmod is exact, and so
 * is the difference of two doubles within a factor of two. */
static double less_periods(double value, double period)
{
    double rest = fmod(value, period);
    if (2.0 * rest >= period) rest -= period;
    return 2.0 * rest < -period ? rest + period : rest;
}

/* State i, wrapped into its range if it is periodic, always on the right side of the seam. */
static double wrapped(double given, int i)
{
    const double low = DOMAIN_LOW[i], period = DOMAIN_PERIOD[i];
    if (period > 0.0 && !(low <= given && given < DOMAIN_END[i])) {
        const double offset = less_periods(given, period) - less_periods(low, period);
        return low + (offset < 0.0 ? offset + period : offset);
    }
    return given;
}
#else
#define wrapped(given, i) (given)
#endif

/* Compute all that depends on the state alone, at the nearest state in the domain. Sets `value` to
 * q. Returns SACBF_PASSED for a covered state, and otherwise its status. */
static sacbf_status set_state(sacbf_workspace *work, const double *state, double *value)
{
    int inside = 1;
    *value = NO_NUMBER;
    for (int i = 0; i < SACBF_STATES; i++) {
        const double given = state[i];
        if (!isfinite(given)) return SACBF_INVALID;
        inside &= DOMAIN_LEAST[i] <= given && given <= DOMAIN_MOST[i];
        work->values[i] = clip(wrapped(given, i), DOMAIN_LOW[i], DOMAIN_HIGH[i]);
    }
    run_state(work->values);
    if (!inside) return SACBF_OUTSIDE_DOMAIN;
    *value = IS_LONE ? witness(work, work->trial) : work->values[STATE_VALUE_SLOT];
    if (!(isfinite(*value) && *value <= LEVEL)) return SACBF_OUTSIDE_SAFE_SET;
    if (HAS_TERMINAL && !(work->values[TERMINAL_SLOT] > 0.0)) return SACBF_TERMINAL;
    return SACBF_PASSED;
}

/* Start from the centre, for the function in that slot. */
static void begin_search(sacbf_workspace *work, double *chosen, long slot)
{
    EACH_INPUT(i) chosen[i] = work->least[i] = work->centre[i];
    work->searched = slot;
    work->iterations_left = MAX_ITERATIONS;
    work->queued = 0;
    work->best_cost = work->least_value = ENDLESS;
}

/* Move `chosen` from the centre to an admitted input where the searched function is low too, and
 * set `value` to its Q. Returns SACBF_PASSED if the centre will do, and otherwise SACBF_CORRECTED or
 * SACBF_INFEASIBLE. */
static sacbf_status search(sacbf_workspace *work, double *chosen, double *value)
{
    double start, decrease, stretch = 1.0;
    *value = value_at(work, chosen);
    start = work->values[work->searched];
    if (admitted(chosen, *value) && start <= THRESHOLD) return SACBF_PASSED;
    work->least_value = isfinite(start) ? start : ENDLESS;
    decrease = needed_decrease(work, start);
    for (int n = 0; n < LINEARISED_STEPS && linearised_step(work, decrease, stretch); n++) {
        double reached;
        copy_input(chosen, work->trial);
        *value = value_at(work, chosen);
        reached = work->values[work->searched];
        if (admitted(chosen, *value) && is_near_boundary(work, reached)) return SACBF_CORRECTED;
        stretch *= decrease / (start - reached);
    }
    if (nearest(work, start)) {
        copy_input(chosen, work->best);
        *value = value_at(work, chosen);
        if (admitted(chosen, *value)) return SACBF_CORRECTED;
    }
    return SACBF_INFEASIBLE;
}

/* Replace a finite reference by an input, and set `value` to its Q. Returns how it was found. */
static sacbf_status choose(sacbf_workspace *work, double *chosen, int in_safe_set, double *value)
{
    const int was_in_box = in_box(chosen);
    EACH_INPUT(i) {
        const double farthest = FARTHEST * EXTENT / sqrt(WEIGHT[i]);
        work->reference[i] = clip(chosen[i], LOW[i] - farthest, HIGH[i] + farthest);
        work->centre[i] = clip(chosen[i], LOW[i], HIGH[i]);
    }
    /* A decay's preferred inputs are searched first. If none is found, any admitted one will do. */
    for (int preferring = HAS_DECAY; preferring >= 0; preferring--) {
        sacbf_status found = SACBF_INFEASIBLE;
        begin_search(work, chosen, SEARCHED_SLOTS[preferring]);
        if (in_safe_set) found = search(work, chosen, value);
        if (found != SACBF_INFEASIBLE) return was_in_box ? found : SACBF_CORRECTED;
    }
    witness(work, chosen);
    *value = value_at(work, chosen);
    if (in_safe_set && admitted(chosen, *value)) return SACBF_FALLBACK;
    lowest(work);
    if (work->least_value < ENDLESS && !(*value <= work->least_value)) {
        *value = work->least_value;
        copy_input(chosen, work->least);
    }
    return SACBF_INFEASIBLE;
}

/* Whether the processor rounds to nearest and keeps subnormal numbers. */
static int rounds_as_assumed(void)
{
    volatile double tiny = DBL_MIN;
    volatile double above = 1.0 + tiny, below = 1.0 - tiny, half = 0.5 * tiny;
    return above == below && half > 0.0;
}

sacbf_status sacbf_step(sacbf_workspace *work, const double state[SACBF_STATES],
                        const double reference[SACBF_INPUTS], sacbf_decision *decision)
{
    double chosen[SACBF_INPUTS], state_value, value = NO_NUMBER;
    const sacbf_status place = set_state(work, state, &state_value);
    sacbf_status found = SACBF_INVALID;
    int valid = place != SACBF_INVALID;
    copy_input(chosen, reference);
    EACH_INPUT(i) valid = valid && isfinite(chosen[i]);
    if (!valid) copy_input(chosen, REST);
    if (place != SACBF_INVALID) {
        found = choose(work, chosen, place == SACBF_PASSED || place == SACBF_TERMINAL, &value);
    }
    if (!(valid && rounds_as_assumed())) found = SACBF_INVALID;
    else if (place != SACBF_PASSED) found = place;
    copy_input(decision->input, chosen);
    decision->status = found;
    decision->certified = SACBF_PROVED && found <= SACBF_FALLBACK;
    decision->margin = place == SACBF_OUTSIDE_DOMAIN ? NO_NUMBER : THRESHOLD - value;
    decision->state_margin = LEVEL - state_value;
    return found;
}

double sacbf_state_value(sacbf_workspace *work, const double state[SACBF_STATES])
{
    double value;
    set_state(work, state, &value);
    return value;
}

double sacbf_action_value(sacbf_workspace *work, const double state[SACBF_STATES],
                          const double input[SACBF_INPUTS])
{
    double state_value;
    const sacbf_status place = set_state(work, state, &state_value);
    if (place == SACBF_INVALID || place == SACBF_OUTSIDE_DOMAIN || !in_box(input)) return NO_NUMBER;
    return value_at(work, input);
}

int sacbf_self_test(sacbf_workspace *work)
{
    for (long row = 0; row < PROBE_COUNT; row++) {
        const double *const state = PROBES[row], *const input = state + SACBF_STATES;
        const double *const expected = input + SACBF_INPUTS;
        if (!(fabs(sacbf_state_value(work, state) - expected[0]) <= TOLERANCES[0])) return 0;
        if (!(fabs(sacbf_action_value(work, state, input) - expected[1]) <= TOLERANCES[1])) return 0;
    }
    return rounds_as_assumed();
}

const char *sacbf_status_name(sacbf_status status)
{
    return (unsigned)status <= (unsigned)SACBF_INVALID ? STATUS_NAMES[status] : "unknown";
}
