// Correlation within boxes of five voxels, and its derivatives: see kernels/correlation.py.
// A thread goes through a run of planes, and keeps its sums over the last five squares.
#include "fields.cuh"
#include "sums.cuh"

constexpr int SIDE = 5, REACH = SIDE / 2;
enum Moment { MEAN_A, MEAN_B, PULL_A, PULL_B, RHO };

template <int K>
struct Box {
    float squares[SIDE][K] = {};

    // Forget the oldest square, and return room for the next.
    __device__ float* shifted() {
#pragma unroll
        for (int k = 0; k < K; ++k) {
#pragma unroll
            for (int s = 0; s < SIDE - 1; ++s) squares[s][k] = squares[s + 1][k];
            squares[SIDE - 1][k] = 0;
        }
        return squares[SIDE - 1];
    }

    __device__ float operator[](int k) const {
        return squares[0][k] + squares[1][k] + squares[2][k] + squares[3][k] + squares[4][k];
    }
};

// terms: the share of each voxel, the floor of the variances, and c of the robust correlation.
extern "C" __global__ void local_moments(Shape shape, int run, Field images, Field weights,
                                         Field spread, Floats<3> terms, Field out) {
    Node n(shape);
    int first = n.i * run, end = min(first + run, shape.n0), reach = images.plane ? REACH : 0;
    n.i = first;
    if (n.outside()) return;
    Box<5> box;
    for (int i = first - reach; i < end + reach; ++i) {
        float* sums = box.shifted();
        n.i = i;
        const float *centre = images.at(n), *weight = weights ? weights.at(n) : nullptr;
#pragma unroll
        for (int j = -REACH; j <= REACH; ++j) {
#pragma unroll
            for (int k = -REACH; k <= REACH; ++k) {
                int at = j * images.row + k;
                float a = __ldg(centre + at), b = __ldg(centre + images.next + at), wa = a, wb = b;
                if (weight) wa *= __ldg(weight + at), wb *= __ldg(weight + at);
                sums[0] += wa, sums[1] += wb, sums[2] += wa * a, sums[3] += wb * b,
                    sums[4] += wa * b;
            }
        }
        n.i = i - reach;
        if (n.i < first) continue;
        float scale = terms[0], floor = terms[1], robustness = terms[2], counting = 1, *to = out.at(n);
        if (weights) scale *= *spread.at(n), counting = *spread.at(n) * *weights.at(n);
        float a = scale * box[0], b = scale * box[1];
        float inverse_a = 1 / (scale * box[2] - a * a + floor),
              inverse_b = 1 / (scale * box[3] - b * b + floor);
        float rho = (scale * box[4] - a * b + floor) * sqrtf(inverse_a * inverse_b);
        if (robustness) counting *= 2 * robustness / (robustness + 1 - rho);
        to[MEAN_A * out.next] = a;
        to[MEAN_B * out.next] = b;
        to[PULL_A * out.next] = inverse_a * counting;
        to[PULL_B * out.next] = inverse_b * counting;
        to[RHO * out.next] = rho;
    }
}

extern "C" __global__ void local_derivatives(int run, Field images, Field weights, Field moments,
                                             float share, Field gradients, Field curvatures) {
    Node n(gradients.shape);
    int first = n.i * run, end = min(first + run, n.of.n0), reach = images.plane ? REACH : 0;
    n.i = first;
    if (n.outside()) return;
    enum { OWN = 0, REST = 2, PULL = 4, CROSS = 6 };
    Box<7> box;
    for (int i = first - reach; i < end + reach; ++i) {
        float* sums = box.shifted();
        n.i = i;
        for (int j = -REACH; j <= REACH; ++j) {
            const float* row = moments.at(n) + j * moments.row;
#pragma unroll
            for (int k = -REACH; k <= REACH; ++k) {
                float a = __ldg(row + k), b = __ldg(row + MEAN_B * moments.next + k);
                float pa = __ldg(row + PULL_A * moments.next + k),
                      pb = __ldg(row + PULL_B * moments.next + k);
                float rho = __ldg(row + RHO * moments.next + k), shared = sqrtf(pa * pb);
                sums[OWN] += rho * pa, sums[REST] += shared * b - rho * pa * a, sums[PULL] += pa;
                sums[OWN + 1] += rho * pb, sums[REST + 1] += shared * a - rho * pb * b,
                    sums[PULL + 1] += pb;
                sums[CROSS] += shared;
            }
        }
        n.i = i - reach;
        if (n.i < first) continue;
        float scale = weights ? share * *weights.at(n) : share;
#pragma unroll
        for (int side = 0; side < 2; ++side) {
            float value = box[OWN + side] * images.at(n)[side * images.next];
            value -= box[CROSS] * images.at(n)[(1 - side) * images.next];
            gradients.at(n)[side * gradients.next] = scale * (value + box[REST + side]);
            curvatures.at(n)[side * curvatures.next] = scale * box[PULL + side];
        }
    }
}

extern "C" __global__ void mismatch(Field rho, Field weights, float robustness, Sums sums) {
    double sum[1] = {};
    for (long long item = first_item(); item < rho.shape.size(); item += item_step()) {
        Node n(rho.shape, item);
        float lack = 1 - *rho.at(n);
        if (robustness) lack = 2 * robustness * log1pf(lack / robustness);
        sum[0] += weights ? lack * *weights.at(n) : lack;
    }
    add_up(sum, sums);
}
