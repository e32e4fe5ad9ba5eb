/* A safety filter, written by `sacbf export`. Export again rather than edit it.
 *
 * C99, with no heap, no recursion, no global state and only bounded loops. Link with -lm.
 */
#ifndef SACBF_FILTER_H
#define SACBF_FILTER_H

#ifdef __cplusplus
extern "C" {
#endif

/* @sizes */

/* How the input was chosen. A proof can cover only the first three. */
typedef enum {
    SACBF_PASSED,           /* The reference is admitted, and is returned unchanged. */
    SACBF_CORRECTED,        /* The nearest admitted input that the search found. */
    SACBF_FALLBACK,         /* The search found none, so this is the certificate's witness. */
    SACBF_TERMINAL,         /* The state is in the terminal set, where the guarantee ends. */
    SACBF_OUTSIDE_SAFE_SET, /* The input of least Q that was found. */
    SACBF_OUTSIDE_DOMAIN,   /* The same, for the nearest state in the domain. */
    SACBF_INFEASIBLE,       /* Not even the witness is admitted: the certificate is wrong. */
    SACBF_INVALID           /* An argument is not finite, or the processor rounds otherwise. */
} sacbf_status;

typedef struct {
    double input[SACBF_INPUTS]; /* Always finite, and within the input limits. */
    sacbf_status status;
    int certified;       /* The proof covers this step: the next state is in the safe set. */
    double margin;       /* The threshold less Q(x, input). If negative, this is the shortfall. */
    double state_margin; /* The level less q(x). Negative outside the safe set. */
} sacbf_decision;

/* Working memory, whose fields are private. It needs no setting up, and carries nothing from one
 * call to the next. Calls that may overlap need one each. */
typedef struct {
    double values[SACBF_STORED_LANES * SACBF_SLOTS];
    double queue[SACBF_LANES][SACBF_INPUTS], results[SACBF_LANES];
    double reference[SACBF_INPUTS], centre[SACBF_INPUTS], trial[SACBF_INPUTS];
    double best[SACBF_INPUTS], least[SACBF_INPUTS], point[SACBF_INPUTS], step[SACBF_INPUTS];
    double tangent[SACBF_INPUTS], former[SACBF_INPUTS], slope[SACBF_INPUTS];
    double best_cost, least_value;
    long iterations_left, searched;
    int queued;
} sacbf_workspace;

/* Filter one reference. No pointer may be null, and `reference` may be `decision->input`.
 * A periodic state need not be wrapped: it is in the domain up to a million turns from its range. */
sacbf_status sacbf_step(sacbf_workspace *work, const double state[SACBF_STATES],
                        const double reference[SACBF_INPUTS], sacbf_decision *decision);

/* q(x) and Q(x, u), as the filter computes them. NaN outside the domain or the input limits. */
double sacbf_state_value(sacbf_workspace *work, const double state[SACBF_STATES]);
double sacbf_action_value(sacbf_workspace *work, const double state[SACBF_STATES],
                          const double input[SACBF_INPUTS]);

/* 1 if this build rounds to nearest, and computes q and Q as the exporter did at a few stored
 * points, within the certificate's rounding allowance. Call it once on the target. */
int sacbf_self_test(sacbf_workspace *work);

/* "passed", "corrected" and so on. */
const char *sacbf_status_name(sacbf_status status);

#ifdef __cplusplus
}
#endif

#endif
