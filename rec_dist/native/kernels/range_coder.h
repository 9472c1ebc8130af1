// An adaptive binary range code.
#pragma once
#include "vectors.h"

struct Chance {
    uint32_t of_one = 1u << 31, seen = 0;
    // The mean so far, and later a moving mean of about 1,024.
    void learn(bool bit) {
        const uint32_t divisor = seen + 2;
        of_one = bit ? of_one + ~of_one / divisor : of_one - of_one / divisor;
        seen += seen < 1022;
    }
};

// An interval `[low, high]` of 32 bits, whose settled top bytes are shifted out. The decoder reads zeros past the end.
template <bool decoding>
struct Coder {
    uint8_t* bytes;
    int64_t size, used = 0;
    uint32_t low = 0, high = ~0u, point = 0;

    void shift() {
        if (decoding)
            point = point << 8 | (used < size ? bytes[used] : 0);
        else if (used < size)
            bytes[used] = high >> 24;
        used++, low <<= 8, high = high << 8 | 255;
    }
    bool code(bool bit, uint32_t of_one) {
        const uint32_t middle = low + ((uint64_t)(high - low) * clip<uint32_t>(of_one >> 14, 1, (1 << 18) - 1) >> 18);
        if (decoding) bit = point <= middle;
        bit ? high = middle : low = middle + 1;
        while (!((low ^ high) >> 24)) shift();
        return bit;
    }
    bool code(bool bit, Chance& chance) {
        chance.learn(bit = code(bit, chance.of_one));
        return bit;
    }
};
