/* Four numbers that go through the same arithmetic at once. */

#include <math.h>
#include <stdint.h>

enum { LANES = 4 };
typedef int64_t Index;
typedef double Lanes __attribute__((vector_size(LANES * sizeof(double))));
typedef int64_t Bits __attribute__((vector_size(sizeof(Lanes)))); /* all or none, if compared */

/* Macros, since how a function passes a vector depends on the processor. */
#define ALL(x) ((x) - (Lanes){0})
#define WHERE(condition, a, b) ((Lanes)(((Bits)(a) & (condition)) | ((Bits)(b) & ~(condition))))
#define IS_FINITE(a) ((a) - (a) == 0)

/* A row of a table of n columns for each lane. */
static inline void gather(Lanes *to, const double *table, Index n, const Index *rows) {
    for (const double *a = table; a < table + n; a++)
        *to++ = (Lanes){a[rows[0] * n], a[rows[1] * n], a[rows[2] * n], a[rows[3] * n]};
}

static inline void extract(double *to, const Lanes *from, Index n, int lane) {
    for (Index j = 0; j < n; j++) to[j] = from[j][lane];
}

/* exp(a) = 2^k exp(r), where r is so small that Taylor's series ends in the rounding at r^12.
   NaN stays NaN. libm's own takes one number at a time. */
static inline void exponentiate(Lanes *a) {
    const double ROUND = 0x1.8p52; /* a sum with it has the nearest integer in its last bits */
    const double LN2_HEAD = 0x1.62e42feep-1, LN2_TAIL = 0x1.a39ef35793c76p-33;
    Lanes x = WHERE(*a > 700, ALL(700), WHERE(*a < -700, ALL(-700), *a));
    Lanes rounded = x * M_LOG2E + ROUND, k = rounded - ROUND;
    Lanes r = x - k * LN2_HEAD - k * LN2_TAIL, r2 = r * r, r4 = r2 * r2;
    /* In Estrin's order, whose terms need not wait for each other. */
    Lanes low = r + r2 * (1. / 2 + r * (1. / 6));
    Lanes middle = 1. / 24 + r * (1. / 120) + r2 * (1. / 720 + r * (1. / 5040));
    Lanes high = 1. / 40320 + r * (1. / 362880) + r2 * (1. / 3628800 + r * (1. / 39916800));
    Lanes series = 1 + (low + r4 * (middle + r4 * (high + r4 * (1. / 479001600))));
    *a = series * (Lanes)((((Bits)rounded + 1023) & 2047) << 52);
}

/* log(1 + a) = 2 artanh(s), for a from 0 to 1. Then s is at most 1/3, and the series ends in the
   rounding at s^31. Four sums, which need not wait for each other. */
static inline void log_one_plus(Lanes *a) {
    Lanes s = *a / (2 + *a), s2 = s * s, s4 = s2 * s2, s8 = s4 * s4, sums[4] = {0};
    for (int k = 15; k >= 0; k--) sums[k % 4] = sums[k % 4] * s8 + 2. / (2 * k + 1);
    *a = s * (sums[0] + s2 * sums[1] + s4 * (sums[2] + s2 * sums[3]));
}
