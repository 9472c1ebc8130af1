// The constants of `sampling/blocks/chain.py`.
#pragma once
#include "vectors.h"

constexpr int BLOCK_BITS = 4, CHILDREN = 1 << BLOCK_BITS, PAIRS = CHILDREN / 2;
constexpr int COLUMNS = 64, GROUP_BITS = 8, GROUPS = 1 << GROUP_BITS, ROWS = GROUPS * PAIRS;
constexpr int MEMORY_BLOCKS = 7;
constexpr uint32_t HASH_MULTIPLIER = 0x9E3779B1;

// `recent` holds the latest symbols, the last one lowest.
INLINE uint32_t group_of(uint32_t recent) {
    return ((recent & ((1u << BLOCK_BITS * MEMORY_BLOCKS) - 1)) + 1) * HASH_MULTIPLIER >> (32 - GROUP_BITS);
}
