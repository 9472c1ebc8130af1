// One level of a lifted wavelet on `[batch, height, width, channels]` pictures, in either direction.
#include "vectors.h"

struct Wavelet {
    int64_t batch, height, width, channels;
    int64_t axes;   // With one, only the width is split.
    int64_t lifts;  // Pairs of a prediction and an update.
    const double* factors;
    double gain;
};

// Of `count` lines of `size` values, `stride` apart, one gains its two neighbours, mirrored at the ends.
template <class Real>
INLINE void lift(Real* lines, int64_t count, int64_t stride, int64_t size, int64_t line, Real factor) {
    if (line < 0 || line >= count) return;
    Real* __restrict own = lines + line * stride;
    const Real* before = lines + (line ? line - 1 : 1) * stride;
    const Real* after = lines + (line + 1 < count ? line + 1 : line - 1) * stride;
    for (int64_t i = 0; i < size; i++) own[i] += factor * before[i] + factor * after[i];
}

// All lifts down the columns in one sweep, each a row behind the last, so that the rows stay in the cache.
template <class Real>
static void lift_down(const Wavelet& w, Real* picture, bool inverse) {
    const int64_t size = w.width * w.channels, steps = 2 * w.lifts;
    for (int64_t row = !inverse; row < w.height + steps; row += 2)
        for (int64_t step = 0; step < steps; step++)
            lift<Real>(picture, w.height, size, size, row - step,
                       inverse ? -w.factors[steps - 1 - step] : w.factors[step]);
}

// One channel of one row, with its even and its odd samples apart.
template <class Real>
INLINE void lift_across(const Wavelet& w, Real* __restrict even, Real* __restrict odd, bool inverse) {
    const int64_t evens = (w.width + 1) / 2, odds = w.width / 2, steps = 2 * w.lifts;
    for (int64_t index = 0; index < steps; index++) {
        const int64_t step = inverse ? steps - 1 - index : index;
        const Real factor = inverse ? -w.factors[step] : w.factors[step];
        if (step % 2) {
            odd[-1] = odd[0], odd[odds] = odd[odds - 1];
            for (int64_t i = 0; i < evens; i++) even[i] += factor * odd[i - 1] + factor * odd[i];
        } else {
            even[evens] = even[evens - 1];
            for (int64_t i = 0; i < odds; i++) odd[i] += factor * even[i] + factor * even[i + 1];
        }
    }
}

// Each row holds, channel by channel, its low half and then its high half. `line` has room for `width + 4`.
template <class Real>
static void across(const Wavelet& w, const Real* from, Real* to, Real* line, bool inverse) {
    const int64_t evens = (w.width + 1) / 2, odds = w.width / 2, channels = w.channels;
    const Real gain = odds ? w.gain : 1;
    Real* __restrict even = line, * __restrict odd = line + evens + 2;
    for (int64_t c = 0; c < channels; c++) {
        if (inverse) {
            for (int64_t i = 0; i < evens; i++) even[i] = from[c * w.width + i] / gain;
            for (int64_t i = 0; i < odds; i++) odd[i] = from[c * w.width + evens + i] * gain;
        } else {
            SCALAR for (int64_t i = 0; i < evens; i++) even[i] = from[2 * i * channels + c];
            SCALAR for (int64_t i = 0; i < odds; i++) odd[i] = from[(2 * i + 1) * channels + c];
        }
        if (odds) lift_across(w, even, odd, inverse);
        if (inverse) {
            SCALAR for (int64_t i = 0; i < evens; i++) to[2 * i * channels + c] = even[i];
            SCALAR for (int64_t i = 0; i < odds; i++) to[(2 * i + 1) * channels + c] = odd[i];
        } else {
            for (int64_t i = 0; i < evens; i++) to[c * w.width + i] = even[i] * gain;
            for (int64_t i = 0; i < odds; i++) to[c * w.width + evens + i] = odd[i] / gain;
        }
    }
}

// Between the rows of `across` and the two arrays of coefficients, whose padding is left alone.
template <class Real>
static void sort_bands(const Wavelet& w, Real* rows, Real* coarse, Real* details, bool inverse) {
    const int64_t evens = (w.width + 1) / 2, channels = w.channels, bands = 2 * w.axes - 1;
    const Real gain = w.axes == 2 && w.height > 1 ? w.gain : 1;
    for (int64_t y = 0; y < w.height; y++)
        for (int64_t c = 0; c < channels; c++)
            for (int64_t high = 0; high < 2; high++) {
                const int64_t down = y % w.axes, band = 2 * down + high - 1, first = y / w.axes * evens;
                const int64_t count = (w.width + !high) / 2;
                Real* __restrict row = rows + (y * channels + c) * w.width + high * evens;
                // The copies are apart from the arithmetic, which is then on whole vectors.
                auto scale = [&] {
                    if (inverse == (bool)down)
                        for (int64_t i = 0; i < count; i++) row[i] *= gain;
                    else
                        for (int64_t i = 0; i < count; i++) row[i] /= gain;
                };
                auto copy = [&](Real* __restrict own, int64_t stride) __attribute__((always_inline)) {
                    if (inverse)
                        SCALAR for (int64_t i = 0; i < count; i++) row[i] = own[i * stride];
                    else
                        SCALAR for (int64_t i = 0; i < count; i++) own[i * stride] = row[i];
                };
                if (!inverse) scale();
                if (band < 0)
                    copy(coarse + first * channels + c, channels);
                else
                    copy(details + (first * channels + c) * bands + band, channels * bands);
                if (inverse) scale();
            }
}

// `scratch` has room for the picture and for `width + 4` more. Synthesis needs only one row in place of the picture.
template <class Real>
static void transform(const Wavelet& w, Real* picture, Real* coarse, Real* details, Real* scratch, bool inverse) {
    const int64_t size = w.width * w.channels;
    Real *line = scratch, *rows = scratch + w.width + 4;
    if (inverse) {
        sort_bands(w, picture, coarse, details, true);
        if (w.axes == 2 && w.height > 1) lift_down(w, picture, true);
        for (int64_t y = 0; y < w.height; y++) {
            __builtin_memcpy(rows, picture + y * size, size * sizeof(Real));
            across(w, rows, picture + y * size, line, true);
        }
    } else {
        for (int64_t y = 0; y < w.height; y++) across(w, picture + y * size, rows + y * size, line, false);
        if (w.axes == 2 && w.height > 1) lift_down(w, rows, false);
        sort_bands(w, rows, coarse, details, false);
    }
}

template <class Real>
INLINE void transform_each(const Wavelet& w, Real* picture, Real* coarse, Real* details, Real* scratch, bool inverse) {
    const int64_t size = w.height * w.width * w.channels;
    const int64_t band = (w.height + w.axes - 1) / w.axes * ((w.width + 1) / 2) * w.channels;
    for (int64_t n = 0; n < w.batch; n++)
        transform(w, picture + n * size, coarse + n * band, details + n * band * (2 * w.axes - 1), scratch, inverse);
}

EXPORT void float32_wavelet(const Wavelet* w, float* picture, float* coarse, float* details, float* scratch,
                            int64_t inverse) {
    transform_each(*w, picture, coarse, details, scratch, inverse);
}

EXPORT void float64_wavelet(const Wavelet* w, double* picture, double* coarse, double* details, double* scratch,
                            int64_t inverse) {
    transform_each(*w, picture, coarse, details, scratch, inverse);
}
