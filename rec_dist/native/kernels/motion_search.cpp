// Finds the motion quadtree that costs least. Only the encoder runs this, so it is free to be approximate.
#include "motion.h"

constexpr int MAGNITUDES = 14, LARGEST_DELTA = (1 << (MAGNITUDES - 1)) - 1;
constexpr int SENT_DELTAS[CHANGES][2] = {{0, 0}, {0, 2}, {0, 2}, {2, 4}, {0, 4}};
constexpr double NEVER = 1e30;
constexpr double CHEAP_ENOUGH = 8, WORTH_SPLITTING = 20;  // In bits: no change, and no split, could save more.

// The sum over a cell of `(target - (one + other) / 2)²`, for samples of up to 12 bits.
INLINE float cell_error(const int16_t* target, int64_t target_stride, const int16_t* one, const int16_t* other,
                        int64_t stride) {
    using Row = Vector<int16_t, CELL>;
    Vector<int32_t, CELL> sums = 0;
    UNROLL for (int row = 0; row < CELL; row++) {
        const Row wanted = load<Row>(target + row * target_stride);
        const auto twice = convert<Vector<int32_t, CELL>>(wanted + wanted - load<Row>(one + row * stride) -
                                                          load<Row>(other + row * stride));
        sums += twice * twice;
    }
    return 0.25f * __builtin_reduce_add(convert<Vector<int64_t, CELL>>(sums));
}

// For each cell: the best of nine coarser neighbours' vectors, and then the best within `reach` of that.
EXPORT void match_cells(const int16_t* target, const int16_t* reference, int64_t height, int64_t width,
                        const int64_t* coarser, int64_t coarser_rows, int64_t coarser_columns, int64_t reach,
                        int64_t* best) {
    for (int64_t top = 0; top < height; top += CELL)
        for (int64_t left = 0; left < width; left += CELL, best += 2) {
            double lowest = NEVER;
            auto consider = [&](int64_t y, int64_t x) {
                y = clip(y, -top, height - CELL - top), x = clip(x, -left, width - CELL - left);
                const int16_t* seen = reference + (top + y) * width + left + x;
                // Among near equals, the shorter vector wins.
                const double error = cell_error(target + top * width + left, width, seen, seen, width) *
                                     (64.0 + __builtin_llabs(y) + __builtin_llabs(x));
                if (error < lowest) lowest = error, best[0] = y, best[1] = x;
            };
            for (int trial = 0; trial < 9; trial++) {
                const int64_t row = clip<int64_t>(top / CELL / 2 + trial / 3 - 1, 0, coarser_rows - 1);
                const int64_t column = clip<int64_t>(left / CELL / 2 + trial % 3 - 1, 0, coarser_columns - 1);
                const int64_t* vector = coarser + 2 * (row * coarser_columns + column);
                consider(2 * vector[0], 2 * vector[1]);
            }
            const int64_t start_y = best[0], start_x = best[1];
            for (int64_t y = -reach; y <= reach; y++)
                for (int64_t x = -reach; x <= reach; x++) consider(start_y + y, start_x + x);
        }
}

// The plane at each of 16 quarter-pixel offsets, but for its outer rows and columns. `lines` has room for two rows.
EXPORT void interpolate(const float* plane, int64_t height, int64_t width, const double* taps, float* lines,
                        int16_t* phases) {
    for (int64_t row = 3; row < height - 4; row++)
        for (int down = 0; down < 4; down++) {
            filter_run(plane + (row - 3) * width, width, taps + down * TAPS, lines, width);
            for (int across = 0; across < 4; across++) {
                filter_run(lines, 1, taps + across * TAPS, lines + width, width - 7);
                int16_t* result = phases + ((4 * down + across) * height + row) * width + 3;
                for (int64_t x = 0; x < width - 7; x++) result[x] = (int32_t)__builtin_rintf(lines[width + x]);
            }
        }
}

struct Search {
    Field field;
    const int16_t *target, *references[2];  // A reference is its 16 phases, each with a margin.
    int64_t margin;
    const double* precision;  // Of each cell.
    const double *split_bits, *candidate_bits, *change_bits, *magnitude_bits;
    const int64_t* hints;  // Rough vectors into both references, for each 2×2 cells.
    int64_t hint_columns, smallest;
    Leaf* leaves;
    double saturation;

    // Beyond the margin the picture is constant, so clamping is exact.
    const int16_t* locate(int slot, const Motion& motion, int64_t row, int64_t column) const {
        const int64_t height = field.rows * CELL + 2 * margin, width = field.columns * CELL + 2 * margin;
        const int64_t y = motion.vectors[2 * slot], x = motion.vectors[2 * slot + 1];
        const int64_t top = clip<int64_t>(row * CELL + margin + (y >> 2), 3, height - CELL - 4);
        const int64_t left = clip<int64_t>(column * CELL + margin + (x >> 2), 3, width - CELL - 4);
        return references[slot] + ((4 * (y & 3) + (x & 3)) * height + top) * width + left;
    }

    // A leaf's cost in bits, or any value from `limit` up if it is that dear.
    double cost(const Leaf& leaf, const Candidates& near, double limit) const {
        double bits = candidate_bits[leaf.candidate] + change_bits[leaf.change];
        for (int part = SENT_DELTAS[leaf.change][0]; part < SENT_DELTAS[leaf.change][1]; part++) {
            const int length = 63 - __builtin_clzll(2 * __builtin_llabs(leaf.deltas[part]) + 1);
            bits += length < MAGNITUDES ? magnitude_bits[length] + length : limit;
        }
        const int64_t width = field.columns * CELL;
        for (int64_t row = leaf.row; row < least(leaf.row + leaf.side, field.rows) && bits < limit; row++) {
            double product = 1;
            for (int64_t column = leaf.column; column < least(leaf.column + leaf.side, field.columns); column++) {
                const Motion own = cell_motion(field, leaf, near, row * field.columns + column);
                const float error = cell_error(target + (row * width + column) * CELL, width,
                                               locate(own.use == SECOND, own, row, column),
                                               locate(own.use != FIRST, own, row, column), width + 2 * margin);
                product *= 1 + error * precision[row * field.columns + column];
            }
            bits += saturation * __builtin_log(product);
        }
        return bits;
    }

    // Moves a leaf's deltas downhill, in ever smaller strides.
    double descend(Leaf& leaf, const Candidates& near, double bits) const {
        constexpr int MOVES[8][2] = {{0, 1}, {0, -1}, {1, 0}, {-1, 0}, {1, 1}, {-1, -1}, {1, -1}, {-1, 1}};
        constexpr int MOST_ROUNDS = 8;
        for (int stride = 4; stride; stride /= 2)
            for (int part = SENT_DELTAS[leaf.change][0]; part < SENT_DELTAS[leaf.change][1]; part += 2)
                for (int round = 0, moved = 1; moved && round < MOST_ROUNDS; round++) {
                    moved = 0;
                    for (int move = 0; move < (stride > 1 ? 4 : 8); move++) {
                        Leaf trial = leaf;
                        trial.deltas[part] += stride * MOVES[move][0],
                            trial.deltas[part + 1] += stride * MOVES[move][1];
                        if (const double own = cost(trial, near, bits); own < bits) bits = own, leaf = trial, moved = 1;
                    }
                }
        return bits;
    }

    // Completes a leaf whose place is set. The field there holds the enclosing block's best motion.
    double complete(Leaf& leaf) const {
        Candidates near(field, leaf);
        const int64_t row = least(leaf.row + leaf.side / 2, field.rows - 1);
        const int64_t column = least(leaf.column + leaf.side / 2, field.columns - 1);
        near.motions[0] = field.inherited[row * field.columns + column];
        // The enclosing block's vectors, the hints, and the best for each reference alone.
        int64_t starts[3][4] = {};
        for (int part = 0; part < 4; part++) {
            starts[0][part] = field.cells[row * field.columns + column].vectors[part];
            starts[1][part] = hints[4 * (row / 2 * hint_columns + column / 2) + part];
        }
        Leaf best[CHANGES] = {leaf, leaf, leaf, leaf, leaf}, trial = leaf;
        double costs[CHANGES] = {NEVER, NEVER, NEVER, NEVER, NEVER};
        int winner = KEEP;
        for (int change = KEEP; change < CHANGES; change++) {
            const auto [low, high] = SENT_DELTAS[trial.change = change];
            for (int start = -1; start < (change == KEEP ? 0 : change == SEPARATE ? 3 : 2); start++)
                for (trial.candidate = 0; trial.candidate < CANDIDATES; trial.candidate++) {
                    // A far start gives the same vectors from any candidate: try the likeliest only.
                    if (start >= 0 && trial.candidate != most<int64_t>(best[KEEP].candidate, 1)) continue;
                    for (int part = 0; part < 4; part++) {
                        const bool sent = start >= 0 && low <= part && part < high;
                        const int64_t delta =
                            sent ? starts[start][part] - near.motions[trial.candidate].vectors[part] : 0;
                        trial.deltas[part] = clip<int64_t>(delta, -LARGEST_DELTA, LARGEST_DELTA);
                    }
                    if (const double own = cost(trial, near, costs[change]); own < costs[change])
                        costs[change] = own, best[change] = trial;
                }
            if (change == KEEP && costs[KEEP] < change_bits[MIRROR] + CHEAP_ENOUGH) break;
            costs[change] = descend(best[change], near, costs[change]);
            if (change == ONLY_FIRST || change == ONLY_SECOND)
                for (int part = low; part < high; part++)
                    starts[2][part] = near.motions[best[change].candidate].vectors[part] + best[change].deltas[part];
            if (costs[change] < costs[winner]) winner = change;
        }
        leaf = best[winner];
        return costs[winner];
    }

    // Appends the best leaves of a block, and returns their cost.
    double visit(int64_t row, int64_t column, int depth) {
        const int64_t side = ROOT_CELLS >> depth;
        Leaf leaf = {row, column, side}, *first = leaves;
        const double whole = complete(leaf) + (side > 1 ? split_bits[2 * depth] : 0);
        double parts = side > most<int64_t>(smallest, 1) && whole > WORTH_SPLITTING ? split_bits[2 * depth + 1] : NEVER;
        paint(field, leaf);
        for (int child = 0; child < 4 && parts < least(whole, NEVER); child++) {
            const int64_t y = row + child / 2 * side / 2, x = column + child % 2 * side / 2;
            if (y < field.rows && x < field.columns) parts += visit(y, x, depth + 1);
        }
        if (parts < least(whole, NEVER)) return parts;
        paint(field, leaf);
        *first = leaf, leaves = first + 1;
        return whole;
    }
};

// The number of leaves.
EXPORT int64_t search_trees(const Search* given) {
    Search search = *given;
    for (int64_t row = 0; row < search.field.rows; row += ROOT_CELLS)
        for (int64_t column = 0; column < search.field.columns; column += ROOT_CELLS) search.visit(row, column, 0);
    return search.leaves - given->leaves;
}
