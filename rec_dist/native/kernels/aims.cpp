// The encoder's element-wise work before a pass's search. No decoder has to agree with it.
#include "passes.h"

constexpr int BINS = HIGHEST_BIN - LOWEST_BIN + 1;

// The details' distances from their means, and into zeros what `IntegerNetwork.aim` is to see of them.
EXPORT void find_residuals(const uint8_t* mask, int64_t positions, int64_t bands, const double* truth, int64_t stride,
                           const double* means, const int16_t* bins, const float* scales, double* residuals,
                           uint8_t* seen) {
    for_details(mask, positions, bands, [=](int64_t n, int64_t band, int64_t i) {
        const float own = residuals[i] = truth[n * stride + band] - means[i];
        if (!seen) return;
        squash_to(own, seen + 4 * bands * n + band, 2 * bands);
        squash_to(own / (0.5f + 0.5f * scales[bins[i] - LOWEST_BIN]), seen + 4 * bands * n + bands + band, 2 * bands);
    });
}

// `network.bounded_aim` of the picked outputs.
EXPORT void bounded_aims(const uint8_t* mask, int64_t positions, int64_t bands, const float* outputs, int64_t stride,
                         const float* bounds, float* offsets, float* log_weights) {
    const float most_offset = bounds[0], most_log_weight = bounds[1];
    for_details(mask, positions, bands, [=](int64_t n, int64_t band, int64_t i) {
        offsets[i] = clip(OUTPUT_GAIN * outputs[n * stride + band], -most_offset, most_offset);
        log_weights[i] = clip(OUTPUT_GAIN * outputs[n * stride + bands + band], -most_log_weight, most_log_weight);
    });
}

// Moves the targets by their offsets, and turns the logarithms into weights. A detail that is neither searched nor
// large cannot follow its aim, so training leaves the aim wild there, and it is not heeded.
EXPORT void heed_aims(int64_t count, const int16_t* __restrict bins, int64_t lowest_coded, int64_t large,
                      const float* __restrict offsets, double* __restrict targets, float* __restrict weights) {
    for (int64_t i = 0; i < count; i++) {
        const bool heeded = (bins[i] >= (int16_t)lowest_coded) | (__builtin_fabsf((float)targets[i]) > (float)large);
        targets[i] += heeded ? offsets[i] : 0;
        const float x = heeded ? clip(weights[i], -8.0f, 8.0f) / 16 : 0;
        float power = 1 + x * (1 + x * (1.0f / 2 + x * (1.0f / 6 + x / 24)));
        UNROLL for (int squaring = 0; squaring < 4; squaring++) power *= power;
        weights[i] = power;
    }
}

// The sum of `costs[size, bin + shift]` for each shift. A size is the top bits of a weighted squared target from
// `least_size` up, and a weight moves the bin as a change of units would. `counts` is zeros, as many as the costs.
EXPORT void shift_costs(const float* pulls, const float* weights, const int16_t* bins, int64_t count,
                        int64_t dropped_bits, int64_t least_size, int64_t sizes, const double* costs, int32_t* counts,
                        const int64_t* shifts, int64_t shift_count, double* totals) {
    int32_t largest = 0;
    for (int64_t first = 0; first < count; first += RUN) {
        const int64_t present = least<int64_t>(RUN, count - first);
        int32_t cells[RUN];
        for (int64_t i = 0; i < present; i++) {
            const float octaves = (reinterpret<int32_t>(weights[first + i]) - 0x3F800000) * 0x1p-23f;
            const int32_t bin = bins[first + i] + (int32_t)__builtin_rintf(octaves * (0.693f * BINS_PER_NAT / 2));
            const int32_t size =
                (reinterpret<int32_t>(pulls[first + i]) >> (int32_t)dropped_bits) - (int32_t)least_size;
            cells[i] = clip<int32_t>(size, 0, sizes - 1) * BINS + clip(bin, LOWEST_BIN, HIGHEST_BIN) - LOWEST_BIN;
            largest = most(largest, cells[i]);
        }
        for (int64_t i = 0; i < present; i++) counts[cells[i]]++;
    }
    for (int32_t cell = 0; cell <= largest; cell++)
        for (int64_t k = 0, bin = cell % BINS; counts[cell] && k < shift_count; k++)
            totals[k] += counts[cell] * costs[cell - bin + clip<int64_t>(bin + shifts[k], 0, BINS - 1)];
}
