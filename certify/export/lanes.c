/* ---- Q and q, for one input or for several at once. ---- */

/* Some rows of the code, for the first so many lanes. Each lane has slots of its own. */
static void run(double *values, long start, long stop, int lanes)
{
    for (long row = start; row < stop; row++) {
        const instruction *const now = &CODE[row];
#if CHOOSES_VECTORS
        if (now->op == OP_AFFINE && __builtin_cpu_supports("avx2")) {
            (__builtin_cpu_supports("avx512f") ? affine_avx512f : affine_avx2)(
                values + now->result, values + now->first, NUMBERS + now->place, now->width,
                now->second, lanes);
            continue;
        }
#endif
        for (int lane = 0; lane < lanes; lane++) execute(values + lane * SACBF_SLOTS, now);
    }
}

/* Compute all that depends on the state alone in the first lane, and share it with the others. */
static void run_state(double *values)
{
    run(values, 0, SPLIT, 1);
    for (int lane = 1; lane < SACBF_STORED_LANES; lane++) {
        for (long i = 0; i < SHARED_COUNT; i++) {
            values[lane * SACBF_SLOTS + SHARED[i]] = values[SHARED[i]];
        }
    }
}

/* Q at an input, for the state that was last set. */
static double value_at(sacbf_workspace *work, const double *input)
{
    EACH_INPUT(i) work->values[SACBF_STATES + i] = input[i];
    run(work->values, SPLIT, INSTRUCTIONS, 1);
    return work->values[ACTION_VALUE_SLOT];
}

/* A NaN becomes `low`. */
static double clip(double value, double low, double high)
{
    return value > high ? high : value >= low ? value : low;
}

static void copy_input(double *to, const double *from)
{
    EACH_INPUT(i) to[i] = from[i];
}
