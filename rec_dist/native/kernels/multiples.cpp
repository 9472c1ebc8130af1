// An adaptive binary range code for a `[depth, height, width]` array of mostly small integers.
//
// A value is coded as: not zero? negative? then its magnitude in unary, and past that in exp-Golomb. The chances are
// counted apart by how large the values before it were, and for the sign by what its three neighbours' signs were.
#include "range_coder.h"

constexpr int UNARY = 12, ACTIVITIES = 32, SIGNS = 27, MOST_BITS = 62;

// `memory` is zeros: running means of the magnitudes, for one slice and one row.
template <bool decoding>
static void code_values(Coder<decoding>& coder, int64_t* values, int64_t depth, int64_t height, int64_t width,
                        int32_t* memory) {
    Chance nonzero[ACTIVITIES][3], negative[SIGNS], larger[ACTIVITIES][UNARY], longer[MOST_BITS];
    int32_t *behind = memory, *above = memory + height * width;
    for (int64_t z = 0; z < depth; z++)
        for (int64_t y = 0; y < height; y++)
            for (int64_t x = 0; x < width; x++, values++) {
                const int64_t near[3] = {x ? values[-1] : 0, y ? values[-width] : 0, z ? values[-width * height] : 0};
                int signs = 0, busy = 0;
                for (int64_t own : near) signs = 3 * signs + (own > 0) - (own < 0) + 1, busy += own != 0;
                // In 65,536ths. `above` already holds this row to the left of x.
                int32_t& earlier = behind[y * width + x];
                const int32_t around =
                    (above[most<int64_t>(x - 1, 0)] * 3 + above[x] + above[least(x + 1, width - 1)] * 2) / 6;
                const int32_t activity = z ? (2 * around + earlier) / 3 : around;
                const int kind =
                    least<int>((reinterpret<int32_t>((float)(activity / 64 + 1)) - 0x3F800000) >> 22, ACTIVITIES - 1);

                uint64_t size = decoding ? 0 : __builtin_llabs(*values);
                bool below_zero = false;
                if (coder.code(size > 0, nonzero[kind][least(busy, 2)])) {
                    below_zero = coder.code(!decoding && *values < 0, negative[signs]);
                    uint64_t found = 1;
                    while (found <= UNARY && coder.code(size > found, larger[kind][found - 1])) found++;
                    if (found > UNARY) {
                        const uint64_t rest = size - UNARY;
                        int bits = 0;
                        while (bits < MOST_BITS - 1 && coder.code(rest >> (bits + 1), longer[bits])) bits++;
                        for (found = 1; bits--;) found = 2 * found + coder.code(rest >> bits & 1, 1u << 31);
                        found += UNARY;
                    }
                    size = found;
                }
                if (decoding) *values = below_zero ? -(int64_t)size : size;
                const int32_t latest = least<uint64_t>(size, 64) << 16;
                above[x] = around + (latest - around) / 8, earlier = (earlier + 3 * above[x]) / 4;
            }
}

// The number of bytes, which may be more than there was room for.
EXPORT int64_t encode_multiples(int64_t* values, int64_t depth, int64_t height, int64_t width, int32_t* memory,
                                uint8_t* bytes, int64_t room) {
    Coder<false> coder = {bytes, room};
    code_values(coder, values, depth, height, width, memory);
    coder.shift();  // The top byte of `high`, followed by zeros, is inside the interval.
    return coder.used;
}

EXPORT void decode_multiples(int64_t* values, int64_t depth, int64_t height, int64_t width, int32_t* memory,
                             uint8_t* bytes, int64_t size) {
    Coder<true> coder = {bytes, size};
    for (int byte = 0; byte < 4; byte++) coder.shift();
    code_values(coder, values, depth, height, width, memory);
}
