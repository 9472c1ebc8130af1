// The first generation's overlapped block motion compensation of one plane.
#include "motion.h"

EXPORT void paint_leaf(const Field* field, const Leaf* leaf) { paint(*field, *leaf, Candidates(*field, *leaf)); }

// Where a block's window starts along one axis, and its weights. Neighbours' windows sum to one.
struct Window {
    int64_t first, count;
    double weights[(ROOT_CELLS + 2) * CELL];
    Window(int64_t start, int64_t stop, int64_t length, int64_t overlap) {
        first = most<int64_t>(start - overlap, 0), count = least(stop + overlap, length) - first;
        for (int64_t i = 0; i < count; i++) {
            const double rise = start > 0 ? least((first + i - start + overlap + 0.5) / (2 * overlap), 1.0) : 1;
            const double fall = stop < length ? most((first + i - stop + overlap + 0.5) / (2 * overlap), 0.0) : 0;
            weights[i] = rise * rise * (3 - 2 * rise) - fall * fall * (3 - 2 * fall);
        }
    }
};

constexpr int64_t BLOCK_ROOM = ((ROOT_CELLS + 2) * CELL + TAPS) * ((ROOT_CELLS + 2) * CELL + TAPS);
EXPORT int64_t blend_memory() { return 4 * BLOCK_ROOM; }

// The window's block of the plane, moved by a vector in quarter pixels, with rows `across.count + 7` apart.
static const double* moved(const double* plane, int64_t height, int64_t width, const int32_t* vector,
                           const Window& down, const Window& across, const double* taps, double* block) {
    const int64_t stride = across.count + TAPS - 1, fine_y = vector[0] & 3, fine_x = vector[1] & 3;
    const int64_t top = down.first + (vector[0] >> 2) - 3, left = across.first + (vector[1] >> 2) - 3;
    for (int64_t row = 0; row < down.count + TAPS - 1; row++) {
        const double* line = plane + clip<int64_t>(top + row, 0, height - 1) * width;
        if (left >= 0 && left + stride <= width)
            __builtin_memcpy(block + row * stride, line + left, stride * 8);
        else
            for (int64_t x = 0; x < stride; x++) block[row * stride + x] = line[clip<int64_t>(left + x, 0, width - 1)];
    }
    double *rows = block + 3 * stride, *spare = block + BLOCK_ROOM;
    if (fine_y)
        filter_run(block, stride, taps + fine_y * TAPS, spare, down.count * stride), rows = spare, spare = block;
    if (!fine_x) return rows + 3;
    filter_run(rows, 1, taps + fine_x * TAPS, spare, down.count * stride - (TAPS - 1));
    return spare;
}

// Adds the blocks `(row, column, side)` to the mean of the two references and to half their difference.
EXPORT void blend(const double* first, const double* second, int64_t height, int64_t width, const Motion* field,
                  const int64_t* blocks, int64_t count, const double* taps, int64_t overlap, double* memory,
                  double* mean, double* difference) {
    for (; count--; blocks += 3) {
        const int64_t row = blocks[0], column = blocks[1], side = blocks[2];
        const Window down(row * CELL, (row + side) * CELL, height, overlap);
        const Window across(column * CELL, (column + side) * CELL, width, overlap);
        const Motion& own = field[row * ((width + CELL - 1) / CELL) + column];
        auto from = [&](bool later, double* block) {
            return moved(later ? second : first, height, width, own.vectors + 2 * later, down, across, taps, block);
        };
        const double *one = from(own.use == SECOND, memory),
                     *other = own.use == BOTH ? from(true, memory + 2 * BLOCK_ROOM) : one;
        for (int64_t y = 0; y < down.count; y++, one += across.count + TAPS - 1, other += across.count + TAPS - 1) {
            double* __restrict means = mean + (down.first + y) * width + across.first;
            double* __restrict differences = difference + (down.first + y) * width + across.first;
            for (int64_t x = 0; x < across.count; x++) {
                const double weight = 0.5 * down.weights[y] * across.weights[x];
                means[x] += weight * (one[x] + other[x]), differences[x] += weight * (one[x] - other[x]);
            }
        }
    }
}
