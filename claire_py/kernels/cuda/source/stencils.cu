// Finite differences, fused with what uses them. kernels/stencils.py says what an image is.
#include "fields.cuh"

__device__ inline float derivative(const float* at, int step) {
    return (at[step] - at[-step]) * (2.0f / 3) - (at[2 * step] - at[-2 * step]) * (1.0f / 12);
}

__device__ inline Vector gradient(const Field& image, const Node& n) {
    const float* at = image.at(n);
    if (image.components == 3) return vector_at(at, image.next);
    return {derivative(at, image.plane), derivative(at, image.row), derivative(at, 1)};
}

extern "C" __global__ void advection(float weight, Field velocity, Field image, int add,
                                     Field out) {
    Node n(velocity.shape);
    if (n.outside()) return;
    Vector g = gradient(image, n), v = vector_at(velocity.at(n), velocity.next);
    float value = weight * (g.x * v.x + g.y * v.y + g.z * v.z);
    *out.at(n) = add ? *out.at(n) + value : value;
}

extern "C" __global__ void body_force(float weight, Field density, Field growth, Field image,
                                      int add, Field out) {
    Node n(out.shape);
    if (n.outside()) return;
    float value = *density.at(n), *to = out.at(n);
    Vector g = gradient(image, n), before = {0, 0, 0};
    if (add) before = vector_at(to, out.next);
    if (growth) *density.at(n) = value *= *growth.at(n);
    value *= weight;
    to[0] = before.x + value * g.x;
    to[out.next] = before.y + value * g.y;
    to[2 * out.next] = before.z + value * g.z;
}

// weights: of the three derivatives' squares.
extern "C" __global__ void squared_gradient(Field image, Floats<3> weights, Field out) {
    Node n(out.shape);
    if (n.outside()) return;
    Vector g = gradient(image, n);
    *out.at(n) = weights[0] * g.x * g.x + weights[1] * g.y * g.y + weights[2] * g.z * g.z;
}

extern "C" __global__ void outer_gradient(Floats<3> scales, Field factors, Field image, int add,
                                          Field out) {
    Node n(out.shape);
    if (n.outside()) return;
    Vector v = gradient(image, n);
    float g[3] = {scales[0] * v.x, scales[1] * v.y, scales[2] * v.z};
    float factor = factors ? *factors.at(n) : 1.0f, *to = out.at(n);
#pragma unroll
    for (int a = 0; a < 3; ++a)
#pragma unroll
        for (int b = a; b < 3; ++b, to += out.next) *to = (add ? *to : 0.0f) + factor * g[a] * g[b];
}

extern "C" __global__ void tensor_force(Field tensor, Field velocity, Field out) {
    Node n(out.shape);
    if (n.outside()) return;
    Vector v = vector_at(velocity.at(n), velocity.next), a = vector_at(tensor.at(n), tensor.next),
           b = vector_at(tensor.at(n) + 3 * tensor.next, tensor.next);
    float* to = out.at(n);
    to[0] = a.x * v.x + a.y * v.y + a.z * v.z;
    to[out.next] = a.y * v.x + b.x * v.y + b.y * v.z;
    to[2 * out.next] = a.z * v.x + b.y * v.y + b.z * v.z;
}

extern "C" __global__ void divergence(Field field, Shape shape, Field out) {
    Node n(shape);
    if (n.outside()) return;
    const float* at = field.at(n);
    *out.at(n) = derivative(at, field.plane) + derivative(at + field.next, field.row) +
                 derivative(at + 2 * field.next, 1);
}

extern "C" __global__ void growth(float rate, Field here, Field there) {
    Node n(there.shape);
    if (n.outside()) return;
    *there.at(n) = expf(rate * (*there.at(n) + *here.at(n)));
}

__device__ inline Vector column(const float* at, long long next, int step, bool one_sided,
                                const Floats<9>& m) {
    Vector ahead = vector_at(at + step, next), behind = vector_at(at - step, next);
    float scale = one_sided ? 1.0f : 0.5f;
    float x = scale * (ahead.x - behind.x), y = scale * (ahead.y - behind.y),
          z = scale * (ahead.z - behind.z);
    return {m[0] * x + m[1] * y + m[2] * z, m[3] * x + m[4] * y + m[5] * z,
            m[6] * x + m[7] * y + m[8] * z};
}

extern "C" __global__ void determinant(Field field, Floats<9> to_index, Ints<6> ends, Field out) {
    Node n(out.shape);
    if (n.outside()) return;
    const float* at = field.at(n);
    Vector a = column(at, field.next, field.plane, n.i == ends[0] || n.i == ends[1], to_index);
    Vector b = column(at, field.next, field.row, n.j == ends[2] || n.j == ends[3], to_index);
    Vector c = column(at, field.next, 1, n.k == ends[4] || n.k == ends[5], to_index);
    a.x += 1, b.y += 1, c.z += 1;
    *out.at(n) = a.x * (b.y * c.z - c.y * b.z) - b.x * (a.y * c.z - c.y * a.z) +
                 c.x * (a.y * b.z - b.y * a.z);
}
