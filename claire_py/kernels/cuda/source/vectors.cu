// Sums and linear combinations of contiguous arrays, and the recurrences of conjugate gradients.
#include "fields.cuh"
#include "sums.cuh"

extern "C" __global__ void inner_product(long long size, const float* x, const float* y,
                                         Sums sums) {
    double sum[1] = {};
    for (long long i = first_item(); i < size; i += item_step()) sum[0] += (double)x[i] * y[i];
    add_up(sum, sums);
}

extern "C" __global__ void combination(long long size, float a, const float* x, float b,
                                       const float* y, float* out) {
    for (long long i = first_item(); i < size; i += item_step()) out[i] = a * x[i] + b * y[i];
}

// The entries of a tally, as in kernels/conjugate.py.
enum Tally {
    FIRST,
    SIZE,
    CURVATURE,
    NEXT,
    TURN,
    TOLERANCE,
    LIMIT,
    PRODUCTS,
    TAKEN,
    SLOPE,
    ENDED,
    LOG
};

extern "C" __global__ void begin(double tolerance, int limit, int gauged, double* tally) {
    if (first_item()) return;
    if (!gauged) tally[FIRST] = tally[SIZE];
    tally[TOLERANCE] = tolerance, tally[LIMIT] = limit;
    tally[ENDED] = !(tally[FIRST] > 0 && limit > 0);
}

extern "C" __global__ void advance(long long size, const double* tally, const float* direction,
                                   const float* product, float* solution, float* residual) {
    bool convex = tally[CURVATURE] > 0;
    if (tally[ENDED] || (!convex && tally[TAKEN])) return;
    float step = tally[SIZE] / tally[CURVATURE];
    for (long long i = first_item(); i < size; i += item_step()) {
        solution[i] = convex ? solution[i] + step * direction[i] : direction[i];
        if (convex) residual[i] -= step * product[i];
    }
}

extern "C" __global__ void conclude(double* tally) {
    if (first_item() || tally[ENDED]) return;
    tally[PRODUCTS] += 1;
    if (!(tally[CURVATURE] > 0)) {
        if (!tally[TAKEN]) tally[SLOPE] = tally[SIZE];
        tally[ENDED] = 1;
        return;
    }
    double* log = tally + LOG + 3 * int(tally[TAKEN]);
    log[0] = tally[SIZE] / tally[CURVATURE];
    tally[SLOPE] += log[0] * tally[SIZE];
    log[1] = tally[TURN] = tally[NEXT] / tally[SIZE];
    log[2] = tally[SIZE] = tally[NEXT];
    tally[TAKEN] += 1;
    tally[ENDED] = tally[SIZE] <= tally[TOLERANCE] * tally[TOLERANCE] * tally[FIRST] ||
                   tally[TAKEN] == tally[LIMIT];
}

extern "C" __global__ void turn(long long size, const double* tally, const float* smoothed,
                                float* direction) {
    if (tally[ENDED]) return;
    float share = tally[TURN];
    for (long long i = first_item(); i < size; i += item_step())
        direction[i] = smoothed[i] + share * direction[i];
}
