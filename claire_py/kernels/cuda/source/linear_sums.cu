// The sums over the fixed image for the linear measures. kernels/voxels.py has the formulas.
#include "fields.cuh"
#include "splines.cuh"
#include "sums.cuh"

// Rows of `numbers`, each of four.
enum Row { MATRIX = 0, ANCHOR = 3, CENTRE = 6, FIXED_STEPS, MOVING_STEPS, LAST, DIFFERENCE, EDGES };
constexpr int TERMS = 15, PRODUCTS = TERMS * (TERMS + 1) / 2, BIN_ENTRIES = 13;

struct Pair {
    const float *fixed, *fixed_mask, *moving, *moving_mask;
    Floats<48> numbers;

    __device__ float operator()(int row, int column) const { return numbers[4 * row + column]; }

    __device__ int place(int row, int i, int j, int k) const {
        return i * int((*this)(row, 0)) + j * int((*this)(row, 1)) + k + int((*this)(row, 2));
    }
};

// A moving index, clamped to the image, and 1 if it lay inside.
struct Coordinate {
    float held, inside;

    __device__ Coordinate(const Pair& pair, int row, int axis, Vector x) {
        row += axis;
        float free = pair(row, 0) * x.x + pair(row, 1) * x.y + pair(row, 2) * x.z + pair(row, 3);
        held = clamp(free, 0.0f, pair(LAST, axis));
        inside = fmaxf(1 - fabsf(free - held) * 1e4f, 0.0f);
    }

    __device__ float fraction() const { return held - int(held); }
};

// A fixed voxel's flat place, its centred index, and its weight in the overlap.
struct Voxel {
    int at;
    Vector x;
    float weight;

    __device__ Voxel(const Pair& pair, const Node& n)
        : at(pair.place(FIXED_STEPS, n.i, n.j, n.k)),
          x{n.i - pair(CENTRE, 0), n.j - pair(CENTRE, 1), n.k - pair(CENTRE, 2)} {
        Coordinate a(pair, ANCHOR, 0, x), b(pair, ANCHOR, 1, x), c(pair, ANCHOR, 2, x);
        weight = a.inside * b.inside * c.inside;
        if (pair.fixed_mask) weight *= pair.fixed_mask[at];
        if (pair.moving_mask)
            weight *= pair.moving_mask[pair.place(MOVING_STEPS, int(a.held + 0.5f),
                                                  int(b.held + 0.5f), int(c.held + 0.5f))];
    }
};

// The moving image's value, and its gradient by the moving index.
struct Sample {
    float value, slopes[3];
};

struct Square {
    float value, down, across;

    __device__ Square(const float* at, int row, float t1, float t2) {
        float a = at[0], b = at[1], c = at[row], d = at[row + 1], near = a + t2 * (b - a),
              far = c + t2 * (d - c);
        value = near + t1 * (far - near), down = far - near,
        across = (b - a) + t1 * ((d - c) - (b - a));
    }
};

__device__ inline Sample linear_sample(const Pair& pair, Vector x) {
    Coordinate a(pair, MATRIX, 0, x), b(pair, MATRIX, 1, x), c(pair, MATRIX, 2, x);
    const float* corner =
        pair.moving + pair.place(MOVING_STEPS, int(a.held), int(b.held), int(c.held));
    int plane = int(pair(MOVING_STEPS, 0)), row = int(pair(MOVING_STEPS, 1));
    Square near(corner, row, b.fraction(), c.fraction()),
        far(corner + plane, row, b.fraction(), c.fraction());
    float t = a.fraction();
    return {
        near.value + t * (far.value - near.value),
        {a.inside * (far.value - near.value), b.inside * (near.down + t * (far.down - near.down)),
         c.inside * (near.across + t * (far.across - near.across))}};
}

__device__ inline Sample spline_sample(const Pair& pair, Vector x) {
    Coordinate a(pair, MATRIX, 0, x), b(pair, MATRIX, 1, x), c(pair, MATRIX, 2, x);
    const float* corner =
        pair.moving + pair.place(MOVING_STEPS, int(a.held) - 1, int(b.held) - 1, int(c.held) - 1);
    int plane = int(pair(MOVING_STEPS, 0)), row = int(pair(MOVING_STEPS, 1));
    Spline p(a.fraction()), q(b.fraction()), r(c.fraction());
    float value = 0, g0 = 0, g1 = 0, g2 = 0;
#pragma unroll
    for (int i = 0; i < 4; ++i) {
        float sheet = 0, down = 0, across = 0;
#pragma unroll
        for (int j = 0; j < 4; ++j) {
            float line = 0, slope = 0;
#pragma unroll
            for (int k = 0; k < 4; ++k) {
                float coefficient = corner[i * plane + j * row + k];
                line += r.weights[k] * coefficient, slope += r.slopes[k] * coefficient;
            }
            sheet += q.weights[j] * line, down += q.slopes[j] * line,
                across += q.weights[j] * slope;
        }
        value += p.weights[i] * sheet, g0 += p.slopes[i] * sheet, g1 += p.weights[i] * down,
            g2 += p.weights[i] * across;
    }
    return {value, {a.inside * g0, b.inside * g1, c.inside * g2}};
}

// The derivatives by the four entries of one row of the matrix.
__device__ inline void by_entries(float slope, Vector x, float* out) {
    out[0] = slope * x.x, out[1] = slope * x.y, out[2] = slope * x.z, out[3] = slope;
}

__device__ inline void intensity_terms(const Pair& pair, const Voxel& voxel,
                                       float (&terms)[TERMS]) {
    Sample sample = linear_sample(pair, voxel.x);
#pragma unroll
    for (int row = 0; row < 3; ++row) by_entries(sample.slopes[row], voxel.x, terms + 4 * row);
    terms[12] = sample.value - pair.fixed[voxel.at], terms[13] = pair.fixed[voxel.at],
    terms[14] = 1;
}

__device__ inline void edge_terms(const Pair& pair, const Voxel& voxel, float (&terms)[TERMS]) {
    float f[3], m[3], less[3][3], more[3][3], c[3];
    Vector x = voxel.x;
#pragma unroll
    for (int axis = 0; axis < 3; ++axis) {
        int step = axis == 2 ? 1 : int(pair(FIXED_STEPS, axis));
        float scale = pair(DIFFERENCE, axis), d0 = axis == 0, d1 = axis == 1, d2 = axis == 2;
        Sample a = linear_sample(pair, {x.x + d0, x.y + d1, x.z + d2}),
               b = linear_sample(pair, {x.x - d0, x.y - d1, x.z - d2});
        f[axis] = scale * (pair.fixed[voxel.at + step] - pair.fixed[voxel.at - step]);
        m[axis] = scale * (a.value - b.value);
#pragma unroll
        for (int row = 0; row < 3; ++row) {
            less[axis][row] = scale * (a.slopes[row] - b.slopes[row]);
            more[axis][row] = scale * (a.slopes[row] + b.slopes[row]);
        }
    }
    float moving = m[0] * m[0] + m[1] * m[1] + m[2] * m[2] + pair(EDGES, 1);
    float scale = 1 / sqrtf(moving * (f[0] * f[0] + f[1] * f[1] + f[2] * f[2] + pair(EDGES, 0)));
    float dot = m[0] * f[0] + m[1] * f[1] + m[2] * f[2];
    float r = (dot + (dot < 0 ? -pair(EDGES, 2) : pair(EDGES, 2))) * scale;
#pragma unroll
    for (int axis = 0; axis < 3; ++axis) c[axis] = scale * f[axis] - r / moving * m[axis];
#pragma unroll
    for (int row = 0; row < 3; ++row) {
        by_entries(c[0] * less[0][row] + c[1] * less[1][row] + c[2] * less[2][row], x,
                   terms + 4 * row);
#pragma unroll
        for (int axis = 0; axis < 3; ++axis) terms[4 * row + axis] += c[axis] * more[axis][row];
    }
    terms[12] = r, terms[13] = 0, terms[14] = 1;
}

// The weighted sums of products of two terms: the lower triangle, by rows.
template <bool EDGES_COUNT>
__device__ inline void products(const Pair& pair, Shape shape, int first, int end, Sums sums) {
    float totals[PRODUCTS] = {}, terms[TERMS];
    for (long long item = first + first_item(); item < end; item += item_step()) {
        Voxel voxel(pair, Node(shape, item));
        if (!voxel.weight) continue;
        if (EDGES_COUNT) edge_terms(pair, voxel, terms);
        else intensity_terms(pair, voxel, terms);
#pragma unroll
        for (int a = 0; a < TERMS; ++a) {
#pragma unroll
            for (int b = 0; b <= a; ++b)
                totals[a * (a + 1) / 2 + b] += voxel.weight * terms[a] * terms[b];
        }
    }
    add_up(totals, sums);
}

extern "C" __global__ void intensity_products(Pair pair, Shape shape, int first, int end,
                                              Sums sums) {
    products<false>(pair, shape, first, end, sums);
}

extern "C" __global__ void edge_products(Pair pair, Shape shape, int first, int end, Sums sums) {
    products<true>(pair, shape, first, end, sums);
}

// units: how many whole numbers make 1, in a derivative and in a count.
extern "C" __global__ void joint_histogram(Pair pair, Shape shape, int first, int end, int bins,
                                           int copies, Floats<2> units, long long* tables) {
    for (long long item = first + first_item(); item < end; item += item_step()) {
        Voxel voxel(pair, Node(shape, item));
        if (!voxel.weight) continue;
        Sample sample = spline_sample(pair, voxel.x);
        Window moving(sample.value, bins), fixed(pair.fixed[voxel.at], bins);
        float entries[12];
#pragma unroll
        for (int row = 0; row < 3; ++row)
            by_entries(units[0] * moving.gain * sample.slopes[row], voxel.x, entries + 4 * row);
        long long* corner =
            tables +
            ((threadIdx.x % copies * bins + moving.first) * bins + fixed.first) * BIN_ENTRIES;
#pragma unroll
        for (int a = 0; a < 4; ++a) {
#pragma unroll
            for (int b = 0; b < 4; ++b) {
                long long* bin = corner + (a * bins + b) * BIN_ENTRIES;
                float width = voxel.weight * fixed.spline.weights[b];
#pragma unroll
                for (int e = 0; e < 12; ++e)
                    count_in(bin + e, width * moving.spline.slopes[a] * entries[e]);
                count_in(bin + 12, units[1] * width * moving.spline.weights[a]);
            }
        }
    }
}

extern "C" __global__ void resample(Pair pair, Field out) {
    Node n(out.shape);
    if (n.outside()) return;
    Voxel voxel(pair, n);
    out.at(n)[0] = linear_sample(pair, voxel.x).value;
    out.at(n)[out.next] = voxel.weight;
}
