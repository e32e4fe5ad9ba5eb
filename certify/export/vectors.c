/* ---- Layers on @ISA vectors. Each sum keeps the order that it has in `affine`. ---- */
#if CHOOSES_VECTORS
typedef double vector_@ISA __attribute__((vector_size(8 * @WIDTH), aligned(8), may_alias));

/* `count` vectors of rows, for several lanes at once, so that each weight is fetched once. */
__attribute__((target("@ISA"), always_inline))
static inline void rows_@ISA(double *y, const double *x, const double *w, long columns, int lanes,
    int count)
{
    vector_@ISA sums[SACBF_LANES][4] = {{{0.0}}};
    const double *starts[4] = {0};
    UP_TO_FOUR(v, count) {
        starts[v] = w + v * @WIDTH / 8 * 8 * (columns + 1) + v * @WIDTH % 8;
        UP_TO_FOUR(lane, lanes) sums[lane][v] = *(const vector_@ISA *)starts[v];
    }
    for (long column = 0; column < columns; column++) {
        UP_TO_FOUR(v, count) {
            const vector_@ISA weights = *(const vector_@ISA *)(starts[v] + 8 * (column + 1));
            UP_TO_FOUR(lane, lanes) sums[lane][v] += weights * x[lane * SACBF_SLOTS + column];
        }
    }
    UP_TO_FOUR(v, count) {
        UP_TO_FOUR(lane, lanes) {
            *(vector_@ISA *)(y + lane * SACBF_SLOTS + v * @WIDTH) = sums[lane][v];
        }
    }
}

/* Four vectors at a time if the registers hold their sums, and otherwise one block of eight rows. */
__attribute__((target("@ISA"), always_inline))
static inline void lanes_@ISA(double *y, const double *x, const double *w, long rows, long columns,
    int lanes)
{
    long row = 0;
    for (; 2 * lanes <= @WIDTH && row + 4 * @WIDTH - 8 < rows; row += 4 * @WIDTH) {
        rows_@ISA(y + row, x, w + row * (columns + 1), columns, lanes, 4);
    }
    for (; row < rows; row += 8) {
        rows_@ISA(y + row, x, w + row * (columns + 1), columns, lanes, 8 / @WIDTH);
    }
}

/* Each number of lanes gets code of its own. */
__attribute__((target("@ISA")))
static void affine_@ISA(double *y, const double *x, const double *w, long rows, long columns,
    int lanes)
{
    if (lanes == 1) lanes_@ISA(y, x, w, rows, columns, 1);
    else if (lanes == 2) lanes_@ISA(y, x, w, rows, columns, 2);
    else if (lanes == 3) lanes_@ISA(y, x, w, rows, columns, 3);
    else lanes_@ISA(y, x, w, rows, columns, 4);
}

#ifdef OP_TANH
/* The steps of `quarter` and `from_quarter`. Returns how many elements it computed. */
__attribute__((target("@ISA")))
static long tanh_@ISA(double *y, const double *x, long width)
{
    typedef vector_@ISA vector;
    const vector limit = 20.0 + (vector){0.0};
    long done = 0;
    for (; done + @WIDTH <= width; done += @WIDTH) {
        typedef __typeof__(limit < limit) mask;
        const vector given = *(const vector *)(x + done);
        const mask above = given > limit, below = given < -limit;
        const mask ends = (above & (mask)limit) | (below & (mask)-limit);
        const vector a = 0.25 * (vector)(ends | (~(above | below) & (mask)given)), s = a * a;
        const vector p = ((((s + 990.0) * s + 135135.0) * s + 4729725.0) * s + 34459425.0) * a;
        const vector q = (((45.0 * s + 13860.0) * s + 945945.0) * s + 16216200.0) * s + 34459425.0;
        const vector top = 2.0 * p * q, low = p * p + q * q;
        *(vector *)(y + done) = 2.0 * top * low / (top * top + low * low);
    }
    return done;
}
#endif
#endif
