// Tricubic Lagrange and trilinear interpolation in a pencil with ghost layers.
#include "fields.cuh"

// Columns of a window, as in kernels/interpolation.py.
enum Column { FIRST_CELL, CELLS, PERIOD, LOWEST, HIGHEST, COLUMNS };

struct Place {
    int cell;
    float fraction;
    bool held;
};

template <int AXIS>
__device__ inline Place place_along(float offset, int node, const Ints<15>& window) {
    constexpr int at = AXIS * COLUMNS;
    offset = clamp(offset, float(window[at + LOWEST] - node), float(window[at + HIGHEST] - node));
    float whole = floorf(offset);
    int cell = int(whole) + node - window[at + FIRST_CELL];
    if (unsigned(cell) >= unsigned(window[at + CELLS])) {
        cell %= window[at + PERIOD];
        if (cell < 0) cell += window[at + PERIOD];
    }
    return {cell, offset - whole, cell < window[at + CELLS]};
}

// origin: the pencil's first node, and then whether the points are offsets from the nodes.
struct Point {
    Place a, b, c;

    __device__ Point(const Field& points, float scale, const Ints<4>& origin,
                     const Ints<15>& window, const Node& n) {
        Vector p = vector_at(points.at(n.i, n.j, n.k), points.next);
        a = place_along<0>(scale * p.x, origin[3] * (origin[0] + n.i), window);
        b = place_along<1>(scale * p.y, origin[3] * (origin[1] + n.j), window);
        c = place_along<2>(scale * p.z, origin[3] * (origin[2] + n.k), window);
    }

    __device__ bool held() const { return a.held && b.held && c.held; }
};

// The Lagrange weights of the nodes −1, 0, 1, 2 at the fraction t.
struct Cubic {
    float w[4];

    __device__ explicit Cubic(float t) {
        float inner = t * (t - 1) * (1.0f / 6), outer = (t + 1) * (t - 2) * 0.5f;
        w[0] = inner * (2 - t), w[1] = outer * (t - 1), w[2] = -outer * t, w[3] = inner * (t + 1);
    }
};

__device__ inline float blend_sheet(const float* __restrict__ corner, int row, const Cubic& b,
                                    const Cubic& c) {
    float sheet = 0;
#pragma unroll
    for (int j = 0; j < 4; ++j) {
        const float* line = corner + j * row;
        sheet += b.w[j] * (c.w[0] * __ldg(line) + c.w[1] * __ldg(line + 1) +
                           c.w[2] * __ldg(line + 2) + c.w[3] * __ldg(line + 3));
    }
    return sheet;
}

// first: the plane of the points at which the launch begins.
extern "C" __global__ void tricubic(Field field, Ints<15> window, Field points, float scale,
                                    Ints<4> origin, int first, int end, Field out) {
    Node n(points.shape);
    n.i += first;
    if (n.outside() || n.i >= end) return;
    Point p(points, scale, origin, window, n);
    Cubic a(p.a.fraction), b(p.b.fraction), c(p.c.fraction);
    for (int component = 0; component < field.components; ++component) {
        float value = 0;
        if (p.held()) {
            const float* corner = field.at(p.a.cell, p.b.cell, p.c.cell) + component * field.next;
            if (field.plane) {
#pragma unroll
                for (int i = 0; i < 4; ++i)
                    value += a.w[i] * blend_sheet(corner + i * field.plane, field.row, b, c);
            } else {
                value = blend_sheet(corner, field.row, b, c);
            }
        }
        out.at(n)[component * out.next] = value;
    }
}

__device__ inline float blend_square(const float* __restrict__ corner, int row, float down,
                                     float across) {
    float a = __ldg(corner), b = __ldg(corner + 1), c = __ldg(corner + row),
          d = __ldg(corner + row + 1);
    float near = a + across * (b - a), far = c + across * (d - c);
    return near + down * (far - near);
}

extern "C" __global__ void trilinear(Field field, Ints<15> window, Field points, float scale,
                                     Ints<4> origin, int first, int end, Field out) {
    Node n(points.shape);
    n.i += first;
    if (n.outside() || n.i >= end) return;
    Point p(points, scale, origin, window, n);
    for (int component = 0; component < field.components; ++component) {
        float value = 0;
        if (p.held()) {
            const float* corner =
                field.at(p.a.cell + 1, p.b.cell + 1, p.c.cell + 1) + component * field.next;
            value = blend_square(corner, field.row, p.b.fraction, p.c.fraction);
            value +=
                p.a.fraction *
                (blend_square(corner + field.plane, field.row, p.b.fraction, p.c.fraction) - value);
        }
        out.at(n)[component * out.next] = value;
    }
}

extern "C" __global__ void mark_strays(Ints<15> window, Field points, float scale, Ints<4> origin,
                                       bool* out) {
    Node n(points.shape);
    if (n.outside()) return;
    out[n.flat()] = !Point(points, scale, origin, window, n).held();
}
