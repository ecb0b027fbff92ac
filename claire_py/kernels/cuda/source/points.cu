// Affine maps of a pencil's nodes and vectors, and what depends only on where a point lies.
#include "fields.cuh"

// The nodes' part is in float64, which keeps the digits of small steps far from the origin.
extern "C" __global__ void affine_points(Floats<9> linear, Field vectors, Doubles<12> nodes,
                                         int add, Field out) {
    Node n(out.shape);
    if (n.outside()) return;
    Vector v = vector_at(vectors.at(n), vectors.next);
    float* to = out.at(n);
#pragma unroll
    for (int a = 0; a < 3; ++a) {
        float value = linear[3 * a] * v.x + linear[3 * a + 1] * v.y + linear[3 * a + 2] * v.z;
        value += float(nodes[4 * a] * n.i + nodes[4 * a + 1] * n.j + nodes[4 * a + 2] * n.k +
                       nodes[4 * a + 3]);
        to[a * out.next] = add ? to[a * out.next] + value : value;
    }
}

__device__ inline bool within(float index, int n) { return index >= -0.5f && index < n - 0.5f; }

__device__ inline bool within(Vector p, Shape grid) {
    return (grid.n0 == 1 || within(p.x, grid.n0)) && within(p.y, grid.n1) && within(p.z, grid.n2);
}

extern "C" __global__ void mark_inside(Field indices, Shape grid, bool* out) {
    Node n(indices.shape);
    if (n.outside()) return;
    out[n.flat()] = within(vector_at(indices.at(n), indices.next), grid);
}

extern "C" __global__ void blank_outside(Field indices, Shape grid, long long bits, Words values) {
    Node n(indices.shape);
    if (n.outside() || within(vector_at(indices.at(n), indices.next), grid)) return;
    for (int c = 0; c < values.components; ++c) values.set(c, n.i, n.j, n.k, bits);
}

__device__ inline int nearest_node(float index, int n) {
    return int(clamp(index + 0.5f, 0.0f, n - 1.0f));
}

extern "C" __global__ void nearest_nodes(Field positions, Shape grid, int* out) {
    Node n(positions.shape);
    if (n.outside()) return;
    Vector p = vector_at(positions.at(n), positions.next);
    long long size = n.of.size();
    out[n.flat()] = nearest_node(p.x, grid.n0);
    out[n.flat() + size] = nearest_node(p.y, grid.n1);
    out[n.flat() + 2 * size] = nearest_node(p.z, grid.n2);
}

extern "C" __global__ void values_at(Words local, const int* nodes, Ints<3> origin, Words out) {
    Node n(out.shape);
    if (n.outside()) return;
    long long size = n.of.n2;
    out.set(0, 0, 0, n.k,
            local.get(0, nodes[n.k] - origin[0], nodes[n.k + size] - origin[1],
                      nodes[n.k + 2 * size] - origin[2]));
}
