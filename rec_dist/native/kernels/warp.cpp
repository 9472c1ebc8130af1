// The second generation's overlapped block motion compensation, of a picture's three planes.
#include "warp.h"

constexpr int LUMA_TAPS = 8, CHROMA_TAPS = 4;

struct Warp {
    const float *first, *second;
    int64_t height, width, spans[2];  // Of luma, and the luma samples that one of chroma covers.
    const Motion* field;
    int64_t overlap;
    const float *luma_filters, *chroma_filters;
    float *mean, *difference;  // Zeros, with a run to spare at the end. The second may be null.
    const float* gains;        // For each cell, or null.
};

// Where a block's window starts along one axis, and its weights, which end in zeros. Neighbours' windows sum to one.
struct Ramp {
    int64_t first, count;
    float weights[MOST_ROWS + RUN];
    INLINE void rise(Run& t) { t = clip<Run>(t, 0, 1), t = t * t * (3 - 2 * t); }
    Ramp(int64_t start, int64_t stop, int64_t length, int64_t overlap) {
        first = most<int64_t>(start - overlap, 0), count = least(stop + overlap, length) - first;
        const Run lanes = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
        const float slope = 0.5f / overlap;
        for (int64_t i = 0; i < count; i += RUN) {
            Run in = (lanes + (float)(first + i - start + overlap) + 0.5f) * slope;
            Run out = (lanes + (float)(first + i - stop + overlap) + 0.5f) * slope;
            rise(in), rise(out);
            const Run own = (start > 0 ? in : 1) - (stop < length ? out : 0);
            store(weights + i, lanes < (float)(count - i) ? own : 0);
        }
    }
};

template <int taps>
INLINE void add_block(const Warp& warp, const Motion& motion, int64_t row, int64_t column, int64_t side) {
    constexpr bool luma = taps == LUMA_TAPS;
    const int64_t tall = luma ? 1 : warp.spans[0], wide = luma ? 1 : warp.spans[1];
    const int64_t height = (warp.height + tall - 1) / tall, width = (warp.width + wide - 1) / wide;
    const Ramp down(row * CELL / tall, (row + side) * CELL / tall, height, warp.overlap / tall);
    const Ramp across(column * CELL / wide, (column + side) * CELL / wide, width, warp.overlap / wide);
    for (int64_t plane = 0; plane < (luma ? 1 : 2); plane++) {
        const int64_t offset = luma ? 0 : warp.height * warp.width + plane * height * width;
        for (int64_t x = 0; x < across.count; x += RUN) {
            Run moved[2][MOST_ROWS];
            const int slots = motion.use == BOTH ? 2 : 1;
            for (int slot = 0; slot < slots; slot++) {
                const bool later = slot || motion.use == SECOND;
                const int32_t* vector = motion.vectors + 2 * later;
                read_moved<taps>({(later ? warp.second : warp.first) + offset, height, width}, down.first,
                                 across.first + x, vector[0] * (2 / tall), vector[1] * (2 / wide), down.count,
                                 luma ? warp.luma_filters : warp.chroma_filters, moved[slot]);
            }
            const float gain = warp.gains ? warp.gains[row * ((warp.width + CELL - 1) / CELL) + column] : 1;
            const Run half = 0.5f * gain * load<Run>(across.weights + x);
            for (int64_t y = 0; y < down.count; y++) {
                const int64_t at = offset + (down.first + y) * width + across.first + x;
                const Run weight = half * down.weights[y], one = moved[0][y], other = moved[slots - 1][y];
                store(warp.mean + at, load<Run>(warp.mean + at) + weight * (one + other));
                if (warp.difference && slots == 2)
                    store(warp.difference + at, load<Run>(warp.difference + at) + weight * (one - other));
            }
        }
    }
}

// The largest aligned squares of equal cells are each moved once.
static void add_square(const Warp& warp, int64_t row, int64_t column, int64_t side) {
    const int64_t rows = (warp.height + CELL - 1) / CELL, columns = (warp.width + CELL - 1) / CELL;
    if (row >= rows || column >= columns) return;
    const Motion& own = warp.field[row * columns + column];
    for (int64_t y = row; y < least(row + side, rows); y++)
        for (int64_t x = column; x < least(column + side, columns); x++)
            if (warp.field[y * columns + x] != own || (warp.gains && side > 1)) {
                for (int child = 0; child < 4; child++)
                    add_square(warp, row + child / 2 * side / 2, column + child % 2 * side / 2, side / 2);
                return;
            }
    add_block<LUMA_TAPS>(warp, own, row, column, side), add_block<CHROMA_TAPS>(warp, own, row, column, side);
}

EXPORT void warp_pictures(const Warp* warp) {
    for (int64_t row = 0; row * CELL < warp->height; row += ROOT_CELLS)
        for (int64_t column = 0; column * CELL < warp->width; column += ROOT_CELLS)
            add_square(*warp, row, column, ROOT_CELLS);
}
