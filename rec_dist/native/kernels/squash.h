// How a number of any size enters an integer network: 16 steps for each doubling of `1 + |x|`.
#pragma once
#include "vectors.h"

// The top bits of a float are its logarithm, with straight lines between the powers of two.
template <class Unsigned, class Real>
INLINE Unsigned squashed_size(Real value) {
    const Unsigned bits = reinterpret<Unsigned>(__builtin_elementwise_abs(value) + 1);
    return least<Unsigned>((bits - 0x3F800000 + (1 << 18)) >> 19, 255);
}

INLINE void squash_to(float value, uint8_t* positive, int64_t to_negative) {
    const uint32_t size = squashed_size<uint32_t>(value);
    positive[0] = size & -(uint32_t)(value > 0);
    positive[to_negative] = size & -(uint32_t)(value < 0);
}
