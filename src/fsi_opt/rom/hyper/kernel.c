/* The reduced residual, and runs of steps. kernel.py puts kernel.h before this, and the integrands after. */
#include <math.h>
#include <stdint.h>
#include <string.h>
#ifdef __F16C__
#include <immintrin.h>
#endif

#ifdef __AVX512F__
enum { LANES = 16 };
#else
enum { LANES = 8 };
#endif
/* kernel.py pads the tables' rows to whole blocks of POINTS, and their counts to whole packs. */
enum { POINTS = 16, PACK = 4, SUMMED = 64, MEMORY = 8, ORDER = 8, INNER_ITERATIONS = 20 };
typedef float Lanes __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef float Narrow __attribute__((vector_size(4 * PACK), aligned(4), may_alias));
typedef double Pack __attribute__((vector_size(8 * PACK)));
enum { VECTORS = POINTS / LANES };

/* The tables are in single or half precision, since memory limits the speed. The integrand is in double,
   since laws such as ln J lose half their digits at small strains. */
#define ALL(value) ((Pack){0} + (value))
#define EACH for (int i = 0; i < PACK; i++)
#define LOAD(slot) __builtin_convertvector(*(const Narrow *)(x + (slot) * POINTS), Pack)
#define STORE(slot, value) *(Narrow *)(f + (slot) * POINTS) = __builtin_convertvector(value, Narrow)
typedef void Integrand(const float *x, const double *constants, float *f);
extern Integrand *const integrands[];

static double dot(const double *a, const double *b, int n) {
    double sum = 0;
    for (int i = 0; i < n; i++) sum += a[i] * b[i];
    return sum;
}

static void add_product(const Sparse *matrix, const double *vector, const double *start, double *sum, int n) {
    for (int row = 0; row < n; row++) {
        double value = start ? start[row] : 0;
        for (int k = matrix->starts[row]; k < matrix->starts[row + 1]; k++)
            value += matrix->values[k] * vector[matrix->columns[k]];
        sum[row] = value;
    }
}

#if defined(__AVX512F__)
const int reads_half = 1;
#define FROM_HALF(at) (Lanes) _mm512_cvtph_ps(_mm256_loadu_si256((const __m256i *)table->numbers + (at)))
#elif defined(__F16C__)
const int reads_half = 1;
#define FROM_HALF(at) (Lanes) _mm256_cvtph_ps(_mm_loadu_si128((const __m128i *)table->numbers + (at)))
#else
const int reads_half = 0;
#define FROM_HALF(at) (Lanes){0}
#endif
/* The compiler gives each precision a loop of its own. */
#define ENTRY(at) (is_half ? FROM_HALF(at) : ((const Lanes *)table->numbers)[at])
#define INLINED static inline __attribute__((always_inline))

/* One input at a block of points: the sum of `count` columns of a table, from its vector `at` on. */
INLINED void interpolate(const Table *table, int is_half, int64_t at, int count, const float *shares, Lanes *x) {
    Lanes sums[PACK][VECTORS] = {{{0}}};
    int k = 0;
    for (; k + PACK <= count; k += PACK)
        EACH for (int v = 0; v < VECTORS; v++) sums[i][v] += shares[k + i] * ENTRY(at + (k + i) * VECTORS + v);
    for (; k < count; k++)
        for (int v = 0; v < VECTORS; v++) sums[0][v] += shares[k] * ENTRY(at + k * VECTORS + v);
    for (int v = 0; v < VECTORS; v++) x[v] = (sums[0][v] + sums[1][v]) + (sums[2][v] + sums[3][v]);
}

/* Add a table's rows, each times its share. Only a few at a time are summed in single precision. */
INLINED void add_rows(const Table *table, int is_half, int count, const float *shares, int rows, double *result) {
    const int64_t width = (rows + POINTS - 1) / POINTS * VECTORS;
    Lanes sums[width];
    for (int first = 0; first < count; first += SUMMED) {
        memset(sums, 0, sizeof sums);
        for (int k = first; k < first + SUMMED && k < count; k += PACK) {
            const float a = shares[k], b = shares[k + 1], c = shares[k + 2], d = shares[k + 3];
            for (int64_t v = 0, at = k * width; v < width; v++, at++)
                sums[v] += (a * ENTRY(at) + b * ENTRY(at + width)) + (c * ENTRY(at + 2 * width) + d * ENTRY(at + 3 * width));
        }
        for (int row = 0; row < rows; row++) result[row] += ((const float *)sums)[row] * table->scales[row];
    }
}

static void add_tested(const Table *tests, int count, const float *shares, int rows, double *result) {
    if (tests->is_half)
        add_rows(tests, 1, count, shares, rows, result);
    else
        add_rows(tests, 0, count, shares, rows, result);
}

static void integrate(const Equations *e, int index, const float *state, double *result) {
    const Term *term = e->terms + index;
    Lanes x[term->inputs * VECTORS];
    float scaled[term->columns], f[term->outputs * POINTS], outputs[term->outputs * term->points];
    for (int input = 0, column = 0; input < term->inputs; input++)
        for (int k = 0; k < term->windows[2 * input + 1]; k++, column++)
            scaled[column] = state[term->windows[2 * input] + k] * term->values.scales[column];
    for (int64_t first = 0, at = 0; first < term->points; first += POINTS) {
        for (int input = 0, column = 0; input < term->inputs; input++) {
            const int count = term->windows[2 * input + 1];
            if (term->values.is_half)
                interpolate(&term->values, 1, at, count, scaled + column, x + input * VECTORS);
            else
                interpolate(&term->values, 0, at, count, scaled + column, x + input * VECTORS);
            column += count, at += count * VECTORS;
        }
        for (int point = 0; point < POINTS && first + point < term->points; point += PACK) {
            integrands[index]((const float *)x + point, e->constants, f + point);
            for (int output = 0; output < term->outputs; output++)
                EACH outputs[output * term->points + first + point + i] = f[output * POINTS + point + i];
        }
    }
    add_tested(&term->tests, term->outputs * term->points, outputs, e->rows, result);
}

static void add_products(const Equations *e, const double *state, double *result) {
    const Products *p = e->products;
    float changes[e->read_size], products[p->count];
    for (int k = 0; k < e->read_size; k++) changes[k] = (state[k] - p->centre[k]) / p->spans[k];
    for (int k = 0; k < p->count; k++) products[k] = changes[p->pairs[2 * k]] * changes[p->pairs[2 * k + 1]];
    add_tested(&p->tests, p->count, products, e->rows, result);
}

/* A spring on each velocity mode that has left its bounds. It is as stiff as the mode's own equation, whose
   slope at the mean state is 1. Those modes follow the state's first entry. */
static void add_restraint(const Restraint *r, const double *state, double *result) {
    for (int i = 0; i < r->count; i++) {
        const double value = state[1 + i], beyond = value - fmin(fmax(value, r->bounds[i]), r->bounds[r->count + i]);
        if (beyond != 0) result[i] += r->rates ? state[r->rates + 1 + i] : beyond;
    }
}

/* A matrix times the state, plus the first `count` terms. */
static void evaluate(const Equations *e, const double *matrix, int count, const double *state, double *result) {
    float narrow[e->read_size];
    double rounded[e->read_size];
    /* The linear part cancels much of the sampled one, and must see the same numbers. */
    for (int k = 0; k < e->read_size; k++) narrow[k] = state[k];
    for (int k = 0; k < e->read_size; k++) rounded[k] = narrow[k];
    for (int row = 0; row < e->rows; row++) result[row] = dot(matrix + row * e->read_size, rounded, e->read_size);
    for (int index = 0; index < count; index++) integrate(e, index, narrow, result);
}

/* The equations' residuals, followed by the monitored integrals. */
void residual(const Equations *e, const double *state, double *result) {
    evaluate(e, e->linear, e->term_count, state, result);
    if (e->products) add_products(e, state, result);
    add_restraint(&e->restraint, state, result);
}

/* The mix of `count` vectors that is nearest to `target`, by Gram-Schmidt. Both are overwritten. */
static void fit(int count, int n, double vectors[][n], double *target, double damping, double *mix) {
    double shares[count + 1][count + 1];
    for (int j = 0; j < count; j++) {
        const double square = dot(vectors[j], vectors[j], n) + damping + 1e-300;
        for (int k = j + 1; k <= count; k++) {
            double *other = k < count ? vectors[k] : target;
            shares[j][k] = dot(vectors[j], other, n) / square;
            for (int i = 0; i < n; i++) other[i] -= shares[j][k] * vectors[j][i];
        }
    }
    for (int j = count - 1; j >= 0; j--) {
        mix[j] = shares[j][count];
        for (int k = j + 1; k < count; k++) mix[j] -= shares[j][k] * mix[k];
    }
}

/* Combine the backward differences of `past` steps as would best have predicted the last two. */
static void predict(const Equations *e, const double *last, int past, double *guess) {
    const int n = e->unknowns, order = past - 3 < ORDER ? past - 3 : ORDER;
    for (int i = 0; i < n; i++) guess[i] = past > 1 ? 2 * last[i] - last[i - n] : last[i];
    if (order < 1) return;
    double table[order + 3][n], now[order][n], before[order][2 * n], target[2 * n], mix[order];
    for (int k = 0; k < order + 3; k++)
        for (int i = 0; i < n; i++) table[k][i] = e->weights[i] * last[i - k * n];
    for (int j = 0; j < order; j++) {
        for (int k = 0; k < order + 2 - j; k++)
            for (int i = 0; i < n; i++) table[k][i] -= table[k + 1][i];
        if (j == 0) memcpy(target, table[0], sizeof target);
        memcpy(now[j], table[0], sizeof now[j]);
        memcpy(before[j], table[1], sizeof before[j]);
    }
    fit(order, 2 * n, before, target, 1e-2 * e->tolerance * e->tolerance, mix);
    for (int i = 0; i < n; i++) {
        double change = 0;
        for (int j = 0; j < order; j++) change += mix[j] * now[j][i];
        guess[i] = last[i] + change / e->weights[i];
    }
}

/* Anderson's acceleration. `past` has room for 2 MEMORY + 2 rows. Moves q on from `end` = q + its step. */
static double accelerate(const Equations *e, int iteration, double past[][e->unknowns], const double *end, double *q) {
    const int n = e->unknowns, count = iteration < MEMORY ? iteration : MEMORY, slot = (iteration + MEMORY - 1) % MEMORY;
    double(*steps)[n] = past, (*ends)[n] = past + MEMORY, *last_step = past[2 * MEMORY], *last_end = past[2 * MEMORY + 1];
    double step[n], work[MEMORY][n], mix[MEMORY];
    for (int i = 0; i < n; i++) {
        step[i] = (end[i] - q[i]) * e->weights[i];
        if (count) steps[slot][i] = step[i] - last_step[i], ends[slot][i] = end[i] - last_end[i];
        last_step[i] = step[i], last_end[i] = q[i] = end[i];
    }
    const double size = sqrt(dot(step, step, n));
    memcpy(work, steps, count * sizeof work[0]);
    fit(count, n, work, step, 1e-4 * size * size, mix);
    for (int j = 0; j < count; j++)
        for (int i = 0; i < n; i++) q[i] -= mix[j] * ends[j][i];
    return size;
}

static void correct(const Equations *e, const double *q, const double *result, double *end) {
    for (int i = 0; i < e->unknowns; i++) end[i] = q[i] - dot(e->inverse + i * e->unknowns, result, e->unknowns);
}

/* From q, with its state and residual, solve with the costly terms' remainder held as it is there.
   A slender solid is the cheap term, and the one whose Jacobian is furthest from the mean state's. */
static void settle(const Equations *e, const double *start, const double *result, double *q, double *state) {
    double held[e->rows], inner[e->rows], end[e->unknowns], past[2 * MEMORY + 2][e->unknowns], goal = 0;
    for (int iteration = 0; iteration < INNER_ITERATIONS; iteration++) {
        add_product(&e->unknown, q, start, state, e->read_size);
        evaluate(e, e->inner, e->cheap_count, state, inner);
        for (int row = 0; row < e->rows; row++) {
            if (!iteration) held[row] = result[row] - inner[row];
            inner[row] += held[row];
        }
        correct(e, q, inner, end);
        const double size = accelerate(e, iteration, past, end, q);
        if (!iteration) goal = fmax(0.01 * size, 0.1 * e->tolerance);
        if (!(size > goal)) return;
    }
}

/* Quasi-Newton. Returns the residuals taken, or 0 without convergence. */
static int solve(const Equations *e, const double *start, double *q, double *state, double *result) {
    double end[e->unknowns], past[2 * MEMORY + 2][e->unknowns];
    for (int iteration = 0; iteration < e->most_iterations; iteration++) {
        add_product(&e->unknown, q, start, state, e->read_size);
        residual(e, state, result);
        memcpy(end, q, sizeof end);
        if (e->cheap_count)
            settle(e, start, result, end, state);
        else
            correct(e, q, result, end);
        const double size = accelerate(e, iteration, past, end, q);
        if (!isfinite(size)) return 0;
        if (size <= e->tolerance) return iteration + 1;
    }
    return 0;
}

/* Take up to `count` steps, and return how many converged. `states` starts with the accepted one,
   and `unknowns` with those of the `past` steps up to it. */
int64_t march(const Equations *e, int64_t count, int64_t past, const double *loads, double *states,
              double *unknowns, double *results, int64_t *iterations) {
    double given[e->size + e->loads], start[e->size];
    for (int step = 0; step < count; step++) {
        double *state = states + (step + 1) * e->size, *q = unknowns + (past + step) * e->unknowns;
        memcpy(given, state - e->size, sizeof start);
        memcpy(given + e->size, loads + step * e->loads, e->loads * sizeof *loads);
        add_product(&e->known, given, 0, start, e->size);
        predict(e, q - e->unknowns, past + step, q);
        iterations[step] = solve(e, start, q, state, results + step * e->rows);
        if (!iterations[step]) return step;
        add_product(&e->unknown, q, start, state, e->size);
    }
    return count;
}
