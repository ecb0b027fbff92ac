// The descriptors of kernels/structure.py, in three passes with a local mean between each two.
#include "fields.cuh"
#include "sums.cuh"

extern "C" __global__ void unweighted(Field both, const bool* inside, Field image, bool* trusted) {
    Node n(image.shape);
    if (n.outside()) return;
    float weight = both.at(n)[both.next];
    *image.at(n) = *both.at(n) / fmaxf(weight, 1e-6f);
    trusted[n.flat()] = inside[n.flat()] && weight > 0.4f;
}

// Central differences, which are one-sided at the ends. An axis of −1 has none.
__device__ inline float slope_along(const Field& image, const Node& n, int axis, float length) {
    if (axis < 0) return 0;
    int behind = n.along(axis) > 0, ahead = n.along(axis) < n.of.along(axis) - 1;
    int step = image.step(axis);
    return (image.at(n)[ahead * step] - image.at(n)[-behind * step]) / ((behind + ahead) * length);
}

__device__ inline Vector slopes(const Field& image, const Node& n, const Ints<3>& axes,
                                const Floats<3>& lengths) {
    return {slope_along(image, n, axes[0], lengths[0]), slope_along(image, n, axes[1], lengths[1]),
            slope_along(image, n, axes[2], lengths[2])};
}

__device__ inline float floor_of(double squares, double weights, float faintest) {
    return faintest * squares / fmax(1.0, weights) + 1e-10;
}

// Writes the weight, and the weighted squared gradient and image. Sums the first two.
extern "C" __global__ void first_terms(Field image, const bool* trusted, Ints<3> axes,
                                       Floats<3> lengths, Field out, Sums sums) {
    double totals[2] = {};
    for (long long item = first_item(); item < image.shape.size(); item += item_step()) {
        Node n(image.shape, item);
        Vector g = slopes(image, n, axes, lengths);
        float weight = trusted[item], square = weight * (g.x * g.x + g.y * g.y + g.z * g.z),
              *to = out.at(n);
        to[0] = weight, to[out.next] = square, to[2 * out.next] = weight * *image.at(n);
        totals[0] += weight, totals[1] += square;
    }
    add_up(totals, sums);
}

// Writes the edges, and then the weighted squared detail, which it sums.
extern "C" __global__ void second_terms(Field image, const bool* trusted, Ints<3> axes,
                                        Floats<3> lengths, Field means, const double* first,
                                        float faintest, Field out, Sums sums) {
    double total[1] = {};
    float floor = floor_of(first[1], first[0], faintest);
    for (long long item = first_item(); item < image.shape.size(); item += item_step()) {
        Node n(image.shape, item);
        Vector g = slopes(image, n, axes, lengths), mean = vector_at(means.at(n), means.next);
        float weight = trusted[item], spread = 1 / (mean.x + 1e-6f), a = g.x * g.x, b = g.y * g.y,
              c = g.z * g.z;
        float scale = weight / (weight * (a + b + c) + mean.y * spread + floor), *to = out.at(n);
        to[0] = 2 * g.x * g.y * scale;
        if (axes[2] < 0) {
            to[out.next] = (a - b) * scale;
        } else {
            to[out.next] = 2 * g.x * g.z * scale;
            to[2 * out.next] = 2 * g.y * g.z * scale;
            to[3 * out.next] = (a - b) * scale;
            to[4 * out.next] = (a + b - 2 * c) * 0.57735026919f * scale;
        }
        float detail = *image.at(n) - mean.z * spread;
        total[0] += to[(out.components - 1) * out.next] = weight * detail * detail;
    }
    add_up(total, sums);
}

// Writes the edges, the shade and the weight. totals: the three sums of the passes before.
extern "C" __global__ void last_terms(Field image, const bool* trusted, Field first_means,
                                      Field terms, Field means, const double* totals,
                                      float faintest, Field out) {
    Node n(image.shape);
    if (n.outside()) return;
    int edges = terms.components - 1;
    float weight = trusted[n.flat()], spread = 1 / (*first_means.at(n) + 1e-6f), *to = out.at(n);
    const float *own = terms.at(n), *mean = means.at(n);
    for (int c = 0; c < edges; ++c)
        to[c * out.next] = weight * (own[c * terms.next] - mean[c * means.next] * spread);
    float detail = *image.at(n) - first_means.at(n)[2 * first_means.next] * spread;
    float contrast = 0.3f * own[edges * terms.next] + mean[edges * means.next] * spread;
    to[edges * out.next] =
        detail * sqrtf(weight / (contrast + floor_of(totals[2], totals[0], faintest)));
    to[(edges + 1) * out.next] = weight;
}
