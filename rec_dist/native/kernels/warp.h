// Reads a float32 plane between its samples. Every processor takes the same steps, and so gets the same bits.
#pragma once
#include "motion.h"

constexpr int RUN = 16, PHASE_BITS = 5, MOST_ROWS = (ROOT_CELLS + 2) * CELL;
using Run = Vector<float, RUN>;

struct Plane {
    const float* samples;
    int64_t height, width;
};

// `rows` runs from `(top, left)`, moved by `(y, x)` 32nds of a sample. Beyond its edges a plane is constant.
template <int taps>
INLINE void read_moved(const Plane& plane, int64_t top, int64_t left, int64_t y, int64_t x, int64_t rows,
                       const float* filters, Run* result) {
    constexpr int MASK = (1 << PHASE_BITS) - 1, BEFORE = taps / 2 - 1, SPAN = RUN + taps - 1;
    const float *down = filters + (y & MASK) * taps, *across = filters + (x & MASK) * taps;
    top += (y >> PHASE_BITS) - (y & MASK ? BEFORE : 0), left += (x >> PHASE_BITS) - BEFORE;
    Run lines[MOST_ROWS + taps - 1], *filtered = y & MASK ? lines : result;
    for (int64_t row = 0; row < rows + (y & MASK ? taps - 1 : 0); row++) {
        const float* line = plane.samples + clip<int64_t>(top + row, 0, plane.height - 1) * plane.width;
        float copy[SPAN];
        if (left >= 0 && left + SPAN <= plane.width) {
            line += left;
        } else {
            for (int i = 0; i < SPAN; i++) copy[i] = line[clip<int64_t>(left + i, 0, plane.width - 1)];
            line = copy;
        }
        Run sum = load<Run>(line + BEFORE);
        if (x & MASK) {
            sum = across[0] * load<Run>(line);
            UNROLL for (int tap = 1; tap < taps; tap++) sum += across[tap] * load<Run>(line + tap);
        }
        filtered[row] = sum;
    }
    for (int64_t row = 0; y & MASK && row < rows; row++) {
        Run sum = down[0] * lines[row];
        UNROLL for (int tap = 1; tap < taps; tap++) sum += down[tap] * lines[row + tap];
        result[row] = sum;
    }
}
