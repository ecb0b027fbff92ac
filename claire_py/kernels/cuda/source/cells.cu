// Sums over small cells, of the products of 1, a prediction, its slopes and an image.
#include "fields.cuh"

__device__ inline Vector slopes_at(const float* at, const Field& field) {
    return {0.5f * (at[field.plane] - at[-field.plane]), 0.5f * (at[field.row] - at[-field.row]),
            0.5f * (at[1] - at[-1])};
}

extern "C" __global__ void cell_sums(Field predicted, Field image, Field weight, Shape cell,
                                     Field out) {
    Node n(out.shape);
    if (n.outside()) return;
    Shape whole = image.shape;
    int rim = whole.n0 > 1;
    float sums[22] = {};
    for (int i = max(rim, n.i * cell.n0); i < min(whole.n0 - rim, (n.i + 1) * cell.n0); ++i)
        for (int j = max(1, n.j * cell.n1); j < min(whole.n1 - 1, (n.j + 1) * cell.n1); ++j)
            for (int k = max(1, n.k * cell.n2); k < min(whole.n2 - 1, (n.k + 1) * cell.n2); ++k) {
                const float *p = predicted.at(i, j, k), *own = image.at(i, j, k);
                Vector s = slopes_at(p, predicted), t = slopes_at(own, image);
                float w = *weight.at(i, j, k), terms[6] = {1, *p, s.x, s.y, s.z, *own};
#pragma unroll
                for (int a = 0; a < 6; ++a)
#pragma unroll
                    for (int b = 0; b <= a; ++b) sums[a * (a + 1) / 2 + b] += w * terms[a] * terms[b];
                sums[21] += w * (s.x * t.x + s.y * t.y + s.z * t.z);
            }
#pragma unroll
    for (int term = 0; term < 22; ++term) out.at(n)[term * out.next] = sums[term];
}
