/* What kernel.py sees of kernel.c. Both cffi and the compiler read it. */
typedef struct {
    int64_t is_half;
    const void *numbers;
    const float *scales; /* one for each column */
} Table;

typedef struct {
    int64_t points, inputs, outputs, columns;
    const int64_t *windows; /* for each input, the first coordinate that it reads and how many */
    Table values;           /* (blocks of points, columns, points of a block) */
    Table tests;            /* (outputs, points, rows) */
} Term;

typedef struct {
    int64_t count;
    const int32_t *pairs;
    const double *centre, *spans;
    Table tests; /* (pairs, rows) */
} Products;

typedef struct {
    int64_t count;
    int64_t rates; /* in a derivative's equations, where the state's derivative begins; otherwise 0 */
    const double *bounds; /* (2, count): the lowest and highest value of each velocity mode */
} Restraint;

typedef struct {
    const int32_t *starts, *columns;
    const double *values;
} Sparse;

typedef struct {
    int64_t term_count, cheap_count, size, read_size, loads, unknowns, rows, most_iterations;
    double tolerance;
    const Term *terms;
    const Products *products;
    const double *constants;
    const double *linear;  /* (rows, read_size) */
    const double *inner;   /* the same, for the inner iteration */
    const double *inverse; /* of an approximate Jacobian */
    const double *weights; /* make the unknowns relative */
    Sparse known, unknown;
    Restraint restraint;
} Equations;

extern const int reads_half;
void residual(const Equations *e, const double *state, double *result);
int64_t march(const Equations *e, int64_t count, int64_t past, const double *loads, double *states,
              double *unknowns, double *results, int64_t *iterations);
