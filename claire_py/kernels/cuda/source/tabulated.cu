// Interpolation by weights from a table, and by the vote of labels. Positions are (3, count).
#include "fields.cuh"

struct Stencil {
    int first;
    const double* weights;

    __device__ Stencil(double position, const double* table, int rows, int taps)
        : first(int(position) + 1 - taps / 2),
          weights(table + taps * int((position - int(position)) * (rows - 1) + 0.5)) {}
};

extern "C" __global__ void tabulated_sums(long long count, Field padded, const double* table,
                                          int rows, int taps, const double* positions, float* out) {
    for (long long p = first_item(); p < count; p += item_step()) {
        Stencil a(positions[p], table, rows, taps), b(positions[count + p], table, rows, taps);
        Stencil c(positions[2 * count + p], table, rows, taps);
        float total = 0;
        for (int i = 0; i < (padded.plane ? taps : 1); ++i) {
            float sheet = 0;
            for (int j = 0; j < taps; ++j) {
                const float* values = padded.at(a.first + i, b.first + j, c.first);
                float line = 0;
                for (int k = 0; k < taps; ++k) line += float(c.weights[k]) * values[k];
                sheet += float(b.weights[j]) * line;
            }
            total += padded.plane ? float(a.weights[i]) * sheet : sheet;
        }
        out[p] = total;
    }
}

extern "C" __global__ void vote(Words padded, const double* positions, Words out) {
    Node n(out.shape);
    if (n.outside()) return;
    long long count = n.of.n2;
    double x = positions[n.k], y = positions[count + n.k], z = positions[2 * count + n.k];
    int i = int(x), j = int(y), k = int(z), above = padded.shape.n0 > 1;
    unsigned long long labels[8], winner = 0;
    double weights[8], most = -1;
#pragma unroll
    for (int corner = 0; corner < 8; ++corner) {
        int a = corner >> 2, b = corner >> 1 & 1, c = corner & 1;
        labels[corner] = padded.get(0, i + a * above, j + b, k + c);
        weights[corner] = fabs(1 - a - (x - i)) * fabs(1 - b - (y - j)) * fabs(1 - c - (z - k));
    }
#pragma unroll
    for (int corner = 0; corner < 8; ++corner) {
        double votes = 0;
#pragma unroll
        for (int other = 0; other < 8; ++other)
            if (labels[other] == labels[corner]) votes += weights[other];
        if (votes > most) most = votes, winner = labels[corner];
    }
    out.set(0, 0, 0, n.k, winner);
}
