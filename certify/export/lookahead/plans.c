/* ---- Verify plans, keep the last one, and follow it, as in certify/runtime/lookahead/plans.py.
 * The plans are numbered: first the cores, and then the loop's own two. ---- */

#define NONE (-1L) /* No plan; no core to reach; or, after a plan's steps, a terminal stage. */
#define STAGE(plan, index) (&loop->stages[FIRST_STAGE[plan] + (index)])

/* How a plan is tried. Whatever these are, a plan counts only if it is verified. */
typedef struct {
    long handover, proposed_from, most, overrun;
} trial;

static long spare(const sacbf_loop *loop)
{
    return loop->plan == SACBF_CORES ? SACBF_CORES + 1 : SACBF_CORES;
}

static int is_worsening(const sacbf_loop *loop, long index)
{
    FOR(claim, index > 0 ? N + SACBF_CLAIMS : 0) {
        if (loop->excesses[index][claim] > greater(loop->excesses[index - 1][claim], 0.0)) return 1;
    }
    return 0;
}

static int verify(sacbf_loop *loop, long plan, long core, trial how)
{
    const long capacity = FIRST_STAGE[plan + 1] - FIRST_STAGE[plan] - 1;
    long target = core, violated = NONE;
    FOR(index, how.most < capacity ? how.most : capacity) {
        sacbf_stage *const stage = STAGE(plan, index), *const next = stage + 1;
        if (core == NONE && (index <= 1 || index == how.handover)) {
            target = nearest_core(stage->centre);
        }
        if (index >= how.proposed_from) propose(loop, target, index < how.handover, stage);
        const int outcome = advance(loop, stage, next, loop->excesses[index]);
        loop->bounded = outcome == BROKEN ? index : index + 1;
        if (outcome == VIOLATED && violated == NONE) violated = index;
        if (outcome == BROKEN) return 0;
        const long overrun = violated != NONE && is_worsening(loop, index) ? how.overrun : 0;
        if (violated != NONE && index >= violated + overrun) return 0;
        if (violated == NONE && (outcome == ENDED || is_within(loop, next, STAGE(target, 0)))) {
            double margin = ENDLESS;
            loop->length[plan] = outcome == ENDED ? index : index + 1;
            loop->then[plan] = outcome == ENDED ? NONE : target;
            for (long back = index; back >= 0; back--) {
                FOR(claim, CONSTRAINTS) margin = lesser(margin, -loop->excesses[back][N + claim]);
                STAGE(plan, back)->margin = margin;
            }
            return 1;
        }
        if (outcome == ENDED) return 0;
    }
    return 0;
}

/* Try for a plan that begins with this input. If one is verified, it becomes the kept plan. */
static int admit(sacbf_loop *loop, const double *state, const double *first, trial how)
{
    const long plan = spare(loop);
    sacbf_stage *const stage = STAGE(plan, 0);
    FOR(j, N) {
        stage->centre[j] = PERIOD[j] != 0.0 ? fmod(state[j], PERIOD[j]) : state[j];
        FOR(i, N) stage->factor[i][j] = 0.0;
        FOR(i, M) stage->gain[i][j] = 0.0;
    }
    FOR(i, M) stage->input[i] = first[i];
    if (!verify(loop, plan, NONE, how)) return 0;
    loop->plan = plan;
    loop->stage = 0;
    return 1;
}

/* Drop the kept plan unless its stage holds the state. A core that holds it is a plan too. */
static void locate(sacbf_loop *loop, const double *state)
{
    if (loop->plan != NONE && holds(STAGE(loop->plan, loop->stage), state)) return;
    loop->plan = NONE;
    loop->stage = 0;
    for (long core = 0; core < SACBF_CORES && loop->plan == NONE; core++) {
        if (holds(STAGE(core, 0), state)) loop->plan = core;
    }
}

static int has_ended(const sacbf_loop *loop)
{
    return loop->plan != NONE && loop->stage == loop->length[loop->plan];
}

/* Write the input of the kept plan, move on to its next stage, and return its margin. */
static double follow(sacbf_loop *loop, const double *state, double *chosen)
{
    const sacbf_stage *const stage = STAGE(loop->plan, loop->stage);
    feedback(stage, state, chosen);
    loop->stage++;
    if (has_ended(loop) && loop->then[loop->plan] != NONE) {
        loop->plan = loop->then[loop->plan];
        loop->stage = 0;
    }
    return stage->margin;
}
