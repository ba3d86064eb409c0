/* Operations on CSR matrices of a fixed pattern, whose rows are sorted. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#define FOR(index, count) for (int64_t index = 0; index < (count); index++)
#define ENTRIES(entry, matrix, row) \
    for (int64_t entry = (matrix)->starts[row]; entry < (matrix)->starts[(row) + 1]; entry++)

/* offsets[cell, n, m]: how far into the row rows[cell, n] the column columns[cell, m] lies. */
void locate(const Sparse *matrix, int64_t cells, int height, const int32_t *rows, int width, const int32_t *columns,
            int32_t *offsets) {
    FOR(cell, cells) FOR(n, height) {
        const int32_t row = rows[cell * height + n], *first = matrix->columns + matrix->starts[row];
        FOR(m, width) {
            int low = 0;
            for (int length = matrix->starts[row + 1] - matrix->starts[row]; length > 1; length -= length / 2)
                low += -(first[low + length / 2] <= columns[cell * width + m]) & length / 2; /* without a branch */
            *offsets++ = low;
        }
    }
}

/* For each entry (i, j) of a symmetric pattern, where (j, i) lies. `next` is a copy of the rows' starts. */
void find_mirrors(const Sparse *matrix, int32_t *next, int32_t *mirrors) {
    FOR(entry, matrix->starts[matrix->height]) mirrors[entry] = next[matrix->columns[entry]]++;
}

/* For each row, the sum of its columns' keys; or the same for the transposed matrix. `sums` is zero. */
void sum_keys(const Sparse *matrix, int transposed, const uint64_t *keys, uint64_t *sums) {
    if (transposed)
        FOR(row, matrix->height) ENTRIES(entry, matrix, row) sums[matrix->columns[entry]] += keys[row];
    else
        FOR(row, matrix->height) ENTRIES(entry, matrix, row) sums[row] += keys[matrix->columns[entry]];
}

/* Some rows, with the columns whose new `numbers` are not -1. A `result` without columns only gets its starts. */
void pick(const Sparse *matrix, const int64_t *rows, const int32_t *numbers, Sparse *result) {
    int32_t count = result->starts[0] = 0;
    FOR(k, result->height) {
        if (!result->columns)
            ENTRIES(entry, matrix, rows[k]) count += numbers[matrix->columns[entry]] >= 0;
        else
            ENTRIES(entry, matrix, rows[k]) if (numbers[matrix->columns[entry]] >= 0) {
                result->columns[count] = numbers[matrix->columns[entry]];
                result->values[count++] = matrix->values[entry];
            }
        result->starts[k + 1] = count;
    }
}

static int same_columns(const Sparse *matrix, int64_t a, int64_t b) {
    const int32_t *const starts = matrix->starts, length = starts[a + 1] - starts[a];
    return a == b || (starts[b + 1] - starts[b] == length &&
                      !memcmp(matrix->columns + starts[a], matrix->columns + starts[b], length * sizeof(int32_t)));
}

/* For the first of each run of up to three rows that have the same columns, their number. */
void group_rows(const Sparse *matrix, int8_t *sizes) {
    for (int64_t row = 0; row < matrix->height; row += sizes[row])
        for (sizes[row] = 1; sizes[row] < 3 && row + sizes[row] < matrix->height && same_columns(matrix, row, row + sizes[row]);)
            sizes[row]++;
}

/* A group of rows times a vector. Their columns are read once. `direction` is 1 or −1, towards the next group. */
__attribute__((always_inline)) static inline void multiply_group(const Sparse *matrix, int64_t row, int size, int direction,
                                                                 const double *vector, double *products) {
    typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));
    const int64_t length = matrix->starts[row + 1] - matrix->starts[row], whole = length / 4 * 4;
    const int32_t *const columns = matrix->columns + matrix->starts[row];
    const double *const values = matrix->values + matrix->starts[row];
    Four sums[3] = {0};
    for (int64_t at = 0; at < whole; at += 4) {
        /* The processor does not foresee such short strides. */
        __builtin_prefetch(values + size * at + direction * 512), __builtin_prefetch(values + size * at + direction * 520);
        __builtin_prefetch(columns + direction * size * length + at);
        const Four x = {vector[columns[at]], vector[columns[at + 1]], vector[columns[at + 2]], vector[columns[at + 3]]};
        FOR(k, size) sums[k] += *(const Four *)(values + k * length + at) * x;
    }
    FOR(k, size) {
        products[k] = sums[k][0] + sums[k][1] + sums[k][2] + sums[k][3];
        FOR(at, length % 4) products[k] += values[k * length + whole + at] * vector[columns[whole + at]];
    }
}

static void multiply_any(const Sparse *matrix, int64_t row, int size, int direction, const double *vector, double *products) {
    if (size == 3) multiply_group(matrix, row, 3, direction, vector, products);
    else if (size == 2) multiply_group(matrix, row, 2, direction, vector, products);
    else multiply_group(matrix, row, 1, direction, vector, products);
}

void multiply(const Sparse *matrix, const int8_t *sizes, const double *vector, double *products) {
    FOR(row, matrix->height) if (sizes[row]) multiply_any(matrix, row, sizes[row], 1, vector, products + row);
}

/* A sweep of Gauss-Seidel through the groups, and one back. Rows whose weight is zero are left alone. */
void relax(const Sparse *matrix, const int8_t *sizes, const double *weights, const double *right_side, double *vector) {
    for (int direction = 1; direction >= -1; direction -= 2) FOR(step, matrix->height) {
        const int64_t row = direction > 0 ? step : matrix->height - 1 - step;
        double products[3];
        if (!sizes[row] || !weights[row]) continue;
        multiply_any(matrix, row, sizes[row], direction, vector, products);
        FOR(k, sizes[row]) vector[row + k] += weights[row + k] * (right_side[row + k] - products[k]);
    }
}

/* Whether two rows of `left` pick rows of `middle` that have the same columns, as those of a node's components do. */
static int alike(const Sparse *left, const Sparse *middle, int64_t row, int64_t other) {
    const int32_t shift = left->starts[other] - left->starts[row];
    if (left->starts[other + 1] - left->starts[row + 1] != shift) return 0;
    ENTRIES(entry, left, row) if (!same_columns(middle, left->columns[entry], left->columns[entry + shift])) return 0;
    return 1;
}

/* The pattern of a sum of products, for each of which `factors` has left, middle and right. Without `columns` it only
   counts, into `starts`. A row's columns are marked in `bits`, and those words in `words`; both are zero, and end so. */
void product_pattern(int count, const Sparse **factors, int64_t width, int64_t *starts, int32_t *columns, uint64_t *bits,
                     uint64_t *words) {
#define BITS(number, flags, offset) \
    for (uint64_t rest = (flags), number; rest && (number = 64 * (offset) + __builtin_ctzll(rest), 1); rest &= rest - 1)
    int64_t next = starts[0] = 0;
    FOR(row, factors[0]->height) {
        int repeats = row > 0;
        FOR(term, count) repeats = repeats && alike(factors[3 * term], factors[3 * term + 1], row, row - 1);
        if (repeats) {
            const int64_t length = next - starts[row - 1];
            if (columns) memcpy(columns + next, columns + next - length, length * sizeof *columns);
            starts[row + 1] = next += length;
            continue;
        }
        int32_t low = width, high = -1;
        FOR(term, count) {
            const Sparse *left = factors[3 * term], *middle = factors[3 * term + 1], *right = factors[3 * term + 2];
            ENTRIES(a, left, row) ENTRIES(b, middle, left->columns[a]) ENTRIES(c, right, middle->columns[b]) {
                const int32_t column = right->columns[c];
                bits[column >> 6] |= 1ULL << (column & 63), words[column >> 12] |= 1ULL << (column >> 6 & 63);
                low = column < low ? column : low, high = column > high ? column : high;
            }
        }
        for (int32_t block = low >> 12; block <= high >> 12; words[block++] = 0) BITS(word, words[block], block) {
            if (columns) { BITS(column, bits[word], word) columns[next++] = column; }
            else next += __builtin_popcountll(bits[word]);
            bits[word] = 0;
        }
        starts[row + 1] = next;
    }
}

/* result += factor left middle right. `sums` is zero, has an entry for each column, and ends as zero.
   Most rows of `right` only renumber a column: `simple` has that number, or -1 for the other rows. */
void add_product(double factor, const Sparse *left, const Sparse *middle, const Sparse *right, const int32_t *simple,
                 Sparse *result, double *sums) {
    FOR(row, left->height) {
        if (left->starts[row] == left->starts[row + 1]) continue;
        ENTRIES(a, left, row) {
            const double weight = factor * left->values[a];
            ENTRIES(b, middle, left->columns[a]) {
                const int32_t column = middle->columns[b];
                if (simple[column] >= 0)
                    sums[simple[column]] += weight * middle->values[b];
                else
                    ENTRIES(c, right, column) sums[right->columns[c]] += weight * middle->values[b] * right->values[c];
            }
        }
        ENTRIES(entry, result, row) {
            result->values[entry] += sums[result->columns[entry]];
            sums[result->columns[entry]] = 0;
        }
    }
}

/* matrix = diag(scales) matrix diag(scales). */
void scale(Sparse *matrix, const double *scales) {
    FOR(row, matrix->height) ENTRIES(entry, matrix, row) matrix->values[entry] *= scales[row] * scales[matrix->columns[entry]];
}

/* For each of some rows, the sum of the squares of its entries, each times its column's scale. */
void row_squares(const Sparse *matrix, int64_t count, const int64_t *rows, const double *scales, double *squares) {
    FOR(k, count) {
        squares[k] = 0;
        ENTRIES(entry, matrix, rows[k]) squares[k] += pow(matrix->values[entry] * scales[matrix->columns[entry]], 2);
    }
}
