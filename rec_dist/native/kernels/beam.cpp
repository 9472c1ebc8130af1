// The search for a chain's path: a beam that keeps every child under a threshold, chosen so that about `width` are.
#include "chain.h"

using Children = Vector<float, CHILDREN>;
constexpr int SPAN = 32 / BLOCK_BITS;  // Blocks whose symbols a path carries, between records of its ancestry.

struct Beam {
    float* cost;
    uint32_t *recent, *origin;
    int64_t paths;
};

// The cost of every candidate of a block, group by group: its eight rows and then their negatives.
static void score(const float* table, const float* quadratic, const float* linear, int64_t dimensions, float* scores) {
    float halves[COLUMNS] = {}, pulls[COLUMNS] = {};
    for (int64_t j = 0; j < dimensions; j++) halves[j % COLUMNS] += quadratic[j] / 2, pulls[j % COLUMNS] += linear[j];
    const int columns = least<int64_t>(dimensions, COLUMNS);
    constexpr int VECTORS = VECTOR_BYTES == 64 ? 8 : 4;
    for (int first = 0; first < ROWS; first += VECTORS * LANES) {
        Floats even[VECTORS] = {}, odd[VECTORS] = {};
        for (int column = 0; column < columns; column++) UNROLL for (int v = 0; v < VECTORS; v++) {
                const Floats value = load<Floats>(table + column * ROWS + first + v * LANES);
                even[v] += halves[column] * value * value, odd[v] += pulls[column] * value;
            }
        float signed_costs[2][VECTORS * LANES];
        UNROLL for (int v = 0; v < VECTORS; v++) store(signed_costs[0] + v * LANES, even[v] - odd[v]),
            store(signed_costs[1] + v * LANES, even[v] + odd[v]);
        UNROLL for (int row = 0; row < VECTORS * LANES; row += PAIRS) UNROLL for (int sign = 0; sign < 2; sign++)
            __builtin_memcpy(scores + 2 * (first + row) + sign * PAIRS, signed_costs[sign] + row, PAIRS * 4);
    }
}

// The cost under which about `width` children lie, judged from those of a sample of the paths.
static float threshold_for(const Beam& beam, const float* scores, int64_t width) {
    constexpr int MOST_SAMPLED = 256, HALVINGS = 14;
    const int64_t sampled = least<int64_t>(beam.paths, clip<int64_t>(width / 16, 48, MOST_SAMPLED));
    const int64_t stride = (beam.paths << 16) / sampled, wanted = most<int64_t>(width * sampled / beam.paths, 1);
    float costs[MOST_SAMPLED * CHILDREN];
    Children lows = __builtin_inff(), highs = -__builtin_inff();
    for (int64_t i = 0; i < sampled; i++) {
        const int64_t path = i * stride >> 16;
        const Children own = beam.cost[path] + load<Children>(scores + group_of(beam.recent[path]) * CHILDREN);
        store(costs + i * CHILDREN, own);
        lows = least(own, lows), highs = most(own, highs);
    }
    float low = __builtin_reduce_min(lows), high = __builtin_reduce_max(highs);
    if (wanted >= sampled * CHILDREN) return high;
    for (int halving = 0; halving < HALVINGS; halving++) {
        const float middle = low / 2 + high / 2;
        Integers under = 0;
        for (int64_t i = 0; i < sampled * CHILDREN; i += LANES) under -= load<Floats>(costs + i) <= middle;
        const int64_t count = __builtin_reduce_add(under);
        if (__builtin_llabs(count - wanted) <= wanted / 16) return middle;
        (count < wanted ? low : high) = middle;
    }
    return high;
}

#if defined(__AVX2__) && !defined(__AVX512F__)
// For each mask of eight lanes, the numbers of those that are set.
struct Packings {
    uint8_t lanes[256][8] = {};
    constexpr Packings() {
        for (int mask = 0; mask < 256; mask++)
            for (int lane = 0, count = 0; lane < 8; lane++)
                if (mask >> lane & 1) lanes[mask][count++] = lane;
    }
};
static constexpr Packings PACKINGS;
#endif

// Fills `next` with the children at or under the threshold, less the threshold. False if they outgrow the room.
static bool expand(const Beam beam, const float* scores, float threshold, int64_t room, Beam& next) {
    float* cost = next.cost;
    uint32_t *recent = next.recent, *origin = next.origin;
    int64_t found = 0, path = 0;
    for (; path < beam.paths && found <= room; path++) {
        const float base = beam.cost[path] - threshold, *own = scores + group_of(beam.recent[path]) * CHILDREN;
        const uint32_t shifted = beam.recent[path] << BLOCK_BITS, ancestor = beam.origin[path];
#if defined(__AVX512F__)
        const Floats costs = base + load<Floats>(own);
        const __mmask16 kept = _mm512_cmp_ps_mask(costs, Floats(0), _CMP_LE_OQ);
        const Words symbols = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
        // Merging into a register avoids a false dependency on Zen 4.
        store(cost + found, _mm512_mask_compress_ps(costs, kept, costs));
        const __m512i children = (__m512i)(shifted | symbols);
        store(recent + found, _mm512_mask_compress_epi32(children, kept, children));
        store(origin + found, Words(ancestor));
        found += __builtin_popcount(kept);
#elif defined(__AVX2__)
        UNROLL for (int half = 0; half < CHILDREN; half += 8) {
            const Floats costs = base + load<Floats>(own + half);
            const int kept = _mm256_movemask_ps((__m256)(costs <= 0));
            const Words lanes = convert<Words>(load<Bytes>(PACKINGS.lanes[kept]));
            store(cost + found, _mm256_permutevar8x32_ps(costs, (__m256i)lanes));
            store(recent + found, shifted + half + lanes);
            store(origin + found, Words(ancestor));
            found += __builtin_popcount(kept);
        }
#else
        UNROLL for (int symbol = 0; symbol < CHILDREN; symbol++) {
            cost[found] = base + own[symbol], recent[found] = shifted | symbol, origin[found] = ancestor;
            found += base + own[symbol] <= 0;
        }
#endif
    }
    next.paths = least(found, room);
    return found <= room;
}

// The one best child, for blocks in which rounding or ties defeat the threshold.
static void keep_best(const Beam& beam, const float* scores, Beam& next) {
    float lowest = __builtin_inff();
    next.paths = 1, next.cost[0] = 0, next.recent[0] = beam.recent[0] << BLOCK_BITS, next.origin[0] = beam.origin[0];
    for (int64_t path = 0; path < beam.paths; path++)
        for (int symbol = 0; symbol < CHILDREN; symbol++) {
            const float own = beam.cost[path] + scores[group_of(beam.recent[path]) * CHILDREN + symbol];
            if (own < lowest)
                lowest = own, next.recent[0] = beam.recent[path] << BLOCK_BITS | symbol,
                next.origin[0] = beam.origin[path];
        }
}

// In words: of the two beams, and then of a record's count and two arrays.
INLINE int64_t room_for(int64_t width) { return width + width / 2 + CHILDREN; }
EXPORT int64_t beam_memory(int64_t width, int64_t blocks) {
    return 6 * (room_for(width) + 2 * CHILDREN) + blocks / SPAN * (2 * room_for(width) + 1);
}

EXPORT void beam_search(const float* table, const float* quadratic, const float* linear, const int64_t* starts,
                        int64_t blocks, int64_t width, uint32_t* memory, uint8_t* symbols) {
    const int64_t room = room_for(width), length = room + 2 * CHILDREN;
    Beam beam = {(float*)memory, memory + length, memory + 2 * length, 1};
    Beam next = {(float*)memory + 3 * length, memory + 4 * length, memory + 5 * length, 0};
    uint32_t* record = memory + 6 * length;
    beam.cost[0] = beam.recent[0] = beam.origin[0] = 0;
    alignas(64) float scores[GROUPS * CHILDREN];

    for (int64_t block = 0; block < blocks; block++) {
        score(table, quadratic + starts[block], linear + starts[block], starts[block + 1] - starts[block], scores);
        bool fits = false;
        for (int64_t wanted = width; !fits && wanted > width / 8; wanted = wanted * 2 / 3)
            fits = expand(beam, scores, threshold_for(beam, scores, wanted), room, next);
        if (!fits || !next.paths) keep_best(beam, scores, next);
        const Beam last = beam;
        beam = next, next = last;
        if (block % SPAN == SPAN - 1) {
            for (int64_t path = 0; path < beam.paths; path++)
                record[path] = beam.recent[path], record[beam.paths + path] = beam.origin[path],
                beam.origin[path] = path;
            record += 2 * beam.paths + 1;
            record[-1] = beam.paths;
        }
    }

    int64_t winner = 0;
    for (int64_t path = 1; path < beam.paths; path++) winner = beam.cost[path] < beam.cost[winner] ? path : winner;
    uint32_t carried = beam.recent[winner], ancestor = beam.origin[winner];
    for (int64_t block = blocks - 1; block >= 0; block--, carried >>= BLOCK_BITS) {
        if (block % SPAN == SPAN - 1) {
            const int64_t paths = record[-1];
            record -= 2 * paths + 1;
            carried = record[ancestor], ancestor = record[paths + ancestor];
        }
        symbols[block] = carried % CHILDREN;
    }
}
