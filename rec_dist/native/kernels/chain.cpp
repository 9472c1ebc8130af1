// The chain's common randomness, its plan and its samples. `sampling/blocks/chain.py` defines them.
#include "chain.h"

// Philox4x32-10 at `count` consecutive positions, with lane 0: four words each.
EXPORT void philox_words(uint64_t seed, uint64_t stream, uint64_t first, int64_t count, uint32_t* words) {
    for (int64_t i = 0; i < count; i++) {
        uint32_t a = first + i, b = (first + i) >> 32, c = stream, d = 0, low = seed, high = seed >> 32;
        UNROLL for (int round = 0; round < 10; round++, low += 0x9E3779B9, high += 0xBB67AE85) {
            const uint64_t one = (uint64_t)0xD2511F53 * a, other = (uint64_t)0xCD9E8D57 * c;
            a = other >> 32 ^ b ^ low, b = other, c = one >> 32 ^ d ^ high, d = one;
        }
        words[4 * i] = a, words[4 * i + 1] = b, words[4 * i + 2] = c, words[4 * i + 3] = d;
    }
}

// `order[i] = coded[(i * stride + start) % count]`, and the running sum of those latents' information.
EXPORT void plan_order(const int64_t* coded, int64_t count, int64_t stride, int64_t start, const int16_t* bins,
                       const int64_t* information, int64_t* order, int64_t* running) {
    for (int64_t i = 0, at = start % count, total = 0; i < count; i++) {
        order[i] = coded[at];
        running[i] = total += information[bins[coded[at]]];
        at += stride;
        at -= at >= count ? count : 0;
    }
}

EXPORT void chain_samples(const float* table, const uint8_t* symbols, const int64_t* starts, int64_t blocks,
                          int64_t segment_blocks, double* samples) {
    uint32_t recent = 0;
    for (int64_t block = 0; block < blocks; block++) {
        if (block % segment_blocks == 0) recent = 0;
        const float* row = table + group_of(recent) * PAIRS + symbols[block] % PAIRS;
        const double sign = symbols[block] < PAIRS ? 1 : -1;
        for (int64_t j = 0; j < starts[block + 1] - starts[block]; j++)
            samples[starts[block] + j] = sign * row[j % COLUMNS * ROWS];
        recent = recent << BLOCK_BITS | symbols[block];
    }
}
