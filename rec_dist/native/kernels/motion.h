// Motion fields and their quadtrees, as `codec/video/format/motion.py` and `motion_tree.py` describe them.
#pragma once
#include "vectors.h"

constexpr int CELL = 8, ROOT_CELLS = 8, MOST_CANDIDATES = 6, TAPS = 8, MAGNITUDES = 14;
enum Use { BOTH, FIRST, SECOND };
enum Change { KEEP, MIRROR, ONLY_FIRST, ONLY_SECOND, SEPARATE, SHIFT, CHANGES };
constexpr int SENT_DELTAS[CHANGES][2] = {{0, 0}, {0, 2}, {0, 2}, {2, 4}, {0, 4}, {0, 2}};

struct Motion {
    int32_t use, vectors[4];
    bool operator==(const Motion&) const = default;
};

struct Leaf {
    int64_t row, column, side, candidate, change, deltas[4];
    bool operator==(const Leaf&) const = default;
};

// Of the leaf that covers a cell.
struct Note {
    uint8_t side, changed, relative;
};

struct Field {
    Motion* cells;
    Note* notes;
    const Motion* inherited;
    int64_t rows, columns;
    int64_t mirror;  // -1 if the references lie on either side of the frame, and 1 if not.
    int64_t generation, root;
    int64_t quarter, unit;  // A quarter of a pixel, and a delta of 1, in the units of the vectors.
};

// One motion for all cells, or one that is added to what each cell inherits.
struct Candidate {
    Motion motion;
    bool relative;
    Motion at(const Field& field, int64_t cell) const {
        Motion own = motion;
        for (int part = 0; relative && part < 4; part++) own.vectors[part] += field.inherited[cell].vectors[part];
        return own;
    }
};

// The distinct motions that a block may start from. Those past `count` are stillness.
struct Candidates {
    Candidate list[MOST_CANDIDATES] = {};
    int count = 0;
    bool neighbours_agree = false;

    Candidates(const Field& field, const Leaf& leaf) {
        const int64_t row = leaf.row, column = leaf.column, columns = field.columns;
        const int64_t last_row = least(row + leaf.side, field.rows) - 1;
        const int64_t last_column = least(column + leaf.side, columns) - 1;
        auto cell = [=](int64_t y, int64_t x) { return y < 0 || x < 0 ? -1 : y * columns + x; };
        const int64_t near[4] = {cell(last_row, column - 1), cell(row - 1, last_column), cell(row, column - 1),
                                 cell(row - 1, column)};
        if (field.generation == 1)
            list_first(field, near);
        else
            list_second(field, near, cell(row, column), cell(last_row, last_column));
    }

    void list_first(const Field& field, const int64_t (&near)[4]) {
        list[count++].relative = true;
        for (int64_t cell : near) {
            bool fresh = cell >= 0 && count < 4;
            for (int earlier = 1; fresh && earlier < count; earlier++)
                fresh = field.cells[cell] != list[earlier].motion;
            if (fresh) list[count++].motion = field.cells[cell];
        }
        count++;
    }

    // Two count as one if they agree in the block's first and last cells.
    void list_second(const Field& field, const int64_t (&near)[4], int64_t first, int64_t last) {
        auto add = [&](const Candidate& own) {
            bool fresh = count < MOST_CANDIDATES;
            for (int earlier = 0; fresh && earlier < count; earlier++)
                fresh = own.at(field, first) != list[earlier].at(field, first) ||
                        own.at(field, last) != list[earlier].at(field, last);
            if (fresh) list[count++] = own;
        };
        auto add_neighbour = [&](int64_t cell, bool as_coded) {
            if (cell < 0) return;
            Candidate own = {field.cells[cell], bool(field.notes[cell].relative) == as_coded};
            for (int part = 0; own.relative && part < 4; part++)
                own.motion.vectors[part] -= field.inherited[cell].vectors[part];
            add(own);
        };
        add_neighbour(near[0], true), add_neighbour(near[1], true);
        neighbours_agree = count < 2;
        add({{}, true});
        add_neighbour(near[2], true), add_neighbour(near[3], true);
        add({});
        add_neighbour(near[0], false), add_neighbour(near[1], false);
    }
};

// What a leaf gives one of its cells. An unused vector mirrors the used one, as a fair guess for later leaves.
INLINE Motion cell_motion(const Field& field, const Leaf& leaf, const Candidates& near, int64_t cell) {
    Motion own = near.list[leaf.candidate].at(field, cell);
    if (leaf.change == KEEP) return own;
    for (int axis = 0; axis < 2; axis++) {
        int32_t &first = own.vectors[axis], &second = own.vectors[2 + axis];
        const int64_t shared = leaf.change == MIRROR ? field.mirror : leaf.change == SHIFT;
        first += field.unit * leaf.deltas[axis];
        second += field.unit * (shared * leaf.deltas[axis] + leaf.deltas[2 + axis]);
        if (leaf.change == ONLY_FIRST) second = field.mirror * first;
        if (leaf.change == ONLY_SECOND) first = field.mirror * second;
    }
    own.use = leaf.change == ONLY_FIRST ? FIRST : leaf.change == ONLY_SECOND ? SECOND : BOTH;
    return own;
}

// Writes a leaf's motion into the field, which holds that of the leaves before it.
INLINE void paint(const Field& field, const Leaf& leaf, const Candidates& near) {
    const Note note = {(uint8_t)leaf.side, leaf.change != KEEP, near.list[leaf.candidate].relative};
    for (int64_t row = leaf.row; row < least(leaf.row + leaf.side, field.rows); row++)
        for (int64_t column = leaf.column; column < least(leaf.column + leaf.side, field.columns); column++) {
            const int64_t cell = row * field.columns + column;
            field.cells[cell] = cell_motion(field, leaf, near, cell), field.notes[cell] = note;
        }
}

// Each symbol of a tree is coded with the chances of one row of a table, which these choose.
constexpr int SYMBOLS = 16, SPLIT_ROWS = 0, CHANGE_ROWS = 12, CANDIDATE_ROWS = 27, MAGNITUDE_ROWS = 35;

struct Rows {
    int split, change, candidate;  // One more than `candidate` if the leaf has a change.
    Rows(const Field& field, const Leaf& leaf, const Candidates& near) {
        const int size = __builtin_ctzll(leaf.side);
        split = SPLIT_ROWS + 3 * most(size - 1, 0), change = CHANGE_ROWS + 3 * size;
        candidate = CANDIDATE_ROWS + 4 * (size > 1) + 2 * near.neighbours_agree;
        const Note* own = field.notes + leaf.row * field.columns + leaf.column;
        const Note* neighbours[2] = {leaf.column ? own - 1 : nullptr, leaf.row ? own - field.columns : nullptr};
        for (const Note* note : neighbours)
            if (note) split += note->side < leaf.side, change += note->changed;
    }
    static int magnitude(const Leaf& leaf, int part) {
        constexpr int GROUPS[CHANGES] = {0, 0, 1, 1, 2, 3};
        const int64_t before = part > SENT_DELTAS[leaf.change][0] ? __builtin_llabs(leaf.deltas[part - 1]) : -1;
        return MAGNITUDE_ROWS + 4 * GROUPS[leaf.change] + (before >= 0) + (before > 0) + (before > 3);
    }
};

INLINE int bit_length(int64_t value) { return 63 - __builtin_clzll(2 * __builtin_llabs(value) + 1); }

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
