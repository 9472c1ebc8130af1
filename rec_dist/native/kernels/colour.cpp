// Three planes to interleaved RGB, in steps that every processor rounds alike.
#include "vectors.h"

struct Conversion {
    const void* planes[3];
    int64_t height, width;
    const double (*matrix)[3];
    const double* offsets;
    int64_t peak;
    void* rgb;
};

template <class From, class To>
INLINE void to_rgb(const Conversion& job) {
    double matrix[3][3];
    __builtin_memcpy(matrix, job.matrix, sizeof matrix);
    const double offsets[3] = {job.offsets[0], job.offsets[1], job.offsets[2]}, peak = job.peak;
    for (int64_t row = 0, width = job.width; row < job.height; row++) {
        auto line = [&](int plane) { return (const From*)job.planes[plane] + row * width; };
        const From* __restrict y = line(0), * __restrict u = line(1), * __restrict v = line(2);
        To* __restrict rgb = (To*)job.rgb + 3 * row * width;
        for (int64_t x = 0; x < width; x++) UNROLL for (int c = 0; c < 3; c++) {
                const double value = matrix[c][0] * (y[x] - offsets[0]) + matrix[c][1] * (u[x] - offsets[1]) +
                                     matrix[c][2] * (v[x] - offsets[2]);
                rgb[3 * x + c] = (int32_t)__builtin_rint(clip(value, 0.0, peak));
            }
    }
}

EXPORT void planes_to_rgb(const Conversion* job, int64_t from_bytes, int64_t to_bytes) {
    if (from_bytes == 1)
        to_bytes == 1 ? to_rgb<uint8_t, uint8_t>(*job) : to_rgb<uint8_t, uint16_t>(*job);
    else
        to_bytes == 1 ? to_rgb<uint16_t, uint8_t>(*job) : to_rgb<uint16_t, uint16_t>(*job);
}
