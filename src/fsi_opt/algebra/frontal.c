/* Multifrontal LU factors (Duff and Reid, 1983) as dense panels, computed in the precision `real` and kept as `stored`.

   A panel eliminates some pivots of a front [A B; C E]. It stores A⁻¹ and C in `lower`, and (A⁻¹ B)ᵀ in `upper`,
   which is filled from its end. Entries lie in the very order in which a solve reads them: see `pack`. So a solve is
   two passes forwards through memory, with no division and no index in its inner loops.

   A SYMMETRIC matrix needs no C. It has (A⁻¹ B)ᵀ in that place, and no `upper`. */
#include <math.h>
#include <string.h>
#ifdef __SSE__
#include <immintrin.h>
/* Fill decays to subnormal numbers, which are a hundred times slower than zeros. */
#define FLUSHING for (unsigned saved = _mm_getcsr(), once = (_mm_setcsr(saved | 0x8040), 1); once; once = 0, _mm_setcsr(saved))
#else
#define FLUSHING
#endif

#define FOR(index, count) for (int64_t index = 0; index < (count); index++)
#define PADDED(count) (((count) + PADDING - 1) / PADDING * PADDING)
#define MIN(a, b) ((a) < (b) ? (a) : (b))
typedef real Lanes __attribute__((vector_size(32), aligned(sizeof(real)), may_alias));
enum { LANES = sizeof(Lanes) / sizeof(real), GROUP = 4, BYTES_AHEAD = 2048 };
typedef void Gemm(char *, char *, int *, int *, int *, real *, real *, int *, real *, int *, real *, real *, int *);

#if HALVED && defined(__F16C__)
#define LOAD(at) ((Lanes)_mm256_cvtph_ps(_mm_loadu_si128((const __m128i *)(at))))
#define STORE(at, lanes) _mm_storeu_si128((__m128i *)(at), _mm256_cvtps_ph((__m256)(lanes), _MM_FROUND_TO_NEAREST_INT))
#elif HALVED /* Without that conversion, the upper half of each number is kept (bfloat16). It has a digit less. */
typedef uint32_t Words __attribute__((vector_size(32)));
typedef uint16_t Halves __attribute__((vector_size(16), aligned(2), may_alias));
#define LOAD(at) ((Lanes)(__builtin_convertvector(*(const Halves *)(at), Words) << 16))
#define STORE(at, lanes) (*(Halves *)(at) = __builtin_convertvector(((Words)(lanes) + 0x8000) >> 16, Halves))
#else
#define LOAD(at) (*(const Lanes *)(at))
#define STORE(at, lanes) (*(Lanes *)(at) = (lanes))
#endif

/* Store a matrix whose columns lie `stride` apart: a GROUP of columns at a time, and of those one vector of each in
   turn. Columns are filled up with zeros. Returns the end. */
static stored *pack(stored *to, const real *from, int64_t stride, int height, int width) {
    for (int j = 0; j < width; j += GROUP)
        for (int i = 0; i < PADDED(height); i += LANES) FOR(k, MIN(GROUP, width - j)) {
            const real *const at = from + (j + k) * stride + i;
            Lanes lanes = {0};
            if (i + LANES <= height) lanes = *(const Lanes *)at; else FOR(lane, height - i) lanes[lane] = at[lane];
            STORE(to, lanes), to += LANES;
        }
    return to;
}

/* Gauss-Jordan with row pivoting, in place. Returns 0 if the matrix is not finite.
   A pivot that vanishes is replaced by a small one (static pivoting), for entries of the order of 1. */
static int invert(int size, real *matrix) {
    const int height = PADDED(size);
    int swapped[size];
    real multipliers[height];
    FOR(k, size) {
        real *const column = matrix + k * height;
        int best = k;
        for (int i = k + 1; i < size; i++) best = fabs(column[i]) > fabs(column[best]) ? i : best;
        if (!isfinite(column[best])) return 0;
        if (fabs(column[best]) < 1e-30) column[best] = sizeof(real) == 4 ? -1e-4 : -1e-8;
        if ((swapped[k] = best) != k) FOR(j, size) {
            const real kept = matrix[j * height + k];
            matrix[j * height + k] = matrix[j * height + best], matrix[j * height + best] = kept;
        }
        const real inverse = 1 / column[k];
        FOR(i, height) multipliers[i] = column[i], column[i] = 0;
        column[k] = 1;
        FOR(j, size) {
            real *const other = matrix + j * height, factor = other[k] * inverse;
            for (int i = 0; i < height; i += LANES) *(Lanes *)(other + i) -= factor * *(Lanes *)(multipliers + i);
            other[k] = factor;
        }
    }
    for (int k = size - 1; k >= 0; k--) if (swapped[k] != k) FOR(i, height) {
        const real kept = matrix[k * height + i];
        matrix[k * height + i] = matrix[swapped[k] * height + i], matrix[swapped[k] * height + i] = kept;
    }
    return 1;
}

/* Add a child's update, whose rows lie at `places` of the front. */
static void extend_add(real *front, int64_t height, const real *update, int64_t size, const int32_t *places) {
    int32_t runs[size + 1], count = 0;
    FOR(i, size) if (!i || places[i] != places[i - 1] + 1) runs[count++] = i;
    runs[count] = size;
    FOR(j, size) {
        real *restrict const target = front + places[j] * height;
        const real *restrict const source = update + j * size;
        if (size < 12 * count)
            FOR(i, size) target[places[i]] += source[i];
        else
            FOR(run, count) {
                real *restrict const part = target + places[runs[run]] - runs[run];
                for (int64_t i = runs[run]; i < runs[run + 1]; i++) part[i] += source[i];
            }
    }
}

/* C −= A Bᵀ, where the columns of each lie `stride` apart. */
static void subtract_outer(Gemm *gemm, int height, int width, int depth, int stride, real *a, real *b, real *c) {
    real one = 1, minus = -1;
    if (height && width) gemm("N", "T", &height, &width, &depth, &minus, a, &stride, b, &stride, &one, c, &stride);
}

#define AT(row, column) (front + (column) * height + (row))

/* Returns 0 at a panel that is not finite. What is left of the last front, which is not eliminated, stays in `front`.
   `positions` has that of each of the matrix's rows in the tree. `upper` points to its end. `beside` has room for a
   BLOCK of the largest front. */
int factorise(const Tree *tree, const Sparse *matrix, const int32_t *mirrors, const int32_t *positions, void *blas,
              stored *lower, stored *upper, real *front, real *stack, real *beside, int32_t *places, int32_t *waiting) {
    int regular = 1;
    real one = 1, zero = 0, inverse[PADDED(PANEL) * PANEL];
    FLUSHING for (int64_t number = 0; number < tree->count && regular; number++) {
        const int32_t first = tree->firsts[number], *updates = tree->updates + tree->update_starts[number];
        int own = tree->firsts[number + 1] - first, rest = tree->update_starts[number + 1] - tree->update_starts[number];
        int size = own + rest;
        const int64_t height = size;
        memset(front, 0, height * height * sizeof *front);
        FOR(i, own) places[first + i] = i;
        FOR(i, rest) places[updates[i]] = own + i;
        FOR(i, own) {
            const int32_t row = tree->rows[first + i];
            for (int64_t entry = matrix->starts[row]; entry < matrix->starts[row + 1]; entry++) {
                const int32_t position = positions[matrix->columns[entry]];
                if (position < first) continue;
                front[places[position] * height + i] = matrix->values[entry];
                if (position >= first + own) front[i * height + places[position]] = matrix->values[mirrors[entry]];
            }
        }
        FOR(_, tree->children[number]) {
            const int32_t child = *--waiting;
            const int64_t count = tree->update_starts[child + 1] - tree->update_starts[child];
            int32_t at[count + 1];
            FOR(i, count) at[i] = places[tree->updates[tree->update_starts[child] + i]];
            extend_add(front, height, stack -= count * count, count, at);
        }
        if (number == tree->count - 1) break;

        /* A block's panels update only its own rows and columns, so that the rest is gone through less often. */
        for (int start = 0; start < own; start += BLOCK) {
            int end = MIN(start + BLOCK, own), far = size - end;
            for (int done = start; done < end && regular; done += PANEL) {
                int width = MIN(PANEL, end - done), next = done + width, left = size - next, near = end - next, wide = PADDED(width);
                real *const below = AT(next, done), *const solved = beside + (done - start) * height;
                FOR(j, width) FOR(i, wide) inverse[j * wide + i] = i < width ? *AT(done + i, done + j) : 0;
                regular = invert(width, inverse);
                if (left)
                    ((Gemm *)blas)("T", "T", &left, &width, &width, &one, AT(done, next), &size, inverse, &wide, &zero, solved + next, &size);
                subtract_outer(blas, left, near, width, size, below, solved + next, AT(next, next));
                subtract_outer(blas, near, far, width, size, below, solved + end, AT(next, end));
                lower = pack(pack(lower, inverse, wide, width, width), SYMMETRIC ? solved + next : below, height, left, width);
                if (!SYMMETRIC) pack(upper -= PADDED(left) * width, solved + next, height, left, width);
            }
            subtract_outer(blas, far, far, end - start, size, AT(end, start), beside + end, AT(end, end));
        }
        FOR(j, rest) memcpy(stack + j * rest, front + (own + j) * height + own, rest * sizeof *stack);
        stack += (int64_t)rest * rest, *waiting++ = number;
    }
    return regular;
}

/* Runs `body` for each group of a packed matrix's columns, with their `count` known to the compiler. */
#define GROUPS(body)                                                        \
    int j = 0;                                                              \
    for (; j + GROUP <= width; j += GROUP) { enum { count = GROUP }; body } \
    if (width - j == 3) { enum { count = 3 }; body }                        \
    if (width - j == 2) { enum { count = 2 }; body }                        \
    if (width - j == 1) { enum { count = 1 }; body }
/* Steps through a group's rows. Short panels end before the processor would see the need to fetch ahead. */
#define ROWS for (int i = 0; i < height && fetch_ahead(a, count); i += LANES, a += count * LANES)
static inline int fetch_ahead(const stored *a, int count) {
    for (int byte = 0; byte < count * LANES * sizeof *a; byte += 64) __builtin_prefetch((const char *)a + BYTES_AHEAD + byte);
    return 1;
}

/* y −= A x, for a packed matrix and its padded height. */
static inline void subtract_product(int height, int width, const stored *restrict a, const real *restrict x, real *restrict y) {
    GROUPS(ROWS {
        Lanes sum = *(Lanes *)(y + i);
        FOR(k, count) sum -= LOAD(a + k * LANES) * x[j + k];
        *(Lanes *)(y + i) = sum;
    })
}

static inline real sum_of(Lanes lanes) {
    typedef real Half __attribute__((vector_size(16)));
    const union { Lanes whole; Half halves[2]; } parts = {lanes};
    const Half half = parts.halves[0] + parts.halves[1];
    real sum = 0;
    FOR(lane, LANES / 2) sum += half[lane];
    return sum;
}

/* y −= Aᵀ x. */
static inline void subtract_transposed(int height, int width, const stored *restrict a, const real *restrict x, real *restrict y) {
    GROUPS({
        Lanes sums[count] = {0};
        ROWS FOR(k, count) sums[k] += LOAD(a + k * LANES) * *(const Lanes *)(x + i);
        FOR(k, count) y[j + k] -= sum_of(sums[k]);
    })
}

/* x = A⁻¹ x or A⁻ᵀ x, for a panel's pivots. */
static inline void apply_inverse(int width, const stored *inverse, int transposed, real *x) {
    real given[PANEL], result[PANEL];
    FOR(i, PADDED(width)) given[i] = i < width ? -x[i] : 0, result[i] = 0;
    (transposed ? subtract_transposed : subtract_product)(PADDED(width), width, inverse, given, result);
    FOR(i, width) x[i] = result[i];
}

#define FRONT(number)                                                                                \
    const int32_t first = tree->firsts[number], own = tree->firsts[number + 1] - first;              \
    const int32_t *const updates = tree->updates + tree->update_starts[number];                      \
    const int32_t rest = tree->update_starts[number + 1] - tree->update_starts[number]

/* The forward pass, on `x` in the tree's order. `upper` points to its end. `work` has room for the largest front and
   its padding. */
void eliminate(const Tree *tree, const stored *lower, const stored *upper, int transposed, real *x, real *work) {
    FLUSHING FOR(number, tree->count - 1) {
        FRONT(number);
        memcpy(work, x + first, own * sizeof *x);
        memset(work + own, 0, (rest + PADDING) * sizeof *x);
        for (int done = 0; done < own; done += PANEL) {
            const int width = MIN(PANEL, own - done), tall = PADDED(own + rest - done - width);
            const stored *const inverse = lower;
            if (!transposed && !SYMMETRIC) apply_inverse(width, inverse, 0, work + done);
            lower += PADDED(width) * width, upper -= SYMMETRIC ? 0 : tall * width;
            subtract_product(tall, width, transposed && !SYMMETRIC ? upper : lower, work + done, work + done + width);
            lower += tall * width;
            if (SYMMETRIC) apply_inverse(width, inverse, 0, work + done);
        }
        memcpy(x + first, work, own * sizeof *x);
        FOR(i, rest) x[updates[i]] += work[own + i];
    }
}

/* The backward pass, once the last front's part of `x` is solved for. `lower` points to its end. */
void substitute(const Tree *tree, const stored *lower, const stored *upper, int transposed, real *x, real *work) {
    FLUSHING for (int64_t number = tree->count - 2; number >= 0; number--) {
        FRONT(number);
        memcpy(work, x + first, own * sizeof *x);
        FOR(i, rest) work[own + i] = x[updates[i]];
        memset(work + own + rest, 0, PADDING * sizeof *x);
        for (int done = (own - 1) / PANEL * PANEL; done >= 0; done -= PANEL) {
            const int width = MIN(PANEL, own - done), tall = PADDED(own + rest - done - width);
            lower -= tall * width;
            subtract_transposed(tall, width, transposed || SYMMETRIC ? lower : upper, work + done + width, work + done);
            lower -= PADDED(width) * width, upper += SYMMETRIC ? 0 : tall * width;
            if (transposed && !SYMMETRIC) apply_inverse(width, lower, 1, work + done);
        }
        memcpy(x + first, work, own * sizeof *x);
    }
}
