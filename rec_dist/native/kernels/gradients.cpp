// Layers and their gradients in bfloat16, as XLA custom calls. They only make training and fine-tuning quicker,
// on processors with AVX-512 BF16; nothing that is stored depends on them.
#include <stdlib.h>

#include "convolve.h"
#include "squash.h"

// The parts of XLA's foreign function interface that are used, as laid out by its version 0.3.
struct Buffer {
    size_t size;
    void* extension;
    int32_t type;
    void* data;
    int64_t rank, *shape;
};
struct Buffers {
    size_t size;
    void* extension;
    int64_t count;
    void* kinds;
    Buffer** items;
};
struct Metadata {
    size_t size, version_size;
    void* extension;
    int32_t major, minor;
};
struct Extension {
    size_t size;
    int32_t type;
    void* next;
    Metadata* metadata;
};
struct Call {
    size_t size;
    Extension* extension;
    void *api, *context;
    int32_t stage;
    Buffers arguments, results;
};
constexpr int32_t METADATA_EXTENSION = 1, BFLOAT16 = 16;

static bool only_asks_version(Call* call) {
    if (!call->extension || call->extension->type != METADATA_EXTENSION) return false;
    call->extension->metadata->major = 0;
    call->extension->metadata->minor = 3;
    return true;
}

struct Pairs {
    using Word = uint32_t;
    using Sum = Floats;
    INLINE Sum step(Sum sum, Word word, Sum weights) {
        return _mm512_dpbf16_ps(sum, reinterpret<__m512bh>(Words(word)), reinterpret<__m512bh>(weights));
    }
};

INLINE __mmask16 first_lanes(int64_t count) { return count >= LANES ? 0xFFFF : (1 << count) - 1; }
INLINE __m256i narrow(Floats values) { return reinterpret<__m256i>(_mm512_cvtneps_pbh(values)); }
INLINE Words widen(__m256i halves) { return reinterpret<Words>(_mm512_cvtepu16_epi32(halves)); }
INLINE Words halves_at(const uint16_t* from, int64_t count) {
    return widen(_mm256_maskz_loadu_epi16(first_lanes(count), from));
}
INLINE int64_t padded(int64_t count) { return (count + LANES - 1) / LANES * LANES; }

// Kept for the thread's life: fresh pages would cost more than a small layer does.
static uint32_t* scratch(int64_t words) {
    static thread_local uint32_t* memory;
    static thread_local int64_t size;
    if (words > size) {
        free(memory);
        memory = (uint32_t*)aligned_alloc(VECTOR_BYTES, padded(size = words) * 4);
        if (!memory) abort();
    }
    return memory;
}

// One source of a layer. Its array has an even number of channels, so perhaps one more than its kernel.
struct Window {
    int32_t rows, columns, channels, wants_gradient;
    int64_t taps() const { return rows * columns; }
    int64_t words() const { return (channels + 1) / 2; }
};

// From the rows of a float matrix `[taps * channels, outputs]`.
static uint32_t* pack(uint32_t* packed, const float* kernel, Window window, int64_t outputs) {
    for (int64_t tap = 0; tap < window.taps(); tap++)
        for (int64_t k = 0; k < window.channels; k += 2)
            for (int64_t m = 0; m < outputs; m += LANES, packed += LANES) {
                const float* row = kernel + (tap * window.channels + k) * outputs + m;
                const __mmask16 mask = first_lanes(outputs - m), second = k + 1 < window.channels ? mask : 0;
                store(packed, widen(narrow(_mm512_maskz_loadu_ps(mask, row))) |
                                  widen(narrow(_mm512_maskz_loadu_ps(second, row + outputs))) << 16);
            }
    return packed;
}

// The same, mirrored and with channels and outputs exchanged.
static void pack_transposed(uint32_t* packed, const float* kernel, Window window, int64_t outputs) {
    const Integers rows = Integers{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15} * (int32_t)outputs;
    for (int64_t tap = window.taps() - 1; tap >= 0; tap--)
        for (int64_t m = 0; m < outputs; m += 2)
            for (int64_t k = 0; k < window.channels; k += LANES, packed += LANES) {
                auto column = [&](int64_t own) {
                    const __mmask16 mask = own < outputs ? first_lanes(window.channels - k) : 0;
                    const float* top = kernel + (tap * window.channels + k) * outputs + own;
                    return widen(narrow(_mm512_mask_i32gather_ps(Floats(0), mask, (__m512i)rows, top, 4)));
                };
                store(packed, column(m) | column(m + 1) << 16);
            }
}

static Convolution over(const Buffer& result, const Source* sources, int64_t count, const uint32_t* weights) {
    const int64_t* shape = result.shape;
    return {sources, count, shape[1], shape[2], 0, shape[0] * shape[1], weights, padded(shape[3])};
}

constexpr float TOP = 255 / 32.f;

// Arguments: the windows, the kernel, the bias, the sources and perhaps a skip connection.
// A bfloat16 result is an activation, in 32nds from 0 to 255. A float result is the plain sum.
EXPORT void* training_layer(Call* call) {
    if (only_asks_version(call)) return nullptr;
    Buffer **arguments = call->arguments.items, &result = *call->results.items[0];
    const int64_t count = arguments[0]->shape[0], outputs = result.shape[3];
    const Window* windows = (const Window*)arguments[0]->data;
    const float *kernel = (const float*)arguments[1]->data, *bias = (const float*)arguments[2]->data;
    const uint16_t* skip = call->arguments.count > 3 + count ? (const uint16_t*)arguments[3 + count]->data : nullptr;
    Source* sources = (Source*)__builtin_alloca(count * sizeof(Source));
    uint32_t *weights = scratch(arguments[1]->shape[0] * padded(outputs)), *next = weights;
    for (int64_t s = 0; s < count; kernel += windows[s].taps() * windows[s].channels * outputs, s++) {
        sources[s] = {arguments[3 + s]->data, windows[s].words(), windows[s].rows, windows[s].columns, 0};
        next = pack(next, kernel, windows[s], outputs);
    }
    void* data = result.data;
    if (result.type == BFLOAT16)
        convolve<Pairs>(
            over(result, sources, count, weights), each_vector([=](int64_t position, int64_t first, Floats sum) {
                sum += load<Floats>(bias + first);
                if (skip) sum += reinterpret<Floats>(widen(load<__m256i>(skip + position * outputs + first)) << 16);
                // The immediate asks for five bits after the point.
                sum = _mm512_roundscale_ps(clip<Floats>(sum, 0, TOP), 5 << 4);
                store((uint16_t*)data + position * outputs + first, narrow(sum));
            }));
    else
        convolve<Pairs>(over(result, sources, count, weights),
                        each_vector([=](int64_t position, int64_t first, Floats sum) {
                            const __mmask16 mask = first_lanes(outputs - first);
                            sum += (Floats)_mm512_maskz_loadu_ps(mask, bias + first);
                            _mm512_mask_storeu_ps((float*)data + position * outputs + first, mask, sum);
                        }));
    return nullptr;
}

// Arguments: the windows, the kernel, the gradient in the layer's result and, for activations, that result.
// Results: the gradient in its sums, in an even number of channels, and in each source that wants it.
EXPORT void* source_gradients(Call* call) {
    if (only_asks_version(call)) return nullptr;
    Buffer **arguments = call->arguments.items, **results = call->results.items, &gated = **results++;
    const int64_t outputs = arguments[1]->shape[1], even = gated.shape[3];
    const int64_t positions = gated.shape[0] * gated.shape[1] * gated.shape[2];
    if (call->arguments.count == 4)
        for (int64_t i = 0; i < positions * outputs; i += LANES) {
            using Halves = Vector<int16_t>;  // Positive floats are in the order of their bits.
            const Halves value = load<Halves>((int16_t*)arguments[3]->data + i);
            const Halves open = (value > 0) & (value < (int16_t)(reinterpret<uint32_t>(TOP) >> 16));
            store((int16_t*)gated.data + i, load<Halves>((int16_t*)arguments[2]->data + i) & open);
        }
    else
        for (int64_t n = 0; n < positions; n++)
            for (int64_t m = 0; m < outputs; m += LANES) {
                const Floats value =
                    _mm512_maskz_loadu_ps(first_lanes(outputs - m), (float*)arguments[2]->data + n * outputs + m);
                _mm256_mask_storeu_epi16((int16_t*)gated.data + n * even + m, first_lanes(even - m), narrow(value));
            }
    const Window* window = (const Window*)arguments[0]->data;
    const float* kernel = (const float*)arguments[1]->data;
    for (int64_t s = 0; s < arguments[0]->shape[0];
         s++, kernel += window->taps() * window->channels * outputs, window++) {
        if (!window->wants_gradient) continue;
        const Buffer& result = **results++;
        const Source source = {gated.data, even / 2, window->rows, window->columns, 0};
        const int64_t channels = result.shape[3];
        uint32_t* weights = scratch(window->taps() * source.words * padded(channels));
        pack_transposed(weights, kernel, *window, outputs);
        uint16_t* data = (uint16_t*)result.data;
        convolve<Pairs>(over(result, &source, 1, weights),
                        each_vector([=](int64_t position, int64_t first, Floats sum) {
                            _mm256_mask_storeu_epi16(data + position * channels + first, first_lanes(channels - first),
                                                     narrow(sum));
                        }));
    }
    return nullptr;
}

// Words that pair two pictures' values, `stride` of them for each position. `second` may be null.
INLINE void interleave(uint32_t* to, int64_t stride, const uint16_t* first, const uint16_t* second, int64_t positions,
                       int64_t channels) {
    for (int64_t n = 0; n < positions; n++)
        for (int64_t c = 0; c < channels; c += LANES) {
            Words words = halves_at(first + n * channels + c, channels - c);
            if (second) words |= halves_at(second + n * channels + c, channels - c) << 16;
            _mm512_mask_storeu_epi32(to + n * stride + c, first_lanes(stride - c), reinterpret<__m512i>(words));
        }
}

// The gradient in one source's rows of the kernel and, unless it is null, in the bias.
static void kernel_gradient(const Buffer& gradient, const Buffer& source, Window window, int64_t outputs, float* kernel,
                            float* bias) {
    const int64_t batch = source.shape[0], height = source.shape[1], width = source.shape[2];
    const int64_t rows = window.rows, columns = window.columns, inputs = source.shape[3];
    const int64_t stride = padded(outputs), span = columns * inputs;
    // So many rows at a time that their gradients stay in the first cache.
    const int64_t band = clip<int64_t>(4096 / (width * least<int64_t>(stride, 48)), 1, height);
    const int64_t line = (width + columns - 1) * inputs, picture = padded((height + rows - 1) * line);
    const int64_t total_words = (rows * span + 1) * stride;
    float* totals = (float*)scratch(total_words + picture + band * width * stride);
    uint32_t *paired = (uint32_t*)totals + total_words, *factors = paired + picture;
    float* bias_totals = totals + rows * span * stride;
    __builtin_memset(totals, 0, (total_words + picture) * 4);

    for (int64_t b = 0; b < batch; b += 2) {
        auto pair_rows = [&](uint32_t* to, int64_t to_stride, const Buffer& from, int64_t y, int64_t count) {
            const int64_t channels = from.shape[3];
            const uint16_t* first = (const uint16_t*)from.data + (b * height + y) * width * channels;
            const uint16_t* second = b + 1 < batch ? first + height * width * channels : nullptr;
            interleave(to, to_stride, first, second, count * width, channels);
        };
        for (int64_t top = 0, ready = 0; top < height; top += band) {
            const int64_t count = least(band, height - top);
            for (; ready < least(top + count + rows / 2, height); ready++)
                pair_rows(paired + (ready + rows / 2) * line + columns / 2 * inputs, inputs, source, ready, 1);
            pair_rows(factors, stride, gradient, top, count);
            for (int64_t m = 0; bias && m < stride; m += LANES) {
                Floats low = 0, high = 0;
                for (int64_t n = 0; n < count * width; n++) {
                    const Words pair = load<Words>(factors + n * stride + m);
                    low += (Floats)(pair << 16), high += (Floats)(pair & 0xFFFF0000);
                }
                store(bias_totals + m, load<Floats>(bias_totals + m) + low + high);
            }
            for_outputs<Pairs>(stride, [&]<int vectors>(int64_t first) __attribute__((always_inline)) {
                for (int64_t r = 0; r < rows; r++)
                    for (int64_t k = 0; k < span; k += POSITIONS) {
                        Floats sums[POSITIONS][vectors] = {};
                        for (int64_t y = 0; y < count; y++) {
                            const uint32_t* at[POSITIONS];
                            UNROLL for (int p = 0; p < POSITIONS; p++) at[p] = paired + (top + y + r) * line + k + p;
                            accumulate<Pairs>(sums, at, inputs, width, factors + y * width * stride + first, stride);
                        }
                        UNROLL for (int p = 0; p < POSITIONS; p++) {
                            if (k + p >= span) break;
                            UNROLL for (int v = 0; v < vectors; v++) {
                                float* total = totals + (r * span + k + p) * stride + first + v * LANES;
                                store(total, load<Floats>(total) + sums[p][v]);
                            }
                        }
                    }
            });
        }
    }
    for (int64_t tap = 0; tap < window.taps(); tap++)
        for (int64_t k = 0; k < window.channels; k++, kernel += outputs)
            __builtin_memcpy(kernel, totals + (tap * inputs + k) * stride, outputs * 4);
    if (bias) __builtin_memcpy(bias, bias_totals, outputs * 4);
}

// Arguments: the windows, the gradient in the layer's sums, and the sources.
// Results: the gradients in its kernel and its bias.
EXPORT void* weight_gradients(Call* call) {
    if (only_asks_version(call)) return nullptr;
    Buffer **arguments = call->arguments.items, **results = call->results.items;
    const Window* window = (const Window*)arguments[0]->data;
    const int64_t outputs = results[1]->shape[0];
    float* kernel = (float*)results[0]->data;
    for (int64_t s = 0; s < arguments[0]->shape[0];
         s++, kernel += window->taps() * window->channels * outputs, window++)
        kernel_gradient(*arguments[1], *arguments[2 + s], *window, outputs, kernel,
                        s ? nullptr : (float*)results[1]->data);
    return nullptr;
}

// Calls `work(floats, their mask, the padded mask, their index, that of their positive parts)` on each vector of
// channels.
template <class Work>
INLINE void for_channels(const Buffer& values, int64_t even, Work work) {
    const int64_t channels = values.shape[3];
    for (int64_t n = 0; n < values.shape[0] * values.shape[1] * values.shape[2]; n++)
        for (int64_t c = 0; c < channels; c += LANES) {
            const __mmask16 mask = first_lanes(channels - c);
            const Floats x = _mm512_maskz_loadu_ps(mask, (const float*)values.data + n * channels + c);
            work(x, mask, first_lanes(even - c), n * channels + c, 2 * n * even + c);
        }
}

EXPORT void* training_squash(Call* call) {
    if (only_asks_version(call)) return nullptr;
    const int64_t even = call->results.items[0]->shape[3] / 2;
    uint16_t* result = (uint16_t*)call->results.items[0]->data;
    for_channels(*call->arguments.items[0], even, [=](Floats x, __mmask16, __mmask16 mask, int64_t, int64_t at) {
        const Floats size = convert<Floats>(squashed_size<Words>(x)) / 32;
        _mm256_mask_storeu_epi16(result + at, mask, narrow(x > 0 ? size : 0));
        _mm256_mask_storeu_epi16(result + at + even, mask, narrow(x < 0 ? size : 0));
    });
    return nullptr;
}

// Arguments: the floats, and the gradient in their squashed form.
EXPORT void* squash_gradient(Call* call) {
    if (only_asks_version(call)) return nullptr;
    const int64_t even = call->arguments.items[1]->shape[3] / 2;
    const uint16_t* gradient = (const uint16_t*)call->arguments.items[1]->data;
    float* result = (float*)call->results.items[0]->data;
    for_channels(*call->arguments.items[0], even, [=](Floats x, __mmask16 mask, __mmask16, int64_t own, int64_t at) {
        auto part = [&](int64_t from) {
            return (Floats)(widen(_mm256_maskz_loadu_epi16(mask, gradient + from)) << 16);
        };
        const Floats slope = (0.5f / __builtin_logf(2)) / (1 + __builtin_elementwise_abs(x));
        _mm512_mask_storeu_ps(result + own, mask, slope * (x > 0 ? part(at) : -part(at + even)));
    });
    return nullptr;
}

// Its results are its arguments, in the same memory. XLA fuses nothing across it.
EXPORT void* fence(Call* call) {
    only_asks_version(call);
    return nullptr;
}
