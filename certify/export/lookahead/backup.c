/* ---- The backup policy, as in certify/runtime/lookahead/backup.py. It only proposes. ---- */

static long nearest_core(const double *point)
{
    long nearest = 0;
    double least = ENDLESS, offset[N];
    FOR(core, SACBF_CORES) {
        double cost = 0.0;
        set_offset(point, CORE_STATES[core], offset);
        FOR(i, N) FOR(j, N) cost += offset[i] * COST[i][j] * offset[j];
        if (cost < least) nearest = core, least = cost;
    }
    return nearest;
}

/* Write a stage's input, from the expert or from a core's feedback, and that core's gain. */
static void propose(sacbf_loop *loop, long core, int by_expert, sacbf_stage *stage)
{
    double offset[N];
    set_offset(stage->centre, CORE_STATES[core], offset);
    FOR(i, M) {
        stage->input[i] = CORE_INPUTS[core][i];
        FOR(j, N) stage->gain[i][j] = GAINS[core][i * N + j];
        FOR(j, N) stage->input[i] += APPROACHES[core][i * N + j] * offset[j];
    }
    FOR(index, SCHEDULED_COUNT) {
        const long j = SCHEDULED[index];
        const double here = stage->centre[j], there = CORE_STATES[core][j];
        double first = here - there, second = here * here - there * there;
        if (PERIOD[j] != 0.0) {
            const double rate = 2.0 * HALF_TURN / PERIOD[j];
            first = sin(rate * here) - sin(rate * there);
            second = cos(rate * here) - cos(rate * there);
        }
        const double *const slopes = SCHEDULE[index];
        FOR(i, M) FOR(k, N) {
            stage->gain[i][k] += first * slopes[i * N + k] + second * slopes[(M + i) * N + k];
        }
    }
    if (!by_expert) return;
    FOR(j, N) {
        const double above = stage->centre[j] - WRAP_FROM[j];
        const double turns = PERIOD[j] != 0.0 ? floor(above / PERIOD[j]) : 0.0;
        loop->values[j] = stage->centre[j] - turns * PERIOD[j];
    }
    FOR(row, INSTRUCTIONS) execute(loop->values, &CODE[row]);
    FOR(i, M) {
        if (isfinite(loop->values[EXPERT_SLOT[i]])) stage->input[i] = loop->values[EXPERT_SLOT[i]];
    }
}
