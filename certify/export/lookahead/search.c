/* ---- The search, as in certify/runtime/lookahead/search.py. It only proposes. ---- */

/* The half-space normal * u <= bound, which linearises one claim at the stage of its peak. */
typedef struct {
    double normal[M], bound, multiplier, peak;
    long stage, claim;
} cut;

typedef struct {
    cut cuts[MAX_CUTS];
    long count, handover;
    double target[M], point[M];
} search;

/* Begin a cut for each claim that the last trial broke. The domain gets one only if no constraint
 * does. */
static void note_peaks(const sacbf_loop *loop, search *now)
{
    const long before = now->count;
    for (long claim = N + SACBF_CLAIMS - 1; claim >= 0; claim--) {
        if (now->count == MAX_CUTS || (claim < N && now->count > before)) break;
        cut *const next = &now->cuts[now->count];
        next->peak = next->multiplier = 0.0;
        next->claim = claim;
        FOR(index, loop->bounded) {
            if (loop->excesses[index][claim] > next->peak) {
                next->peak = loop->excesses[index][claim];
                next->stage = index;
            }
        }
        now->count += next->peak > 0.0;
    }
}

/* Complete the cuts from `first` on, by finite differences. 1 if such a trial was admitted. */
static int linearise(sacbf_loop *loop, search *now, const double *state, long first)
{
    cut *const begin = now->cuts + first, *const end = now->cuts + now->count;
    long steps = 0;
    for (cut *each = begin; each < end; each++) {
        if (each->stage >= steps) steps = each->stage + 1;
        each->bound = -(1.0 + OVERSHOOT) * each->peak;
    }
    FOR(i, M) {
        const trial how = {now->handover, 1, steps, steps};
        double moved[M], step = DIFFERENCE * (HIGH[i] - LOW[i]);
        FOR(j, M) moved[j] = now->point[j];
        if (moved[i] + step > HIGH[i]) step = -step;
        moved[i] += step;
        if (admit(loop, state, moved, how)) return 1;
        for (cut *each = begin; each < end; each++) {
            const int is_known = step != 0.0 && loop->bounded > each->stage;
            const double change = loop->excesses[each->stage][each->claim] - each->peak;
            each->normal[i] = is_known ? change / step : 0.0;
            each->bound += each->normal[i] * now->point[i] - 0.1 * fabs(each->normal[i] * step);
        }
    }
    return 0;
}

/* The point of the input box and the half-spaces nearest to the target. 0 if none is found. */
static int project(search *now)
{
    double worst = 0.0;
    FOR(sweep, SWEEPS) {
        worst = 0.0;
        for (cut *active = now->cuts; active < now->cuts + now->count; active++) {
            const double before = active->multiplier;
            double excess = -active->bound, unclipped = 0.0, every = 0.0, size = 0.0;
            FOR(i, M) {
                const double curvature = active->normal[i] * active->normal[i] / WEIGHT[i];
                double value = now->target[i];
                FOR(k, now->count) {
                    value -= now->cuts[k].multiplier * now->cuts[k].normal[i] / WEIGHT[i];
                }
                now->point[i] = lesser(greater(value, LOW[i]), HIGH[i]);
                excess += active->normal[i] * now->point[i];
                size += fabs(active->normal[i]) * (HIGH[i] - LOW[i]);
                every += curvature;
                if (now->point[i] == value) unclipped += curvature;
            }
            if (!(0.0 < every && every < ENDLESS)) return 0;
            active->multiplier = greater(before + excess / greater(unclipped, 0.55 * every), 0.0);
            worst = greater(worst, fabs(active->multiplier - before) * every / size);
        }
        if (worst < 1e-7) break;
    }
    return worst < 1e-2;
}

/* Admit the trial input, with the expert as the backup or else with the cores' feedback. Unless the
 * input is given, each plan begins with its backup's own. */
static int try_backups(sacbf_loop *loop, search *now, const double *state, int is_given)
{
    FOR(attempt, HANDOVER ? 2 : 1) {
        const long handover = attempt ? 0 : HANDOVER;
        const int is_noted = is_given && handover == loop->handover;
        const trial how = {handover, is_given, HORIZON, is_noted ? OVERRUN : 0};
        if (admit(loop, state, now->point, how)) {
            loop->handover = handover;
            return 1;
        }
        if (is_noted) {
            now->handover = handover;
            note_peaks(loop, now);
        }
    }
    return 0;
}

/* Whether an input near the refused one was admitted. The loop must have a plan already. */
static int correct(sacbf_loop *loop, search *now, const double *state)
{
    double safe[M];
    long done = 0, bisections = 0;
    feedback(STAGE(loop->plan, loop->stage), state, safe);
    FOR(iteration, MAX_ITERATIONS) {
        const int is_cutting = now->count > done && iteration < MAX_PROJECTIONS && !bisections;
        if (is_cutting && linearise(loop, now, state, done)) return 1;
        done = now->count;
        if (!(is_cutting && project(now))) {
            if (bisections++ == MAX_BISECTIONS) break;
            FOR(i, M) now->point[i] = safe[i] + 0.5 * (now->point[i] - safe[i]);
        }
        const trial how = {now->handover, 1, HORIZON, bisections ? 0 : OVERRUN};
        if (admit(loop, state, now->point, how)) return 1;
        note_peaks(loop, now);
    }
    return 0;
}
