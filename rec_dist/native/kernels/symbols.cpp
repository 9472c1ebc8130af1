// The second generation's side information of a video tile, as `codec/video/format/symbols.py` describes it.
#include "motion.h"
#include "range_coder.h"

struct Stream {
    uint8_t* bytes;
    int64_t size, decoding;
    int64_t* state;  // The coder's `used`, `low`, `high` and `point`.
};

template <bool decoding>
struct Symbols : Coder<decoding> {
    using Coder<decoding>::code;

    // In unary, with a chance for each place.
    int64_t symbol(int64_t value, Chance* row, int64_t count) {
        int64_t found = 0;
        while (found < count - 1 && code(value > found, row[found])) found++;
        return found;
    }
    // The bit length of its magnitude, and then its other bits and its sign.
    int64_t number(int64_t value, Chance* row) {
        int64_t length = symbol(bit_length(value), row, MAGNITUDES), size = 1;
        if (!length) return 0;
        while (--length) size = 2 * size + code(__builtin_llabs(value) >> (length - 1) & 1, 1u << 31);
        return code(value < 0, 1u << 31) ? -size : size;
    }
    // The encoder takes `leaves` in turn.
    void tree(const Field& field, Chance (*table)[SYMBOLS], const Leaf*& leaves, int64_t row, int64_t column,
              int64_t side) {
        if (row >= field.rows || column >= field.columns) return;
        const Leaf given = decoding ? Leaf{} : *leaves;
        Leaf leaf = {row, column, side};
        const Candidates near(field, leaf);
        const Rows rows(field, leaf, near);
        if (side > 1 && symbol(given.side < side, table[rows.split], 2)) {
            for (int child = 0; child < 4; child++)
                tree(field, table, leaves, row + child / 2 * side / 2, column + child % 2 * side / 2, side / 2);
            return;
        }
        leaf.change = symbol(given.change, table[rows.change], CHANGES);
        leaf.candidate = symbol(given.candidate, table[rows.candidate + (leaf.change != KEEP)], near.count);
        for (int part = SENT_DELTAS[leaf.change][0]; part < SENT_DELTAS[leaf.change][1]; part++)
            leaf.deltas[part] = number(given.deltas[part], table[Rows::magnitude(leaf, part)]);
        paint(field, leaf, near);
        leaves += !decoding;
    }
};

template <class Work>
INLINE int64_t resume(const Stream& stream, Work work) {
    auto run = [&]<bool decoding>() {
        int64_t* state = stream.state;
        Symbols<decoding> coder = {
            {stream.bytes, stream.size, state[0], (uint32_t)state[1], (uint32_t)state[2], (uint32_t)state[3]}};
        const int64_t result = work(coder);
        state[0] = coder.used, state[1] = coder.low, state[2] = coder.high, state[3] = coder.point;
        return result;
    };
    return stream.decoding ? run.template operator()<true>() : run.template operator()<false>();
}

// A symbol below `count`, or with a `count` of 0 a number.
EXPORT int64_t code_symbol(const Stream* stream, Chance* row, int64_t count, int64_t value) {
    return resume(*stream,
                  [&](auto& coder) { return count ? coder.symbol(value, row, count) : coder.number(value, row); });
}

EXPORT void code_motion(const Stream* stream, Chance (*table)[SYMBOLS], const Field* field, const Leaf* leaves) {
    resume(*stream, [&](auto& coder) {
        for (int64_t row = 0; row < field->rows; row += field->root)
            for (int64_t column = 0; column < field->columns; column += field->root)
                coder.tree(*field, table, leaves, row, column, field->root);
        return 0;
    });
}

// Which blocks of `[count, height, width]` are coded, among those with a `kind` from 0 up. The table has a row for
// each number of coded neighbours. The encoder takes those whose `worth`, in nats, pays for saying so.
EXPORT void code_blocks(const Stream* stream, Chance (*table)[SYMBOLS], const int8_t* kinds, int64_t count,
                        int64_t height, int64_t width, const float* worth, uint8_t* coded) {
    resume(*stream, [&](auto& coder) {
        for (int64_t at = 0; at < count * height * width; at++) {
            coded[at] = 0;
            if (kinds[at] < 0) continue;
            const int busy = (at % width && coded[at - 1]) + (at / width % height && coded[at - width]);
            Chance& chance = table[busy][kinds[at] % SYMBOLS];
            const double odds = (~chance.of_one + 1.0) / (chance.of_one + 1.0);
            // A block that is worth nothing is never taken, however likely, or it would make the next likelier still.
            coded[at] = coder.code(worth && worth[at] > most(__builtin_log(odds), 0.0), chance);
        }
        return 0;
    });
}
