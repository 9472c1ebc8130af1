// Motion fields and their quadtrees, as `codec/video/format/motion.py` and `motion_tree.py` describe them.
#pragma once
#include "vectors.h"

constexpr int CELL = 8, ROOT_CELLS = 8, CANDIDATES = 5, TAPS = 8;
enum Use { BOTH, FIRST, SECOND };
enum Change { KEEP, MIRROR, ONLY_FIRST, ONLY_SECOND, SEPARATE, CHANGES };

struct Motion {
    int32_t use, vectors[4];
    bool operator==(const Motion&) const = default;
};

struct Leaf {
    int64_t row, column, side, candidate, change, deltas[4];
};

struct Field {
    Motion* cells;
    const Motion* inherited;
    int64_t rows, columns;
    int64_t mirror;  // -1 if the references lie on either side of the frame, and 1 if not.
};

// The distinct motions next to a block, and then stillness. The first is not used.
struct Candidates {
    Motion motions[CANDIDATES] = {};
    Candidates(const Field& field, const Leaf& leaf) {
        const int64_t row = leaf.row, column = leaf.column;
        const int64_t last_row = least(row + leaf.side, field.rows) - 1;
        const int64_t last_column = least(column + leaf.side, field.columns) - 1;
        const int64_t places[4][2] = {
            {last_row, column - 1}, {row - 1, last_column}, {row, column - 1}, {row - 1, column}};
        int count = 1;
        for (auto [y, x] : places) {
            bool fresh = y >= 0 && x >= 0 && count < CANDIDATES - 1;
            for (int earlier = 1; fresh && earlier < count; earlier++)
                fresh = field.cells[y * field.columns + x] != motions[earlier];
            if (fresh) motions[count++] = field.cells[y * field.columns + x];
        }
    }
};

// What a leaf gives one of its cells. An unused vector mirrors the used one, as a fair guess for later leaves.
INLINE Motion cell_motion(const Field& field, const Leaf& leaf, const Candidates& near, int64_t cell) {
    Motion own = leaf.candidate ? near.motions[leaf.candidate] : field.inherited[cell];
    for (int axis = 0; axis < 2; axis++) {
        int32_t &first = own.vectors[axis], &second = own.vectors[2 + axis];
        first += leaf.deltas[axis];
        second += leaf.change == MIRROR ? field.mirror * leaf.deltas[axis] : leaf.deltas[2 + axis];
        if (leaf.change == ONLY_FIRST) second = field.mirror * first;
        if (leaf.change == ONLY_SECOND) first = field.mirror * second;
    }
    if (leaf.change != KEEP) own.use = leaf.change == ONLY_FIRST ? FIRST : leaf.change == ONLY_SECOND ? SECOND : BOTH;
    return own;
}

// Writes a leaf's motion into the field, which holds that of the leaves before it.
INLINE void paint(const Field& field, const Leaf& leaf) {
    const Candidates near(field, leaf);
    for (int64_t row = leaf.row; row < least(leaf.row + leaf.side, field.rows); row++)
        for (int64_t column = leaf.column; column < least(leaf.column + leaf.side, field.columns); column++)
            field.cells[row * field.columns + column] = cell_motion(field, leaf, near, row * field.columns + column);
}

// Interpolates `count` consecutive values, with taps `stride` apart.
template <class Real>
INLINE void filter_run(const Real* source, int64_t stride, const double* taps, Real* __restrict result, int64_t count) {
    Real own[TAPS];
    for (int tap = 0; tap < TAPS; tap++) own[tap] = taps[tap];
    for (int64_t i = 0; i < count; i++) {
        Real total = 0;
        UNROLL for (int tap = 0; tap < TAPS; tap++) total += own[tap] * source[tap * stride + i];
        result[i] = total;
    }
}
