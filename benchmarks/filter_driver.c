/* Runs an exported filter on rows of doubles, for the benchmarks and the tests.
 *
 * A row in:  state, reference.
 * A row out: input, status, certified, margin, state margin, q, Q at the reference, seconds.
 */
#define _POSIX_C_SOURCE 199309L

#include <stdio.h>
#include <string.h>
#include <time.h>

#include "sacbf_filter.h"

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
}

int main(void)
{
    static sacbf_workspace work;
    double row[SACBF_STATES + SACBF_INPUTS], rest[7];
    const double *const reference = row + SACBF_STATES;
    if (!sacbf_self_test(&work)) return 3;
    while (fread(row, sizeof row, 1, stdin) == 1) {
        sacbf_decision decision;
        memset(&work, 0xff, sizeof work); /* No step may rely on what the workspace holds. */
        rest[6] = now();
        rest[0] = sacbf_step(&work, row, reference, &decision);
        rest[6] = now() - rest[6];
        rest[1] = decision.certified;
        rest[2] = decision.margin;
        rest[3] = decision.state_margin;
        rest[4] = sacbf_state_value(&work, row);
        rest[5] = sacbf_action_value(&work, row, reference);
        fwrite(decision.input, sizeof decision.input, 1, stdout);
        fwrite(rest, sizeof rest, 1, stdout);
    }
    return 0;
}
