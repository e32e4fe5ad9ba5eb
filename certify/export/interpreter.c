/* ---- The graph, computed node by node. Only the operations that it uses are compiled. ---- */

#if defined(OP_TANH) || defined(OP_SIGMOID)
/* Lambert's continued fraction for tanh(x/4), then the doubling formula twice. Within 2^-47. */
static double quarter(double x)
{
    return 0.25 * (x > 20.0 ? 20.0 : x < -20.0 ? -20.0 : x);
}

static inline double from_quarter(double a)
{
    const double s = a * a;
    const double p = ((((s + 990.0) * s + 135135.0) * s + 4729725.0) * s + 34459425.0) * a;
    const double q = (((45.0 * s + 13860.0) * s + 945945.0) * s + 16216200.0) * s + 34459425.0;
    const double top = 2.0 * p * q, low = p * p + q * q;
    return 2.0 * top * low / (top * top + low * low);
}
#endif

#ifdef OP_TANH
/* Blocks of a fixed length with no branch, which compilers turn into vector instructions. */
static void tanh_layer(double *restrict y, const double *restrict x, long width)
{
    long done = 0;
#if CHOOSES_VECTORS
    if (__builtin_cpu_supports("avx512f")) done = tanh_avx512f(y, x, width);
    else if (__builtin_cpu_supports("avx2")) done = tanh_avx2(y, x, width);
#endif
    for (long i = done; i < width; i++) y[i] = quarter(x[i]);
    for (; done + 8 <= width; done += 8) {
        for (int i = 0; i < 8; i++) y[done + i] = from_quarter(y[done + i]);
    }
    for (; done < width; done++) y[done] = from_quarter(y[done]);
}
#endif

#if defined(OP_AFFINE) && defined(__GNUC__) && defined(__AVX__)
/* The same as below, four rows at once, with sums of their own for odd and even columns. */
typedef double four __attribute__((vector_size(32), aligned(8), may_alias));

static void affine(double *restrict y, const double *restrict x, const double *restrict numbers,
                   long rows, long columns)
{
    const four *w = (const four *)numbers;
    for (long row = 0; row < rows; row += 8) {
        four s0 = w[0], s1 = w[1], t0 = {0.0}, t1 = {0.0};
        w += 2;
        for (long column = 0; column + 1 < columns; column += 2, w += 4) {
            s0 += w[0] * x[column], s1 += w[1] * x[column];
            t0 += w[2] * x[column + 1], t1 += w[3] * x[column + 1];
        }
        if (columns % 2) s0 += w[0] * x[columns - 1], s1 += w[1] * x[columns - 1], w += 2;
        *(four *)(y + row) = s0 + t0;
        *(four *)(y + row + 4) = s1 + t1;
    }
}
#elif defined(OP_AFFINE)
static void affine(double *restrict y, const double *restrict x, const double *restrict w,
                   long rows, long columns)
{
    for (long row = 0; row < rows; row += 8, y += 8) {
        double s0 = w[0], s1 = w[1], s2 = w[2], s3 = w[3];
        double s4 = w[4], s5 = w[5], s6 = w[6], s7 = w[7];
        w += 8;
        for (long column = 0; column < columns; column++, w += 8) {
            const double v = x[column];
            s0 += w[0] * v, s1 += w[1] * v, s2 += w[2] * v, s3 += w[3] * v;
            s4 += w[4] * v, s5 += w[5] * v, s6 += w[6] * v, s7 += w[7] * v;
        }
        y[0] = s0, y[1] = s1, y[2] = s2, y[3] = s3, y[4] = s4, y[5] = s5, y[6] = s6, y[7] = s7;
    }
}
#endif

/* One instruction, for one lane. */
static void execute(double *values, const instruction *now)
{
    switch (now->op) {
/* @cases */
    default: /* An unknown opcode. No test admits a NaN. */
        for (long i = 0; i < now->width; i++) values[now->result + i] = NO_NUMBER;
    }
}
