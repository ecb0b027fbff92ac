// Copies, ghost layers, and what else treats each element by itself.
#include "fields.cuh"
#include "sums.cuh"

extern "C" __global__ void copy(Words source, Words out) {
    Node n(out.shape);
    if (n.outside()) return;
    for (int c = 0; c < out.components; ++c)
        out.set(c, n.i, n.j, n.k, source.get(c, n.i, n.j, n.k));
}

extern "C" __global__ void fill(long long bits, Words out) {
    Node n(out.shape);
    if (n.outside()) return;
    for (int c = 0; c < out.components; ++c) out.set(c, n.i, n.j, n.k, bits);
}

// picks: the indices along each axis of `out`, one axis after the other.
extern "C" __global__ void pick_lattice(Words source, const int* picks, Words out) {
    Node n(out.shape);
    if (n.outside()) return;
    int i = picks[n.i], j = picks[n.of.n0 + n.j], k = picks[n.of.n0 + n.of.n1 + n.k];
    for (int c = 0; c < out.components; ++c) out.set(c, n.i, n.j, n.k, source.get(c, i, j, k));
}

enum Edge { WRAP, MIRROR, CLAMP };

__device__ inline int bounded(int index, int n, int edge) {
    if (index >= 0 && index < n) return index;
    if (edge == WRAP) return (index % n + n) % n;
    if (edge == MIRROR && n > 1) return n - 1 - abs(abs(index) % (2 * n - 2) - (n - 1));
    return clamp(index, 0, n - 1);
}

// The axes before `first` are split among ranks, which send their ghost layers.
// in_place: `local` is the inner part of `padded`.
extern "C" __global__ void pad(Words local, int edge, int first, int in_place, Words padded) {
    Node n(padded.shape);
    if (n.outside()) return;
    Shape inner = local.shape;
    int i = n.i - (n.of.n0 - inner.n0) / 2, j = n.j - (n.of.n1 - inner.n1) / 2;
    int k = n.k - (n.of.n2 - inner.n2) / 2;
    bool ghost0 = i < 0 || i >= inner.n0, ghost1 = j < 0 || j >= inner.n1,
         ghost2 = k < 0 || k >= inner.n2;
    if ((ghost0 && first > 0) || (ghost1 && first > 1)) return;
    if (in_place && !(ghost0 || ghost1 || ghost2)) return;
    i = bounded(i, inner.n0, edge), j = bounded(j, inner.n1, edge), k = bounded(k, inner.n2, edge);
    for (int c = 0; c < padded.components; ++c) padded.set(c, n.i, n.j, n.k, local.get(c, i, j, k));
}

// out = gain · x · factors + offset. There may be no factors, or one component for all.
extern "C" __global__ void scale(Field x, Field factors, float gain, float offset, Field out) {
    Node n(out.shape);
    if (n.outside()) return;
    if (factors) gain *= *factors.at(n);
    for (int c = 0; c < out.components; ++c)
        out.at(n)[c * out.next] = gain * x.at(n)[c * x.next] + offset;
}

extern "C" __global__ void limit(Field x, float low, float high, Field out) {
    Node n(out.shape);
    if (n.outside()) return;
    for (int c = 0; c < out.components; ++c) {
        float value = x.at(n)[c * x.next];
        out.at(n)[c * out.next] = value < low ? low : value > high ? high : value;
    }
}

extern "C" __global__ void keep_finite(Field x) {
    Node n(x.shape);
    if (n.outside()) return;
    for (int c = 0; c < x.components; ++c)
        if (!isfinite(x.at(n)[c * x.next])) x.at(n)[c * x.next] = 0;
}

// The least, negated, and the greatest of each of up to three components.
extern "C" __global__ void extremes(Words x, Sums sums) {
    float none = Greatest::none(), ends[6] = {none, none, none, none, none, none};
    for (long long item = first_item(); item < x.shape.size(); item += item_step()) {
        Node n(x.shape, item);
#pragma unroll
        for (int c = 0; c < 3; ++c) {
            if (c >= x.components) break;
            float value = *(const float*)x.at(c, n.i, n.j, n.k);
            ends[2 * c] = fmaxf(ends[2 * c], -value);
            ends[2 * c + 1] = fmaxf(ends[2 * c + 1], value);
        }
    }
    add_up<Greatest>(ends, sums);
}

extern "C" __global__ void total(Field x, Sums sums) {
    double sum[1] = {};
    for (long long item = first_item(); item < x.shape.size(); item += item_step())
        for (int c = 0; c < x.components; ++c) sum[0] += x.at(Node(x.shape, item))[c * x.next];
    add_up(sum, sums);
}
