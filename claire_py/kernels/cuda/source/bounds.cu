// The L1 distance of an atom model from a query, and lower bounds on it: see kernels/bounds.py.
#include "fields.cuh"
#include "sums.cuh"

constexpr int ATOM = 13, CELL = 15, DISTANCES = 13, BOUNDS = 18;
constexpr float RIDGE = 0.8926f;

__device__ inline Vector moved(const float* m, Vector x) {
    return {m[0] * x.x + m[1] * x.y + m[2] * x.z + m[3],
            m[4] * x.x + m[5] * x.y + m[6] * x.z + m[7],
            m[8] * x.x + m[9] * x.y + m[10] * x.z + m[11]};
}

// The model less the query at one point, and its gradient over −2.
struct Residual {
    float value;
    Vector slope;

    // Return the squared distance from the atom, in the frame in which that is round.
    __device__ float add(const float* atom, Vector y) {
        float d0 = y.x - atom[1], d1 = y.y - atom[2], d2 = y.z - atom[3];
        float u = atom[4] * d0 + atom[5] * d1 + atom[6] * d2,
              v = atom[7] * d0 + atom[8] * d1 + atom[9] * d2;
        float w = atom[10] * d0 + atom[11] * d1 + atom[12] * d2;
        float square = u * u + v * v + w * w, height = atom[0] * expf(-square);
        value += height;
        slope.x += height * (atom[4] * u + atom[7] * v + atom[10] * w);
        slope.y += height * (atom[5] * u + atom[8] * v + atom[11] * w);
        slope.z += height * (atom[6] * u + atom[9] * v + atom[12] * w);
        return square;
    }

    // Add the derivatives of its size by the matrix's entries.
    __device__ void add_entries(Vector x, float* sums) const {
        float sign = value < 0 ? 2 : -2, rows[3] = {sign * slope.x, sign * slope.y, sign * slope.z};
#pragma unroll
        for (int row = 0; row < 3; ++row) {
            float* to = sums + 4 * row;
            to[0] += rows[row] * x.x, to[1] += rows[row] * x.y, to[2] += rows[row] * x.z,
                to[3] += rows[row];
        }
    }
};

// A block for each run of samples and each matrix.
// samples: rows of three coordinates, and of the query's values.
extern "C" __global__ void atom_sums(const float* atoms, int count, const float* matrices,
                                     const float* samples, int n, int run, double* out) {
    int runs = (n + run - 1) / run, first = blockIdx.x % runs * run;
    const float* matrix = matrices + blockIdx.x / runs * 12;
    float totals[DISTANCES] = {};
    for (int i = first + threadIdx.x; i < min(n, first + run); i += blockDim.x) {
        Vector x = vector_at(samples + i, n), y = moved(matrix, x);
        Residual residual = {-samples[3 * n + i], {0, 0, 0}};
        for (int k = 0; k < count; ++k) residual.add(atoms + k * ATOM, y);
        if (residual.value) residual.add_entries(x, totals);
        totals[12] += fabsf(residual.value);
    }
    double total = block_total<Plus>(totals);
    if (threadIdx.x < DISTANCES) out[blockIdx.x * DISTANCES + threadIdx.x] = total;
}

// A block for each cell.
extern "C" __global__ void cell_bounds(const float* atoms, const float* sharpness, int count,
                                       const float* cells, const float* samples, int n,
                                       double* out) {
    const float* cell = cells + blockIdx.x * CELL;
    float totals[BOUNDS] = {};
    for (int i = threadIdx.x; i < n; i += blockDim.x) {
        Vector x = vector_at(samples + i, n), y = moved(cell, x);
        float length = sqrtf(x.x * x.x + x.y * x.y + x.z * x.z),
              radius = cell[12] * length + cell[13];
        Residual residual = {-samples[3 * n + i], {0, 0, 0}};
        float low = residual.value, high = low, bend = 0;
        for (int k = 0; k < count; ++k) {
            float distance = sqrtf(residual.add(atoms + k * ATOM, y)),
                  reach = sharpness[k] * radius;
            float nearest = fmaxf(distance - reach, 0.0f), furthest = distance + reach,
                  weight = atoms[k * ATOM];
            nearest *= nearest;
            float most = expf(-nearest), least = expf(-furthest * furthest);
            low += fminf(weight * least, weight * most);
            high += fmaxf(weight * least, weight * most);
            bend += fabsf(weight) * sharpness[k] * sharpness[k] *
                    fmaxf(fmaxf(4 * nearest - 2, 2.0f) * most, nearest < 1.5f ? RIDGE : 0);
        }
        Vector g = residual.slope;
        float slope = 2 * sqrtf(g.x * g.x + g.y * g.y + g.z * g.z), turn = bend * radius;
        float tangent = fabsf(residual.value) - 0.5f * turn * radius - slope * cell[14] * length;
        float interval = fmaxf(fmaxf(low, -high), 0.0f);
        if (tangent > interval) residual.add_entries(x, totals);
        totals[12] += fmaxf(tangent, interval), totals[13] += interval,
            totals[14] += fabsf(residual.value);
        totals[15] += turn * length, totals[16] += turn, totals[17] += slope * length;
    }
    double total = block_total<Plus>(totals);
    if (threadIdx.x < BOUNDS) out[blockIdx.x * BOUNDS + threadIdx.x] = total;
}
