// One step of optical flow between a frame's two references, on the grid of cells. A decoder takes it too.
#include "warp.h"

constexpr int WINDOW = 12, SIXTEENTHS = 16, FLOW_TAPS = 4;

struct Flow {
    const float *first, *second;
    int64_t height, width;
    Motion* field;
    const float* filters;
    float* memory;  // A `Cell` for each.
    int64_t sweeps;
    double noise, stiffness, smoothness, edge, reach;
};

// In pixels. A move `u` of the first vector, and `-u` of the second, costs `u·curvature·u / 2 + slope·u`.
struct Cell {
    float curvature[3], slope[2], path[2], move[2];
    float ties[2];  // To the cells above and to the left.
};

EXPORT int64_t flow_floats() { return sizeof(Cell) / sizeof(float); }

INLINE float total(Run run) {
    const Run lanes = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    run = lanes < WINDOW ? run : 0;
    const auto eight = run.lo + run.hi;
    const auto four = eight.lo + eight.hi;
    return (four[0] + four[2]) + (four[1] + four[3]);
}

static void measure(const Flow& flow, int64_t row, int64_t column, const Motion& motion, Cell& cell) {
    constexpr int MARGIN = (WINDOW - CELL) / 2 + 1;
    Run moved[2][WINDOW + 2];
    for (int slot = 0; slot < 2; slot++)
        read_moved<FLOW_TAPS>({slot ? flow.second : flow.first, flow.height, flow.width}, row * CELL - MARGIN,
                              column * CELL - MARGIN, 2 * (int64_t)motion.vectors[2 * slot],
                              2 * (int64_t)motion.vectors[2 * slot + 1], WINDOW + 2, flow.filters, moved[slot]);
    auto next = [](Run run) {
        return __builtin_shufflevector(run, run, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 15);
    };
    auto sum = [&](int y) { return moved[0][y] + moved[1][y]; };
    Run sums[6] = {};
    for (int y = 1; y <= WINDOW; y++) {
        const Run down = 0.5f * next(sum(y + 1) - sum(y - 1)), across = 0.5f * (next(next(sum(y))) - sum(y));
        const Run miss = next(moved[0][y] - moved[1][y]);
        sums[0] += down * down, sums[1] += down * across, sums[2] += across * across;
        sums[3] += down * miss, sums[4] += across * miss, sums[5] += miss * miss;
    }
    // References that disagree much say little about where they would agree.
    const float trust = 1 / (total(sums[5]) + (float)flow.noise * (WINDOW * WINDOW));
    for (int i = 0; i < 3; i++) cell.curvature[i] = trust * total(sums[i]);
    for (int i = 0; i < 2; i++) cell.slope[i] = trust * total(sums[3 + i]);
}

EXPORT void refine_field(const Flow* flow) {
    const int64_t rows = (flow->height + CELL - 1) / CELL, columns = (flow->width + CELL - 1) / CELL;
    const int64_t count = rows * columns, strides[2] = {columns, 1};
    const float stiffness = flow->stiffness, smoothness = flow->smoothness, edge = flow->edge, reach = flow->reach;
    Cell* cells = (Cell*)flow->memory;
    for (int64_t at = 0; at < count; at++) {
        const Motion& own = flow->field[at];
        Cell& cell = cells[at] = {};
        if (own.use != BOTH) continue;
        measure(*flow, at / columns, at % columns, own, cell);
        for (int axis = 0; axis < 2; axis++)
            cell.path[axis] = (float)(own.vectors[axis] - own.vectors[2 + axis]) / (2 * SIXTEENTHS);
        for (int axis = 0; axis < 2; axis++) {
            if (!(axis ? at % columns : at / columns) || flow->field[at - strides[axis]].use != BOTH) continue;
            const float* other = cells[at - strides[axis]].path;
            const float y = other[0] - cell.path[0], x = other[1] - cell.path[1];
            cell.ties[axis] = smoothness / (1 + (y * y + x * x) / (edge * edge));
        }
    }
    // Gauss-Seidel, on the two colours of a chessboard in turn.
    for (int64_t sweep = 0; sweep < 2 * flow->sweeps; sweep++)
        for (int64_t row = 0; row < rows; row++)
            for (int64_t at = row * columns + (row + sweep) % 2; at < (row + 1) * columns; at += 2) {
                Cell& cell = cells[at];
                float held = stiffness, y = -cell.slope[0], x = -cell.slope[1];
                auto pull = [&](float tie, const Cell& other) {
                    held += tie, y += tie * (other.path[0] - cell.path[0] + other.move[0]);
                    x += tie * (other.path[1] - cell.path[1] + other.move[1]);
                };
                for (int axis = 0; axis < 2; axis++) {
                    const int64_t before = at - strides[axis], after = at + strides[axis];
                    if (before >= 0) pull(cell.ties[axis], cells[before]);
                    if (after < count) pull(cells[after].ties[axis], cells[after]);
                }
                const float a = cell.curvature[0] + held, b = cell.curvature[1], c = cell.curvature[2] + held;
                const float inverse = 1 / most(a * c - b * b, held * held);
                cell.move[0] = clip((c * y - b * x) * inverse, -reach, reach);
                cell.move[1] = clip((a * x - b * y) * inverse, -reach, reach);
            }
    for (int64_t at = 0; at < count; at++)
        for (int axis = 0; axis < 2; axis++) {
            const int32_t move = __builtin_rintf(cells[at].move[axis] * SIXTEENTHS);
            flow->field[at].vectors[axis] += move, flow->field[at].vectors[2 + axis] -= move;
        }
}
