// The networks' layers: in 8-bit integers, in exactly specified floats, and in the first generation's floats.
#include "convolve.h"
#include "squash.h"

// Four unsigned activations times four weights of at most 64, so that AVX2's 16-bit sums cannot saturate.
struct Quads {
    using Word = uint32_t;
    using Sum = Integers;
    INLINE Sum step(Sum sum, Word word, Sum weights) {
#if defined(__AVX512VNNI__)
        return (Sum)_mm512_dpbusd_epi32((__m512i)sum, (__m512i)Words(word), (__m512i)weights);
#elif defined(__AVX2__)
        const __m256i pairs = _mm256_maddubs_epi16((__m256i)Words(word), (__m256i)weights);
        return sum + (Sum)_mm256_madd_epi16(pairs, _mm256_set1_epi16(1));
#elif defined(__ARM_FEATURE_DOTPROD)
        // Both factors must be signed here. `total` adds back the 128 that each activation loses.
        return vdotq_s32(sum, (int8x16_t)Words(word ^ 0x80808080), (int8x16_t)weights);
#else
        UNROLL for (int byte = 0; byte < 4; byte++) sum +=
            (int32_t)(word >> 8 * byte & 255) * ((Sum)((Words)weights << (24 - 8 * byte)) >> 24);
        return sum;
#endif
    }
    INLINE Floats total(Sum sum, [[maybe_unused]] const int32_t* weight_sums) {
#if defined(__ARM_FEATURE_DOTPROD)
        sum += 128 * load<Sum>(weight_sums);
#endif
        return convert<Floats>(sum);
    }
};

// Four vectors, clipped and rounded down, as bytes in their order.
INLINE Words to_bytes(const Floats (&values)[4]) {
#if defined(__AVX512F__)
    auto whole = [&](int i) { return _mm512_cvttps_epi32(_mm512_min_ps(Floats(255), values[i])); };
    const __m512i mixed =
        _mm512_packus_epi16(_mm512_packs_epi32(whole(0), whole(1)), _mm512_packs_epi32(whole(2), whole(3)));
    return __builtin_shufflevector((Words)mixed, (Words)mixed, 0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15);
#elif defined(__AVX2__)
    auto whole = [&](int i) { return _mm256_cvttps_epi32(_mm256_min_ps(Floats(255), values[i])); };
    const __m256i mixed =
        _mm256_packus_epi16(_mm256_packs_epi32(whole(0), whole(1)), _mm256_packs_epi32(whole(2), whole(3)));
    return __builtin_shufflevector((Words)mixed, (Words)mixed, 0, 4, 1, 5, 2, 6, 3, 7);
#else
    Bytes bytes[4];
    UNROLL for (int i = 0; i < 4; i++) bytes[i] = convert<Bytes>(convert<Integers>(clip<Floats>(values[i], 0, 255)));
    return load<Words>(bytes);
#endif
}

struct Terms {
    const int32_t* weight_sums;
    const float *scale, *bias;
    Floats of(int64_t first, Integers sum) const {
        return Quads::total(sum, weight_sums + first) * load<Floats>(scale + first) + load<Floats>(bias + first);
    }
};

template <bool skips>
static void activate(const Convolution& job, Terms terms, const uint8_t* __restrict skip,
                     uint8_t* __restrict activations) {
    const int64_t outputs = job.outputs;
    convolve<Quads>(job, [=]<int vectors>(int64_t position, int64_t present, int64_t first,
                                          Integers(&sums)[POSITIONS][vectors]) __attribute__((always_inline)) {
        // A position that is not present repeats the last that is.
        auto at = [=](int i, bool whole) {
            return (position + (whole ? i / vectors : least<int64_t>(i / vectors, present - 1))) * outputs + first +
                   i % vectors * LANES;
        };
        auto run = [&](bool whole) __attribute__((always_inline)) {
            Words bytes[POSITIONS * vectors / 4];
            UNROLL for (int four = 0; four < POSITIONS * vectors; four += 4) {
                Floats values[4];
                UNROLL for (int i = four; i < four + 4; i++) {
                    values[i % 4] = terms.of(first + i % vectors * LANES, sums[i / vectors][i % vectors]);
                    if (skips) values[i % 4] += convert<Floats>(convert<Integers>(load<Bytes>(skip + at(i, whole))));
                }
                bytes[four / 4] = to_bytes(values);
            }
            if (whole && outputs == vectors * LANES)
                __builtin_memcpy(activations + at(0, whole), bytes, sizeof bytes);
            else
                UNROLL for (int p = 0; p < POSITIONS; p++) __builtin_memcpy(
                    activations + at(p * vectors, whole), (const uint8_t*)bytes + p * vectors * LANES, vectors * LANES);
        };
        present == POSITIONS ? run(true) : run(false);
    });
}

// `sum * scale + bias`, to `values` if they are given. Otherwise `skip` is added, and the result is clipped and
// rounded down to `activations`.
EXPORT void integer_layer(const Convolution* job, const int32_t* weight_sums, const float* scale, const float* bias,
                          const uint8_t* skip, uint8_t* activations, float* values) {
    const Terms terms = {weight_sums, scale, bias};
    const int64_t outputs = job->outputs;
    if (values)
        convolve<Quads>(*job, each_vector([=](int64_t position, int64_t first, Integers sum) {
            store(values + position * outputs + first, terms.of(first, sum));
        }));
    else
        (skip ? activate<true> : activate<false>)(*job, terms, skip, activations);
}

// Each product is rounded, and then added, in the order of the weights.
struct Exact {
    using Word = float;
    using Sum = Floats;
    INLINE Sum step(Sum sum, Word word, Sum weights) { return sum + word * weights; }
};

// The sums, and unless it is null `squashed`: their positive parts and then their negative parts.
EXPORT void exact_layer(const Convolution* job, float* values, uint8_t* squashed) {
    const int64_t outputs = job->outputs;
    convolve<Exact>(*job, each_vector([=](int64_t position, int64_t first, Floats sum) {
        store(values + position * outputs + first, sum);
        if (!squashed) return;
        const Words size = squashed_size<Words>(sum);
        store(squashed + 2 * position * outputs + first, convert<Bytes>(size & (Words)(sum > 0)));
        store(squashed + (2 * position + 1) * outputs + first, convert<Bytes>(size & (Words)(sum < 0)));
    }));
}

// The first generation's. Where values reach 10⁹ steps its networks magnify the last places, so its doubles are
// fused and summed as they were when its files were written, even by a processor that must emulate that.
template <class Real>
struct Fused {
    using Word = Real;
    using Sum = Vector<Real, VECTOR_BYTES / sizeof(Real)>;
    INLINE Sum step(Sum sum, Word word, Sum weights) {
#pragma clang fp contract(on)
        if constexpr (sizeof(Real) == 8) return __builtin_elementwise_fma(Sum(word), weights, sum);
        return sum + word * weights;
    }
};

// `plus` may be null. It and `values` have `channels` at each position, which need not fill the last vector.
template <class Real>
INLINE void real_layer(const Convolution* job, const Real* bias, const Real* plus, int64_t channels, bool rectify,
                       Real* values) {
    using Sum = typename Fused<Real>::Sum;
    convolve<Fused<Real>>(*job, each_vector([=](int64_t position, int64_t first, Sum sum) {
        const int64_t at = position * channels + first;
        if (first + lanes_of<Fused<Real>> <= channels) {
            if (plus) sum += load<Sum>(plus + at);
            return store(values + at, rectify ? (sum < 0 ? 0 : sum) : sum);
        }
        for (int64_t lane = 0; lane < channels - first; lane++) {
            const Real value = sum[lane] + (plus ? plus[at + lane] : 0);
            values[at + lane] = rectify && value < 0 ? 0 : value;
        }
    }),
                          bias);
}

EXPORT void float32_layer(const Convolution* job, const float* bias, const float* plus, int64_t channels,
                          int64_t rectify, float* values) {
    real_layer(job, bias, plus, channels, rectify, values);
}

EXPORT void float64_layer(const Convolution* job, const double* bias, const double* plus, int64_t channels,
                          int64_t rectify, double* values) {
    real_layer(job, bias, plus, channels, rectify, values);
}
