"""A solver of quadratic programs, as C99 source.

The only one that CasADi writes as plain C, qrqp, fails where the active limits are linearly
dependent, as when an input ramps at its fastest and lands on its bound.
"""

# It needs N_X unknowns and N_ROWS limits, whose sparse rows `row_start` and `column` describe.
SOLVER = """\
/* Minimise x'Hx / 2 + g'x, with lower <= A x <= upper. A holds its nonzeros, row by row. */
typedef struct {
    double H[N_X][N_X], g[N_X], A[N_NONZEROS], lower[N_ROWS], upper[N_ROWS];
} program;

/* The limits that hold with equality. The rows of J are orthonormal under H. R[k] is J times the
 * normal of limit k, and is zero after its entry k. */
typedef struct {
    double J[N_X][N_X], (*R)[N_X], multiplier[N_X + 1];
    int size;
} active_set;

static double dot(const double *a, const double *b, int n)
{
    double sum = 0.0;
    for (int i = 0; i < n; i++)
        sum += a[i] * b[i];
    return sum;
}

static void add_scaled(double *x, double factor, const double *direction, int n)
{
    for (int i = 0; i < n; i++)
        x[i] += factor * direction[i];
}

static double row_times(const program *p, int row, const double *x)
{
    double sum = 0.0;
    for (int k = row_start[row]; k < row_start[row + 1]; k++)
        sum += p->A[k] * x[column[k]];
    return sum;
}

static void rotate(double *a, double *b, double c, double s)
{
    double first = c * *a + s * *b;
    *b = c * *b - s * *a;
    *a = first;
}

/* Turn rows i and i + 1 of J, so that entry i + 1 of the first of these vectors becomes 0. */
static void givens(active_set *set, int i, double (*vectors)[N_X], int n_vectors)
{
    double c = vectors[0][i], s = vectors[0][i + 1], length = hypot(c, s);
    if (s == 0.0)
        return;
    c /= length, s /= length;
    for (int k = 0; k < n_vectors; k++)
        rotate(&vectors[k][i], &vectors[k][i + 1], c, s);
    for (int k = 0; k < N_X; k++)
        rotate(&set->J[i][k], &set->J[i + 1][k], c, s);
}

/* Write the inverse of H's Cholesky factor to J, which is zero. Return 0 if H is not definite. */
static int invert_root(double (*H)[N_X], double (*J)[N_X])
{
    for (int i = 0; i < N_X; i++) {
        double pivot;
        for (int j = 0; j < i; j++)
            H[i][j] = (H[i][j] - dot(H[i], H[j], j)) / H[j][j];
        pivot = H[i][i] - dot(H[i], H[i], i);
        if (!(pivot > 0.0))
            return 0;
        H[i][i] = sqrt(pivot);
        J[i][i] = 1.0 / H[i][i];
        for (int j = 0; j < i; j++)
            add_scaled(J[i], -H[i][j] / H[i][i], J[j], j + 1);
    }
    return 1;
}

static void release(active_set *set, int k)
{
    for (int i = k; i < set->size; i++)
        set->multiplier[i] = set->multiplier[i + 1];
    set->size--;
    memmove(set->R + k, set->R + k + 1, (size_t)(set->size - k) * sizeof *set->R);
    for (int i = k; i < set->size; i++)
        givens(set, i, set->R + i, set->size - i);
}

/* Move x until a row has changed by `gap`, and keep it there. On the way, release each limit
 * whose multiplier falls to zero. Return 0 if the limits contradict each other. */
static int enforce(const program *p, active_set *set, int row, double gap, double *x)
{
    double sign = gap > 0.0 ? 1.0 : -1.0;
    set->multiplier[set->size] = 0.0;
    for (gap = fabs(gap);;) {
        double d[N_X], rate[N_X], slope = 0.0, step = INFINITY;
        int n = set->size, blocking = -1;
        for (int i = 0; i < N_X; i++)
            d[i] = sign * row_times(p, row, set->J[i]);
        for (int i = N_X - 2; i >= n; i--)
            givens(set, i, &d, 1);
        /* Row n of J is now the best way to go, unless the active limits already fix this row. */
        if (n < N_X && d[n] * d[n] > 1e-24 * dot(d, d, n))
            slope = d[n], step = gap / (slope * slope);
        memcpy(rate, d, sizeof d);
        for (int k = n - 1; k >= 0; k--) {
            rate[k] /= set->R[k][k];
            add_scaled(rate, -rate[k], set->R[k], k);
            if (rate[k] > 0.0 && set->multiplier[k] < step * rate[k])
                blocking = k, step = set->multiplier[k] / rate[k];
        }
        if (!isfinite(step))
            return 0;
        if (slope != 0.0)
            add_scaled(x, step * slope, set->J[n], N_X);
        gap -= step * slope * slope;
        add_scaled(set->multiplier, -step, rate, n);
        set->multiplier[n] += step;
        if (blocking < 0) {
            memcpy(set->R[set->size++], d, sizeof d);
            return 1;
        }
        release(set, blocking);
    }
}

/* The dual active-set method of Goldfarb and Idnani (1983): from the free minimum, enforce the
 * most violated limit until there is none. It overwrites H. Return 0 on failure. */
static int minimise(program *p, double *x)
{
    active_set set = {.R = p->H};
    if (!invert_root(p->H, set.J))
        return 0;
    memset(x, 0, N_X * sizeof *x);
    for (int i = 0; i < N_X; i++)
        add_scaled(x, -dot(set.J[i], p->g, N_X), set.J[i], N_X);
    for (int iteration = 0; iteration < 10 * N_ROWS; iteration++) {
        int worst = 0;
        double widest = 0.0;
        for (int row = 0; row < N_ROWS; row++) {
            double value = row_times(p, row, x);
            double gap = fmin(fmax(value, p->lower[row]), p->upper[row]) - value;
            if (fabs(gap) > fabs(widest))
                worst = row, widest = gap;
        }
        if (fabs(widest) < 1e-9)
            return isfinite(dot(x, x, N_X));
        if (!enforce(p, &set, worst, widest, x))
            return 0;
    }
    return 0;
}
"""
