// One level of a lifted wavelet on `[batch, height, width, channels]` pictures, in either direction.
#include "vectors.h"

struct Wavelet {
    int64_t batch, height, width, channels;
    int64_t axes;   // With one, only the width is split.
    int64_t lifts;  // Pairs of a prediction and an update.
    const double* factors;
    double gain;
};

// The few rows that the lifts down the columns are at work on, so that they stay in the cache.
template <class Real>
struct Ring {
    static constexpr int ROWS = 8;
    Real* rows;
    int64_t size;
    Real* operator[](int64_t row) const { return rows + row % ROWS * size; }
};

// Each lift is a row behind the last. A row gains its two neighbours, mirrored at the ends.
template <class Real>
INLINE void lift_down(const Wavelet& w, Ring<Real> ring, int64_t front, bool inverse) {
    const int64_t steps = 2 * w.lifts;
    for (int64_t step = 0, row = front; step < steps && w.axes == 2 && w.height > 1; step++, row--) {
        if (row < 0 || row >= w.height) continue;
        const Real factor = inverse ? -w.factors[steps - 1 - step] : w.factors[step];
        Real* __restrict own = ring[row];
        const Real *before = ring[row ? row - 1 : 1], *after = ring[row + 1 < w.height ? row + 1 : row - 1];
        for (int64_t i = 0; i < ring.size; i++) own[i] += factor * before[i] + factor * after[i];
    }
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

// A run of `count` positions, each of `members` values, to or from one line for each member. With a `fixed` number
// of members the compiler moves whole vectors, and shuffles them.
template <int fixed, class Real, class Line>
INLINE void interleave(Real* __restrict mixed, int64_t members, int64_t count, Line line, bool mix) {
    if constexpr (fixed > 0) {
        Real* lines[fixed];
        UNROLL for (int m = 0; m < fixed; m++) lines[m] = line(m);
        if (mix) {
            INDEPENDENT for (int64_t i = 0; i < count; i++) UNROLL for (int m = 0; m < fixed; m++)
                mixed[i * fixed + m] = lines[m][i];
        } else {
            INDEPENDENT for (int64_t i = 0; i < count; i++) UNROLL for (int m = 0; m < fixed; m++) lines[m][i] =
                mixed[i * fixed + m];
        }
    } else {
        for (int64_t m = 0; m < members; m++) {
            Real* __restrict own = line(m);
            SCALAR for (int64_t i = 0; i < count; i++)(mix ? mixed[i * members + m] : own[i]) =
                mix ? own[i] : mixed[i * members + m];
        }
    }
}

template <class Real, class Line>
INLINE void interleave(Real* mixed, int64_t members, int64_t count, Line line, bool mix) {
    switch (members) {
        case 1:
            return interleave<1>(mixed, members, count, line, mix);
        case 2:
            return interleave<2>(mixed, members, count, line, mix);
        case 3:
            return interleave<3>(mixed, members, count, line, mix);
        case 6:
            return interleave<6>(mixed, members, count, line, mix);
        default:
            return interleave<0>(mixed, members, count, line, mix);
    }
}

template <class Real>
INLINE void scale(const Real* from, Real* to, int64_t count, Real gain, bool divide) {
    if (divide)
        for (int64_t i = 0; i < count; i++) to[i] = from[i] / gain;
    else
        for (int64_t i = 0; i < count; i++) to[i] = from[i] * gain;
}

// Between a row of samples and one that holds, channel by channel, its low half and then its high half.
// `lines` has room for `width + 4` of each channel.
template <class Real>
static void across(const Wavelet& w, Real* samples, Real* halves, Real* lines, bool inverse) {
    const int64_t evens = (w.width + 1) / 2, odds = w.width / 2, channels = w.channels;
    const Real gain = odds ? w.gain : 1;
    auto line = [=](int64_t m) { return lines + m % channels * (w.width + 4) + m / channels * (evens + 2); };
    auto sort = [=] {
        interleave(samples, 2 * channels, odds, line, inverse);
        if (evens > odds)
            interleave<0>(
                samples + 2 * channels * odds, channels, 1, [=](int64_t c) { return line(c) + odds; }, inverse);
    };
    if (!inverse) sort();
    for (int64_t c = 0; c < channels; c++) {
        Real *even = line(c), *odd = line(channels + c), *low = halves + c * w.width;
        if (inverse) scale(low, even, evens, gain, true), scale(low + evens, odd, odds, gain, false);
        if (odds) lift_across(w, even, odd, inverse);
        if (!inverse) scale(even, low, evens, gain, false), scale(odd, low + evens, odds, gain, true);
    }
    if (inverse) sort();
}

// Between the rows from `y` that make one row of coefficients, and the two arrays of those. `spare` is a line of zeros.
template <class Real>
static void sort_bands(const Wavelet& w, Ring<Real> ring, int64_t y, Real* coarse, Real* details, Real* spare,
                       bool inverse) {
    const int64_t evens = (w.width + 1) / 2, odds = w.width / 2, channels = w.channels, bands = 2 * w.axes - 1;
    const int64_t first = y / w.axes * evens * channels;
    const Real gain = w.axes == 2 && w.height > 1 ? w.gain : 1;
    auto line = [=](int64_t c, int64_t band) {
        return y + band / 2 < w.height ? ring[y + band / 2] + c * w.width + band % 2 * evens : spare;
    };
    auto scale_rows = [=] {
        for (int64_t down = 0; gain != 1 && down < least(w.axes, w.height - y); down++)
            scale(ring[y + down], ring[y + down], ring.size, gain, bool(down) != inverse);
    };
    if (!inverse) scale_rows();
    interleave(coarse + first, channels, evens, [=](int64_t c) { return line(c, 0); }, !inverse);
    Real* own = details + first * bands;
    interleave(own, channels * bands, odds, [=](int64_t m) { return line(m / bands, m % bands + 1); }, !inverse);
    // Past an odd width, only the band that is low across goes on.
    for (int64_t m = 0; evens > odds && m < channels * bands; m++) {
        Real& detail = own[odds * channels * bands + m];
        if (m % bands == 1)
            (inverse ? line(m / bands, 2)[odds] : detail) = inverse ? detail : line(m / bands, 2)[odds];
        else if (!inverse)
            detail = 0;
    }
    if (inverse) scale_rows();
}

// `scratch` has room for `width + 4` values, `9 * channels + 1` times. There are at most two pairs of lifts.
template <class Real>
static void transform(const Wavelet& w, Real* picture, Real* coarse, Real* details, Real* scratch, bool inverse) {
    Real *spare = scratch, *lines = spare + w.width + 4;
    const Ring<Real> ring = {lines + w.channels * (w.width + 4), w.width * w.channels};
    __builtin_memset(spare, 0, w.width * sizeof(Real));
    int64_t in_rows = 0, in_bands = 0;
    auto rows_before = [&](int64_t stop) {
        for (; in_rows < least(stop, w.height); in_rows++)
            across(w, picture + in_rows * ring.size, ring[in_rows], lines, inverse);
    };
    auto bands_before = [&](int64_t stop) {
        for (; in_bands < least(stop, w.height); in_bands += w.axes)
            sort_bands(w, ring, in_bands, coarse, details, spare, inverse);
    };
    for (int64_t front = !inverse; front < w.height + 6; front += 2) {
        inverse ? bands_before(front + 2) : rows_before(front + 2);
        lift_down(w, ring, front, inverse);
        inverse ? rows_before(front - 1) : bands_before(front - 3);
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
