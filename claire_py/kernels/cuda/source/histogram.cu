// Joint histograms of two images with cubic B-spline Parzen windows.
#include "fields.cuh"
#include "splines.cuh"

extern "C" __global__ void count(Field a, Field b, Field weights, int bins, int copies, float unit,
                                 long long* tables) {
    Node n(a.shape);
    if (n.outside()) return;
    float weight = unit * (weights ? *weights.at(n) : 1);
    if (!weight) return;
    Window row(*a.at(n), bins), column(*b.at(n), bins);
    long long* corner = tables + (n.k % copies * bins + row.first) * bins + column.first;
#pragma unroll
    for (int p = 0; p < 4; ++p) {
#pragma unroll
        for (int q = 0; q < 4; ++q)
            count_in(corner + p * bins + q,
                     weight * row.spline.weights[p] * column.spline.weights[q]);
    }
}

extern "C" __global__ void add_copies(long long size, int copies, const long long* tables,
                                      long long* out) {
    for (long long i = first_item(); i < size; i += item_step()) {
        long long total = 0;
        for (int copy = 0; copy < copies; ++copy) total += tables[copy * size + i];
        out[i] = total;
    }
}

extern "C" __global__ void table_slope(Field a, Field b, Field weights, int bins,
                                       const float* table, Field out) {
    Node n(a.shape);
    if (n.outside()) return;
    float weight = weights ? *weights.at(n) : 1, slope = 0;
    if (weight) {
        Window row(*a.at(n), bins), column(*b.at(n), bins);
        const float* corner = table + row.first * bins + column.first;
#pragma unroll
        for (int p = 0; p < 4; ++p) {
#pragma unroll
            for (int q = 0; q < 4; ++q)
                slope += corner[p * bins + q] * row.spline.slopes[p] * column.spline.weights[q];
        }
        slope *= row.gain;
    }
    *out.at(n) = weight * slope;
}

// Linear between the bins' centres, and constant beyond them.
extern "C" __global__ void by_level(Field image, int bins, const float* values, Field out) {
    Node n(image.shape);
    if (n.outside()) return;
    float place = clamp(1 + (bins - 3) * *image.at(n), 0.0f, bins - 1.0f);
    int bin = min(int(place), bins - 2);
    *out.at(n) = values[bin] + (place - bin) * (values[bin + 1] - values[bin]);
}
