// Finds the motion quadtree that costs least. Only the encoder runs this, so it is free to be approximate.
#include "motion.h"

constexpr int LARGEST_DELTA = (1 << (MAGNITUDES - 1)) - 1;
constexpr double NEVER = 1e30;

// The sum over a cell of `(target - (one + other) / 2)²`, less `cheap[0]` times the part of that which is in its mean,
// and `cheap[1]` times the part in the means of its quarters. Samples are within ±2047, or a little beyond.
INLINE float cell_error(const int16_t* target, int64_t target_stride, const int16_t* one, const int16_t* other,
                        int64_t stride, const float (&cheap)[2]) {
    using Row = Vector<int16_t, CELL>;
    using Wide = Vector<int32_t, CELL>;
    using Four = Vector<float, CELL / 2>;
    Vector<int32_t, CELL / 2> sums = 0;
    Row halves[2] = {};
    UNROLL for (int row = 0; row < CELL; row++) {
        const Row wanted = load<Row>(target + row * target_stride);
        const Row twice = wanted + wanted - load<Row>(one + row * stride) - load<Row>(other + row * stride);
        const Wide squares = convert<Wide>(twice) * convert<Wide>(twice);
        sums += squares.even + squares.odd, halves[2 * row / CELL] += twice;
    }
    const Wide top = convert<Wide>(halves[0]), bottom = convert<Wide>(halves[1]);
    const Wide pairs = __builtin_shufflevector(top.even + top.odd, bottom.even + bottom.odd, 0, 1, 2, 3, 4, 5, 6, 7);
    const Four quarters = convert<Four>(pairs.even + pairs.odd);
    auto total = [](Four parts) { return (parts.lo + parts.hi)[0] + (parts.lo + parts.hi)[1]; };
    const float whole = total(quarters), rest = total(convert<Four>(sums) - cheap[1] / 16 * quarters * quarters);
    return 0.25f * most(rest - (cheap[0] - cheap[1]) / 64 * whole * whole, 0.0f);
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
                const double error = cell_error(target + top * width + left, width, seen, seen, width, {0.75f, 0}) *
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
                if (across) filter_run(lines, 1, taps + across * TAPS, lines + width, width - 7);
                const float* __restrict own = across ? lines + width : lines + 3;
                int16_t* __restrict result = phases + ((4 * down + across) * height + row) * width + 3;
                for (int64_t x = 0; x < width - 7; x++) result[x] = (int32_t)__builtin_rintf(own[x]);
            }
        }
}

// A block, and what its neighbours offer it.
struct Site {
    Candidates near;
    Rows rows;
    Site(const Field& field, const Leaf& leaf) : near(field, leaf), rows(field, leaf, near) {}
};

struct Trial {
    Leaf leaf = {};
    double bits = NEVER;
};

struct Search {
    Field field;
    const int16_t *target, *references[2];  // A reference is its 16 phases, each with a margin.
    int64_t margin;
    const float* precision;  // Of each cell.
    const double (*prices)[SYMBOLS];
    const int32_t (*hints)[4];  // Rough vectors into both references, for each cell.
    Leaf* leaves;
    double saturation, cheap[2];
    int64_t first_stride, smallest;
    int64_t sampled;                         // A larger block is judged by about so many cells, until it is settled.
    double worth_changing, worth_splitting;  // A block that costs fewer bits is left alone.
    double worth_scanning, scanned;  // For a block that costs so many bits a cell, so many far vectors are tried.
    double lone_bias;                // The errors of one reference alone count so many times.

    double syntax_bits(const Leaf& leaf, const Site& site) const {
        double bits = prices[site.rows.change][leaf.change];
        bits += prices[site.rows.candidate + (leaf.change != KEEP)][leaf.candidate];
        for (int part = SENT_DELTAS[leaf.change][0]; part < SENT_DELTAS[leaf.change][1]; part++) {
            const int length = bit_length(leaf.deltas[part]);
            bits += length < MAGNITUDES ? prices[Rows::magnitude(leaf, part)][length] + length : NEVER;
        }
        return bits;
    }

    // A leaf's cost in bits from one cell in `2**thinning`, or any value from `limit` up if it is that dear.
    double cost(const Leaf& leaf, const Site& site, int thinning, double limit) const {
        using Four = Vector<int32_t, 4>;
        double bits = syntax_bits(leaf, site);
        const int32_t width = field.columns * CELL, wide = width + 2 * margin, tall = field.rows * CELL + 2 * margin;
        const bool relative = site.near.list[leaf.candidate].relative;
        const Motion own = cell_motion(field, leaf, site.near, 0);
        const int one = own.use == SECOND, other = own.use != FIRST, shift = __builtin_ctzll(field.quarter);
        Four base = load<Four>(own.vectors) + (int32_t)field.quarter / 2;
        if (relative) base -= load<Four>(field.inherited[0].vectors);
        // Beyond the margin the picture is constant, so clamping is exact.
        const Four ends = Four{tall, wide, tall, wide} - CELL - 4, strides = {wide, 1, wide, 1};
        const Four phases = Four{4, 1, 4, 1} * (tall * wide);
        const int64_t down = 1 << thinning / 2, across = 1 << (thinning + 1) / 2;
        const int64_t last_row = least(leaf.row + leaf.side, field.rows) - 1;
        const int64_t stop = least(leaf.column + leaf.side, field.columns);
        const double weight = saturation * (1 << thinning);
        const float shares[2] = {(float)cheap[0], (float)cheap[1]};
        const float bias = own.use == BOTH ? 1 : lone_bias;
        double product = 1;
        int factors = 0;
        for (int64_t row = leaf.row + down / 2, line = 0; row <= last_row && bits < limit; row += down, line++) {
            for (int64_t column = leaf.column + line % 2 * (across / 2); column < stop; column += across, factors++) {
                const int64_t cell = row * field.columns + column;
                const Four moved = (relative ? base + load<Four>(field.inherited[cell].vectors) : base) >> shift;
                const Vector<int32_t, 2> corner = {int32_t(row * CELL + margin), int32_t(column * CELL + margin)};
                const Four at = clip<Four>(corner.xyxy + (moved >> 2), 3, ends) * strides + (moved & 3) * phases;
                const auto places = at.even + at.odd;
                product *=
                    1 + bias * precision[cell] *
                            cell_error(target + (row * width + column) * CELL, width, references[one] + places[one],
                                       references[other] + places[other], wide, shares);
            }
            // A logarithm takes as long as several cells.
            if (factors >= 8 || row + down > last_row)
                bits += weight * __builtin_log(product), product = 1, factors = 0;
        }
        return bits;
    }

    bool improves(Trial& best, const Leaf& leaf, const Site& site, int thinning) const {
        const double bits = cost(leaf, site, thinning, best.bits);
        return bits < best.bits && (best = {leaf, bits}, true);
    }

    // Moves a leaf's deltas downhill, one at a time and in ever smaller strides.
    void descend(Trial& best, const Site& site, int thinning) const {
        constexpr int MOST_MOVES = 12;
        const auto [first, stop] = SENT_DELTAS[best.leaf.change];
        for (int stride = first_stride; stride; stride /= 2)
            for (int part = first, settled = 0, moves = 0; settled < stop - first && moves < MOST_MOVES;
                 part = part + 1 < stop ? part + 1 : first) {
                const int before = moves;
                for (int sign = -1; sign <= 1 && moves == before; sign += 2)
                    for (Leaf leaf = best.leaf; moves < MOST_MOVES; moves++) {
                        leaf.deltas[part] += sign * stride;
                        if (!improves(best, leaf, site, thinning)) break;
                    }
                settled = moves > before ? 1 : settled + 1;
            }
    }

    // One reference's vector at whole pixels round where it is. Patterns repeat, and things move far.
    void scan(Trial& best, const Site& site, int thinning) const {
        const int part = SENT_DELTAS[best.leaf.change][0], pixel = 4 * field.quarter / field.unit;
        const Leaf centre = best.leaf;
        Leaf leaf = centre;
        float y = 0, x = 1.5f;
        // A sunflower's spiral: each point is the golden angle on from the last, and a little further out.
        for (int point = 0; point < scanned; point++) {
            const float radius = 1 + point * (0.25f + point / 1024.f), last = y;
            y = -0.73737f * y + 0.67549f * x, x = -0.73737f * x - 0.67549f * last;
            leaf.deltas[part] = centre.deltas[part] + pixel * (int)__builtin_rintf(radius * y);
            leaf.deltas[part + 1] = centre.deltas[part + 1] + pixel * (int)__builtin_rintf(radius * x);
            improves(best, leaf, site, thinning);
        }
    }

    // With the deltas that bring one of its cells nearest to these vectors.
    Leaf aimed(Leaf leaf, const Site& site, int64_t cell, const int32_t* vectors) const {
        const Motion from = site.near.list[leaf.candidate].at(field, cell);
        const int shared = leaf.change == MIRROR ? field.mirror : leaf.change == SHIFT;
        for (int part = 0; part < 4; part++) {
            double delta = vectors[part] - from.vectors[part];
            if (shared && part < 2) delta = (delta + shared * (vectors[part + 2] - from.vectors[part + 2])) / 2;
            const bool sent = SENT_DELTAS[leaf.change][0] <= part && part < SENT_DELTAS[leaf.change][1];
            leaf.deltas[part] = sent * clip<int64_t>(__builtin_rint(delta / field.unit), -LARGEST_DELTA, LARGEST_DELTA);
        }
        return leaf;
    }

    // The best leaf in a block's place. The field there holds the enclosing block's best motion.
    Trial complete(const Leaf& block, const Site& site) const {
        const int64_t rows = least(block.side, field.rows - block.row);
        const int64_t columns = least(block.side, field.columns - block.column);
        const int64_t centre = (block.row + rows / 2) * field.columns + block.column + columns / 2;
        int thinning = 0;
        while (rows * columns >> (thinning + 1) >= sampled && least(rows, columns) >> thinning / 2 >= 2) thinning++;

        Trial kept = {block};
        Leaf leaf = block;
        for (; leaf.candidate < site.near.count; leaf.candidate++) improves(kept, leaf, site, 0);
        if (kept.bits < worth_changing) return kept;

        // The enclosing block's vectors, the hints, and the best for each reference alone.
        int32_t starts[3][4];
        for (int part = 0; part < 4; part++)
            starts[0][part] = field.cells[centre].vectors[part],
            starts[1][part] = starts[2][part] = hints[centre][part];
        Trial winner = kept;
        const bool has_two = field.mirror < 0, shifts = has_two && field.generation > 1;
        for (int change = MIRROR; change < CHANGES; change++) {
            if (change == SHIFT ? !shifts : change == ONLY_SECOND && !has_two) continue;
            const bool alone = change == ONLY_FIRST || change == ONLY_SECOND;
            leaf = block, leaf.change = change;
            Trial best = {leaf};
            for (; leaf.candidate < site.near.count; leaf.candidate++)
                if (alone || leaf.candidate == kept.leaf.candidate) improves(best, leaf, site, thinning);
            leaf.candidate = kept.leaf.candidate;
            for (int start = 0; start < (change < SEPARATE ? 2 : 3); start++) {
                const Leaf own = aimed(leaf, site, centre, starts[start]);
                if (own != best.leaf && own != leaf) improves(best, own, site, thinning);
            }
            descend(best, site, thinning);
            if (alone && scanned && block.side < 8 && least(best.bits, winner.bits) > worth_scanning * rows * columns) {
                const double before = best.bits;
                scan(best, site, thinning);
                if (best.bits < before) descend(best, site, thinning);
            }
            for (int part = SENT_DELTAS[change][0]; alone && part < SENT_DELTAS[change][1]; part++)
                starts[2][part] = cell_motion(field, best.leaf, site.near, centre).vectors[part];
            if (thinning) improves(winner, best.leaf, site, 0);
            if (!thinning && best.bits < winner.bits) winner = best;
        }
        // Much the same motion may be cheaper to reach from another candidate, or suit the block better so.
        const Motion found = cell_motion(field, leaf = winner.leaf, site.near, centre);
        const int64_t tried = leaf.candidate;
        for (leaf.candidate = 0; leaf.change != KEEP && leaf.candidate < site.near.count; leaf.candidate++)
            if (leaf.candidate != tried) improves(winner, aimed(leaf, site, centre, found.vectors), site, 0);
        return winner;
    }

    // Appends the best leaves of a block, and returns their cost.
    double visit(int64_t row, int64_t column, int64_t side) {
        const Leaf block = {row, column, side};
        const Site site(field, block);
        const double* split_bits = prices[site.rows.split];
        auto [leaf, whole] = complete(block, site);
        whole += side > 1 ? split_bits[0] : 0;
        double parts = side > most<int64_t>(smallest, 1) && whole > worth_splitting ? split_bits[1] : NEVER;
        Leaf* first = leaves;
        paint(field, leaf, site.near);
        for (int child = 0; child < 4 && parts < least(whole, NEVER); child++) {
            const int64_t y = row + child / 2 * side / 2, x = column + child % 2 * side / 2;
            if (y < field.rows && x < field.columns) parts += visit(y, x, side / 2);
        }
        if (parts < least(whole, NEVER)) return parts;
        paint(field, leaf, site.near);
        *first = leaf, leaves = first + 1;
        return whole;
    }
};

// The number of leaves. Their cost is added to `bits`.
EXPORT int64_t search_trees(const Search* given, double* bits) {
    Search search = *given;
    const Field& field = search.field;
    for (int64_t row = 0; row < field.rows; row += field.root)
        for (int64_t column = 0; column < field.columns; column += field.root)
            *bits += search.visit(row, column, field.root);
    return search.leaves - given->leaves;
}
