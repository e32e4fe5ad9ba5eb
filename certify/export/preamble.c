/* A safety filter, written by `sacbf export`. Export again rather than edit it. */
#include "sacbf_filter.h"

#include <float.h>
#include <math.h>

/* The proof allows for IEEE double arithmetic, done in the order in which it is written. */
#if FLT_RADIX != 2 || DBL_MANT_DIG != 53 || DBL_MAX_EXP != 1024
#error "The certificate needs a 64-bit IEEE double."
#endif
#if FLT_EVAL_METHOD < 0 || FLT_EVAL_METHOD == 2 || FLT_EVAL_METHOD > 64
#error "The certificate does not cover excess precision. On x86, use -msse2 -mfpmath=sse."
#endif
#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || defined(__RECIPROCAL_MATH__) || \
    defined(_M_FP_FAST) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "The certificate does not cover -ffast-math, -Ofast or their parts. Compile without them."
#endif
typedef char constants_must_be_doubles[sizeof 1.0 == sizeof(double) ? 1 : -1];

#define NO_NUMBER ((double)NAN)
#define ENDLESS ((double)INFINITY)
#define EACH_INPUT(i) for (int i = 0; i < SACBF_INPUTS; i++)

#if defined(__GNUC__) && defined(__x86_64__)
#define ALIGNED __attribute__((aligned(64))) /* So that no block of weights spans two cache lines. */
#else
#define ALIGNED
#endif

/* An affine instruction has its argument's width for `second`. Its numbers are, for each block of
 * eight rows, the biases and then the weights column by column. A `where` has its third argument's
 * slot for `place`. */
typedef struct {
    long op, result, width, first, second, place;
} instruction;

/* @tables */

/* On x86-64 Linux, a wide network runs on the widest vectors that the processor has. The compiler's
 * own support library says which those are. Define SACBF_PORTABLE to do without. */
#if HAS_WIDE_LAYER && defined(__GNUC__) && __GNUC__ >= 8 && defined(__x86_64__) && \
    defined(__linux__) && __STDC_HOSTED__ && !defined(SACBF_PORTABLE)
#define CHOOSES_VECTORS 1
#define UP_TO_FOUR(i, count) _Pragma("GCC unroll 4") for (int i = 0; i < count; i++)
#else
#define CHOOSES_VECTORS 0
#endif
