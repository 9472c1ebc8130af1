// The loop nest of every layer: a sum of correlations over `[rows, width, words]` pictures.
//
// An `Arithmetic` names the input `Word` (a float, or several narrow numbers), the vector `Sum`, and
// `step(sum, word, weights)`. Weights are `[source, row, column, word][outputs]`, outputs padded to 16.
#pragma once
#include "vectors.h"

struct Source {
    const void* data;
    int64_t words;          // At each position.
    int64_t rows, columns;  // Of the kernel.
    int64_t repeat_edges;   // Otherwise there are zeros outside.
};

struct Convolution {
    const Source* sources;
    int64_t count;
    int64_t height, width;  // Of one picture. Rows past `height` belong to the next of a batch.
    int64_t first_row, stop_row;
    const void* weights;
    int64_t outputs;
    // If not null, the pictures are blocks of larger ones. For each, the 3×3 blocks round it, or -1 for zeros.
    const int32_t (*links)[3][3];
};

// A tile of sums must fit in the registers, beside one row of weights.
#if defined(__AVX512F__)
constexpr int POSITIONS = 8, MOST_VECTORS = 3;
#elif defined(__aarch64__)
constexpr int POSITIONS = 4, MOST_VECTORS = 4;
#else
constexpr int POSITIONS = 4, MOST_VECTORS = 2;
#endif

template <class Arithmetic>
constexpr int lanes_of = sizeof(typename Arithmetic::Sum) / sizeof(typename Arithmetic::Word);

template <class Arithmetic, int vectors, class Word = typename Arithmetic::Word>
INLINE void accumulate(typename Arithmetic::Sum (&sums)[POSITIONS][vectors], const Word* const (&inputs)[POSITIONS],
                       int64_t stride, int64_t count, const Word* weights, int64_t outputs) {
    for (int64_t k = 0; k < count * stride; k += stride, weights += outputs) {
        typename Arithmetic::Sum row[vectors];
        UNROLL for (int v = 0; v < vectors; v++) row[v] =
            load<typename Arithmetic::Sum>(weights + v * lanes_of<Arithmetic>);
        UNROLL for (int p = 0; p < POSITIONS; p++) {
            Word word = load<Word>(inputs[p] + k);
            UNROLL for (int v = 0; v < vectors; v++) sums[p][v] = Arithmetic::step(sums[p][v], word, row[v]);
        }
    }
}

// Calls `work<vectors>(first output)` on runs that cover all outputs.
template <class Arithmetic, class Work>
INLINE void for_outputs(int64_t outputs, Work work) {
    constexpr int lanes = lanes_of<Arithmetic>;
    for (int64_t first = 0; first < outputs;) {
        int64_t left = (outputs - first) / lanes;
        int vectors = left >= MOST_VECTORS && left != MOST_VECTORS + 1 ? MOST_VECTORS : left >= 2 ? 2 : 1;
        if (vectors == 1)
            work.template operator()<1>(first);
        else if (vectors == 2)
            work.template operator()<2>(first);
        else
            work.template operator()<MOST_VECTORS>(first);
        first += vectors * lanes;
    }
}

// The inputs of a tile that reaches outside the picture. `line` is null above and below it.
template <class Word>
static void copy_window(Word* window, const Source& source, const Word* line, int64_t left, int64_t width) {
    for (int64_t x = left; x < left + POSITIONS + source.columns - 1; x++, window += source.words) {
        if (line && (source.repeat_edges || (x >= 0 && x < width)))
            __builtin_memcpy(window, line + clip<int64_t>(x, 0, width - 1) * source.words, source.words * sizeof(Word));
        else
            __builtin_memset(window, 0, source.words * sizeof(Word));
    }
}

// One block with as much of its neighbours as the source's kernel reaches.
template <class Word>
static void surround(Word* to, const Convolution& job, const Source& source, int64_t block) {
    const int64_t words = source.words, reach = source.columns / 2;
    const int64_t firsts[3] = {job.width - reach, 0, 0}, counts[3] = {reach * words, job.width * words, reach * words};
    for (int64_t y = -(source.rows / 2); y < job.height + source.rows / 2; y++) {
        const int down = (y >= 0) + (y >= job.height);
        for (int across = 0; across < 3; to += counts[across++]) {
            const int64_t other = job.links[block][down][across], row = (other + 1 - down) * job.height + y;
            if (other < 0)
                __builtin_memset(to, 0, counts[across] * sizeof(Word));
            else
                __builtin_memcpy(to, (const Word*)source.data + (row * job.width + firsts[across]) * words,
                                 counts[across] * sizeof(Word));
        }
    }
}

// A `finish` for `convolve` that calls `one(position, first output, sum)` for each vector.
template <class One>
INLINE auto each_vector(One one) {
    return [=]<class Sum, int vectors>(int64_t position, int64_t present, int64_t first, Sum(&sums)[POSITIONS][vectors])
               __attribute__((always_inline)) {
                   UNROLL for (int p = 0; p < POSITIONS; p++) {
                       if (p >= present) break;
                       UNROLL for (int v = 0; v < vectors; v++)
                           one(position + p, first + v * sizeof(Sum) / sizeof(sums[0][0][0]), sums[p][v]);
                   }
               };
}

// Calls `finish(position, how many are present, first output, sums)` for every tile of sums in the job's rows.
// They begin at `start`, or at zero.
template <class Arithmetic, class Finish>
INLINE void convolve(const Convolution& job, Finish finish, const typename Arithmetic::Word* start = nullptr) {
    using Word = typename Arithmetic::Word;
    int64_t room = 0;
    for (int64_t s = 0; s < job.count; s++)
        if (job.sources[s].rows * job.sources[s].columns > 1)
            room = most(room, job.sources[s].words * (POSITIONS + job.sources[s].columns));
    Word* window = (Word*)__builtin_alloca(room * sizeof(Word));
    Word** surrounded = (Word**)__builtin_alloca(job.count * sizeof(Word*));
    for (int64_t s = 0; s < job.count; s++) {
        const Source& source = job.sources[s];
        const int64_t size = (job.height + source.rows - 1) * (job.width + source.columns - 1) * source.words;
        surrounded[s] =
            job.links && source.rows * source.columns > 1 ? (Word*)__builtin_alloca(size * sizeof(Word)) : nullptr;
    }
    // Without neighbours all rows are one, so that narrow pictures fill their tiles too.
    const int64_t together = room ? 1 : most<int64_t>(job.stop_row - job.first_row, 1);
    const int64_t width = job.width * together, outputs = job.outputs;

    for (int64_t y = job.first_row; y < job.stop_row; y += together) {
        const int64_t own_row = y % job.height;
        for (int64_t s = 0; s < job.count && (!own_row || y == job.first_row); s++)
            if (surrounded[s]) surround(surrounded[s], job, job.sources[s], y / job.height);
        for (int64_t x = 0; x < width; x += POSITIONS) {
            const int64_t position = y * job.width + x, present = least<int64_t>(width - x, POSITIONS);
            for_outputs<Arithmetic>(outputs, [&]<int vectors>(int64_t first) __attribute__((always_inline)) {
                typename Arithmetic::Sum sums[POSITIONS][vectors] = {};
                UNROLL for (int i = 0; i < POSITIONS * vectors; i++) if (start) sums[i / vectors][i % vectors] =
                    load<typename Arithmetic::Sum>(start + first + i % vectors * lanes_of<Arithmetic>);
                const Word* weights = (const Word*)job.weights + first;
                for (int64_t s = 0; s < job.count; s++) {
                    const Source& source = job.sources[s];
                    const int64_t words = source.words, span = source.columns * words;
                    const int64_t left = x - source.columns / 2;
                    if (span * source.rows == words && present == POSITIONS) {  // Most are so simple.
                        const Word* inputs[POSITIONS];
                        UNROLL for (int p = 0; p < POSITIONS; p++) inputs[p] =
                            (const Word*)source.data + (position + p) * words;
                        accumulate<Arithmetic>(sums, inputs, 1, words, weights, outputs);
                        weights += words * outputs;
                        continue;
                    }
                    for (int64_t r = 0; r < source.rows; r++, weights += span * outputs) {
                        int64_t wanted = own_row + r - source.rows / 2, row = clip<int64_t>(wanted, 0, job.height - 1);
                        const Word* line = (const Word*)source.data + (y - own_row + row) * job.width * words;
                        const Word* corner = line + left * words;
                        bool outside = row != wanted && !source.repeat_edges;
                        if (surrounded[s]) {
                            corner = surrounded[s] + ((own_row + r) * (width + source.columns - 1) + x) * words;
                        } else if (outside || left < 0 || left + present + source.columns - 1 > width) {
                            copy_window(window, source, outside ? nullptr : line, left, width);
                            corner = window;
                        }
                        const Word* inputs[POSITIONS];
                        UNROLL for (int p = 0; p < POSITIONS; p++) inputs[p] =
                            corner + least<int64_t>(p, present - 1) * words;
                        accumulate<Arithmetic>(sums, inputs, 1, span, weights, outputs);
                    }
                }
                finish(position, present, first, sums);
            });
        }
    }
}
