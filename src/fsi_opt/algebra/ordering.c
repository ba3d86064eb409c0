/* The symbolic part of a multifrontal factorisation. Graphs are symmetric, and include their diagonal. */
#include <stdlib.h>

#define FOR(index, count) for (int64_t index = 0; index < (count); index++)
#define ENTRIES(entry, matrix, row) \
    for (int64_t entry = (matrix)->starts[row]; entry < (matrix)->starts[(row) + 1]; entry++)

/* Give each node a rank before every `late` neighbour that has all its neighbours. That costs no fill.
   `marks` is −1 throughout. */
void advance_dominated(const Sparse *graph, const int8_t *late, double *ranks, int32_t *marks) {
    FOR(node, graph->height) if (late[node]) {
        ENTRIES(entry, graph, node) marks[graph->columns[entry]] = node;
        ENTRIES(entry, graph, node) {
            const int32_t other = graph->columns[entry];
            int dominated = !late[other] && ranks[other] > ranks[node];
            for (int64_t k = graph->starts[other]; dominated && k < graph->starts[other + 1]; k++)
                dominated = marks[graph->columns[k]] == node;
            if (dominated) ranks[other] = ranks[node] - 0.5;
        }
    }
}

/* The elimination tree (Liu, 1990), and the weight of the rows below each node's pivot in the factors. */
void elimination_tree(const Sparse *graph, const int64_t *weights, int32_t *parents, int64_t *below, int32_t *marks) {
    FOR(row, graph->height) {
        parents[row] = -1, below[row] = 0, marks[row] = row;
        ENTRIES(entry, graph, row)
            for (int32_t node = graph->columns[entry]; node < row && marks[node] != row; node = parents[node]) {
                marks[node] = row, below[node] += weights[row];
                if (parents[node] < 0) parents[node] = row;
            }
    }
}

/* Merge each of the first `count` nodes into its parent's front where that stores few more zeros:
   at most `fixed`, plus `per_row` for each row below it. `weights` become those of the fronts. */
void amalgamate(int64_t count, const int32_t *parents, const int64_t *below, double fixed, double per_row,
                int64_t *weights, int32_t *fronts) {
    FOR(node, count) {
        const int32_t parent = parents[node];
        fronts[node] = node;
        if (parent >= 0 && parent < count &&
            weights[node] * (weights[parent] + below[parent] - below[node]) <= fixed + per_row * below[node])
            fronts[node] = parent, weights[parent] += weights[node];
    }
    for (int64_t node = count - 1; node >= 0; node--) fronts[node] = fronts[fronts[node]];
}

static int ascending(const void *a, const void *b) { return *(const int32_t *)a - *(const int32_t *)b; }

/* Fill in `tree->updates`: for each front, the later positions that its pivots or its children reach. */
void find_updates(const Sparse *matrix, const int32_t *positions, Tree *tree, int32_t *marks, int32_t *waiting) {
    FOR(front, tree->count) {
        int32_t *const found = tree->updates + tree->update_starts[front], *next = found;
#define TAKE(position) \
    if ((position) >= tree->firsts[front + 1] && marks[position] != front) marks[*next++ = (position)] = front
        for (int32_t pivot = tree->firsts[front]; pivot < tree->firsts[front + 1]; pivot++)
            ENTRIES(entry, matrix, tree->rows[pivot]) TAKE(positions[matrix->columns[entry]]);
        FOR(_, tree->children[front]) {
            const int32_t child = *--waiting;
            for (int64_t k = tree->update_starts[child]; k < tree->update_starts[child + 1]; k++) TAKE(tree->updates[k]);
        }
        qsort(found, next - found, sizeof *found, ascending);
        *waiting++ = front;
    }
}
