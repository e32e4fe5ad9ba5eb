/* A lookahead safety filter, written by `sacbf export`. Export again rather than edit it.
 *
 * C99, with no heap, no recursion, no global state and only bounded loops. Link with -lm.
 */
#ifndef SACBF_FILTER_H
#define SACBF_FILTER_H

#ifdef __cplusplus
extern "C" {
#endif

/* @sizes */

/* How the input was chosen. The proof covers only the first three. */
typedef enum {
    SACBF_PASSED,           /* The reference begins a verified plan, and is returned unchanged. */
    SACBF_CORRECTED,        /* A nearby input that does. */
    SACBF_FALLBACK,         /* The input of the kept plan, or of the backup policy's. */
    SACBF_TERMINAL,         /* The state is in the terminal set, where the guarantee ends. */
    SACBF_OUTSIDE_SAFE_SET, /* No plan is verified. The input is the backup policy's. */
    SACBF_OUTSIDE_DOMAIN,   /* The same, for a state outside the domain. */
    SACBF_INFEASIBLE,       /* Not used by this filter. */
    SACBF_INVALID           /* An argument is not finite, the processor rounds otherwise, or the
                               loop has not begun. */
} sacbf_status;

typedef struct {
    double input[SACBF_INPUTS]; /* Always finite, and within the input limits. */
    sacbf_status status;
    int certified; /* The proof covers this step: the next state lies in the loop's plan. */
    double margin; /* The least by which the constraints hold along that plan. */
} sacbf_decision;

/* An ellipsoid of states, and the feedback for it. */
typedef struct {
    double centre[SACBF_STATES], factor[SACBF_STATES][SACBF_STATES];
    double input[SACBF_INPUTS], gain[SACBF_INPUTS][SACBF_STATES];
    double margin;
} sacbf_stage;

/* One closed loop: its plans and its working memory. The fields are private. It is large, so give
 * it static storage. Calls that may overlap need one each. */
typedef struct {
    struct {
        double centre, error, radius, norm, coefficients[SACBF_COEFFICIENTS];
    } forms[SACBF_OPERATIONS];
    double values[SACBF_SLOTS], excesses[SACBF_LONGEST][SACBF_STATES + SACBF_CLAIMS];
    double generators[SACBF_STATES][SACBF_COEFFICIENTS + 1], work[SACBF_STATES][SACBF_STATES];
    sacbf_stage stages[SACBF_STAGES];
    long length[SACBF_CORES + 2], then[SACBF_CORES + 2];
    long plan, stage, bounded, handover;
    unsigned long stamp;
} sacbf_loop;

/* Prove the cores on this target, and forget any plan. Call it before the first step, and whenever
 * the plant is reset. Returns 1 on success. Otherwise every step is invalid. */
int sacbf_begin(sacbf_loop *loop);

/* Filter the reference at this sample. No pointer may be null, and `reference` may be
 * `decision->input`. A periodic state need not be wrapped. */
sacbf_status sacbf_step(sacbf_loop *loop, const double state[SACBF_STATES],
                        const double reference[SACBF_INPUTS], sacbf_decision *decision);

/* 1 if the maths library is accurate at a few points, and a loop can begin and take a step from
 * the certificate's safe state. Call it once on the target. It leaves the loop newly begun. */
int sacbf_self_test(sacbf_loop *loop);

/* "passed", "corrected" and so on. */
const char *sacbf_status_name(sacbf_status status);

#ifdef __cplusplus
}
#endif

#endif
