// A `mask` has a byte for each of a pass's bands at each position, and its set bytes are the pass's details, in order.
// A `stride` is the distance between positions.
#pragma once
#include "squash.h"

constexpr float OUTPUT_GAIN = 0.25f, MOST_CORRECTION = 4;
constexpr int BINS_PER_NAT = 8, LOWEST_BIN = -48, HIGHEST_BIN = 160;

constexpr int RUN = 256;

// Calls `work(position, band, number of the detail)`.
template <class Work>
INLINE void for_details(const uint8_t* mask, int64_t positions, int64_t bands, Work work) {
    auto loop = [&]<int fixed>() __attribute__((always_inline)) {
        const int64_t count = fixed ? fixed : bands;
        for (int64_t n = 0, detail = 0; n < positions; n++, mask += count)
            for (int64_t band = 0; band < count; band++)
                if (mask[band]) work(n, band, detail++);
    };
    // So short a loop costs more than its body, unless it is unrolled.
    if (bands == 1)
        loop.template operator()<1>();
    else if (bands == 2)
        loop.template operator()<2>();
    else if (bands == 3)
        loop.template operator()<3>();
    else if (bands == 7)
        loop.template operator()<7>();
    else
        loop.template operator()<0>();
}
