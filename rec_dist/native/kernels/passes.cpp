// The element-wise work between a level's layers.
#include "passes.h"

EXPORT void slopes(const double* image, int64_t batch, int64_t height, int64_t width, int64_t channels, int64_t axes,
                   float* result) {
    for (int64_t row = 0, y = 0; row < batch * height; y = ++row % height)
        for (int64_t x = 0; x < width; x++, image += channels, result += axes * channels) {
            const double* right = x + 1 < width ? image + channels : image;
            const double* below = y + 1 < height ? image + width * channels : image;
            for (int64_t c = 0; c < channels; c++) {
                result[c] = right[c] - image[c];
                if (axes == 2) result[channels + c] = below[c] - image[c];
            }
        }
}

// Of `channels` floats at each position. Their positive and their negative parts are `half` apart, in `2 * half`.
EXPORT void squash(const float* values, int64_t stride, int64_t positions, int64_t channels, uint8_t* squashed,
                   int64_t half) {
    // Channel by channel over a short run, so that the arithmetic is on whole vectors.
    for (int64_t first = 0; first < positions; first += RUN)
        for (int64_t c = 0; c < channels; c++) {
            const int64_t count = least<int64_t>(RUN, positions - first);
            float own[RUN];
            uint8_t parts[2 * RUN];
            SCALAR for (int64_t n = 0; n < count; n++) own[n] = values[(first + n) * stride + c];
            for (int64_t n = 0; n < count; n++) squash_to(own[n], parts + n, RUN);
            uint8_t* to = squashed + first * 2 * half + c;
            SCALAR for (int64_t n = 0; n < count; n++, to += 2 * half) to[0] = parts[n], to[half] = parts[RUN + n];
        }
}

// `network.predict`, with `ln s` as its bin and `s` from the table of `scales`.
EXPORT void predict(const uint8_t* mask, int64_t positions, int64_t bands, const float* outputs, int64_t output_stride,
                    const float* filters, int64_t filter_stride, int64_t mixed, const float* scales, double* means,
                    int16_t* bins) {
    auto run = [=]<int fixed>() __attribute__((always_inline)) {
        for_details(
            mask, positions, bands, [=](int64_t n, int64_t band, int64_t detail) __attribute__((always_inline)) {
                const float *own = outputs + n * output_stride + band, *linear = filters + n * filter_stride + band;
                const int bin = __builtin_floorf(clip<float>(own[0] * BINS_PER_NAT + 0.5f, LOWEST_BIN, HIGHEST_BIN));
                float mean = OUTPUT_GAIN * own[bands] * (1 + scales[bin - LOWEST_BIN]);
                for (int64_t k = 0; k < (fixed ? fixed : mixed); k++)
                    mean += linear[k * bands] * (OUTPUT_GAIN + OUTPUT_GAIN * own[(2 + k) * bands]);
                means[detail] = mean, bins[detail] = bin;
            });
    };
    if (mixed == 2)
        run.template operator()<2>();
    else if (mixed == 4)
        run.template operator()<4>();
    else
        run.template operator()<0>();
}

// Adds each patch's `[hidden + 1][padded]` change of the last layer to `[height, width, padded]` outputs.
EXPORT void change_outputs(const uint8_t* hidden, int64_t height, int64_t width, int64_t channels, int64_t patch_height,
                           int64_t patch_width, const float* changes, int64_t padded, float* outputs) {
    const int64_t across = (width + patch_width - 1) / patch_width;
    for (int64_t y = 0; y < height; y++)
        for (int64_t x = 0; x < width; x++, hidden += channels, outputs += padded) {
            const float* own = changes + (y / patch_height * across + x / patch_width) * (channels + 1) * padded;
            for (int64_t m = 0; m < padded; m += LANES) {
                Floats sum = 0;
                for (int64_t c = 0; c < channels; c++) sum += (float)hidden[c] * load<Floats>(own + c * padded + m);
                store(outputs + m, load<Floats>(outputs + m) + (sum / 32 + load<Floats>(own + channels * padded + m)));
            }
        }
}

template <class Real>
INLINE void take(const uint8_t* mask, int64_t positions, int64_t bands, const Real* dense, int64_t stride, Real* flat) {
    for_details(mask, positions, bands,
                [=](int64_t n, int64_t band, int64_t i) { flat[i] = dense[n * stride + band]; });
}

template <class Real>
INLINE void put(const uint8_t* mask, int64_t positions, int64_t bands, const double* flat, Real* dense,
                int64_t stride) {
    for_details(mask, positions, bands,
                [=](int64_t n, int64_t band, int64_t i) { dense[n * stride + band] = flat[i]; });
}

// Writes a decoded pass: its details in full precision, and for the networks those and their surprises.
template <class Real>
INLINE void absorb(const uint8_t* mask, int64_t positions, int64_t bands, const double* means, const double* distances,
                   int64_t stride, double* details, Real* decoded, Real* surprises) {
    for_details(mask, positions, bands, [=](int64_t n, int64_t band, int64_t i) {
        const int64_t at = n * stride + band;
        decoded[at] = details[at] = means[i] + distances[i];
        surprises[at] = distances[i];
    });
}

// Adds `network.correction` to the `values` where `mask` is set. Given the `truth`, it leaves them as they are,
// and adds to `gain` how much that would lower their squared error.
template <class Real>
INLINE void correct(const uint8_t* mask, int64_t positions, int64_t bands, const Real* outputs, int64_t stride,
                    double* values, const double* truth, double* gain) {
    double total = 0;
    auto change = [=](int64_t n, int64_t band) -> double {
        const Real own = clip<Real>(OUTPUT_GAIN * outputs[n * stride + band], -MOST_CORRECTION, MOST_CORRECTION);
        return mask[n * bands + band] * own;
    };
    for (int64_t n = 0; n < positions; n++) {
        double own = 0;
        for (int64_t band = 0, at = n * bands; band < bands; band++, at++)
            if (truth)
                own += change(n, band) * (2 * (truth[at] - values[at]) - change(n, band));
            else
                values[at] += change(n, band);
        total += own;
    }
    if (truth) *gain += total;
}

#define FOR_TYPE(name, Real)                                                                                          \
    EXPORT void name##_take(const uint8_t* mask, int64_t positions, int64_t bands, const Real* dense, int64_t stride, \
                            Real* flat) {                                                                             \
        take(mask, positions, bands, dense, stride, flat);                                                            \
    }                                                                                                                 \
    EXPORT void name##_put(const uint8_t* mask, int64_t positions, int64_t bands, const double* flat, Real* dense,    \
                           int64_t stride) {                                                                          \
        put(mask, positions, bands, flat, dense, stride);                                                             \
    }                                                                                                                 \
    EXPORT void name##_absorb(const uint8_t* mask, int64_t positions, int64_t bands, const double* means,             \
                              const double* distances, int64_t stride, double* details, Real* decoded,                \
                              Real* surprises) {                                                                      \
        absorb(mask, positions, bands, means, distances, stride, details, decoded, surprises);                        \
    }                                                                                                                 \
    EXPORT void name##_correct(const uint8_t* mask, int64_t positions, int64_t bands, const Real* outputs,            \
                               int64_t stride, double* values, const double* truth, double* gain) {                   \
        correct(mask, positions, bands, outputs, stride, values, truth, gain);                                        \
    }
FOR_TYPE(float32, float)
FOR_TYPE(float64, double)
