// Vectors of the width that the build's processor has. Every source is built once for each processor.
//
// Contraction is off and no sum is reordered, so float results are the same on all of them.
#pragma once
#include <stddef.h>
#include <stdint.h>

#if defined(__AVX2__)
#include <immintrin.h>
#elif defined(__ARM_FEATURE_DOTPROD)
#include <arm_neon.h>
#endif

#if defined(_WIN32)
#define EXPORT extern "C" __declspec(dllexport)
#else
#define EXPORT extern "C" __attribute__((visibility("default")))
#endif
#define INLINE static inline __attribute__((always_inline))
// For loops with strides, where gathers and scatters are slower than plain moves.
#define SCALAR _Pragma("clang loop vectorize(disable) unroll_count(4)")
// For loops whose arrays do not overlap.
#define INDEPENDENT _Pragma("clang loop vectorize(assume_safety)")
#define UNROLL _Pragma("clang loop unroll(full)")

#if defined(__AVX512F__)
constexpr int VECTOR_BYTES = 64;
#elif defined(__AVX2__)
constexpr int VECTOR_BYTES = 32;
#else
constexpr int VECTOR_BYTES = 16;
#endif
constexpr int LANES = VECTOR_BYTES / 4;

template <class T, int count = LANES>
using Vector = T __attribute__((ext_vector_type(count)));
using Floats = Vector<float>;
using Integers = Vector<int32_t>;
using Words = Vector<uint32_t>;
using Bytes = Vector<uint8_t>;

template <class T>
INLINE T load(const void* from) {
    T value;
    __builtin_memcpy(&value, from, sizeof value);
    return value;
}

template <class T>
INLINE void store(void* to, T value) {
    __builtin_memcpy(to, &value, sizeof value);
}

template <class To, class From>
INLINE To convert(From value) {
    return __builtin_convertvector(value, To);
}

template <class To, class From>
INLINE To reinterpret(From value) {
    return __builtin_bit_cast(To, value);
}

// Both give `b` for a NaN in `a`.
template <class T>
INLINE T least(T a, T b) {
    return a < b ? a : b;
}

template <class T>
INLINE T most(T a, T b) {
    return a > b ? a : b;
}

template <class T>
INLINE T clip(T value, T low, T high) {
    return least(most(value, low), high);
}
