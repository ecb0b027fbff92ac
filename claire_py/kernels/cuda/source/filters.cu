// A sparse matrix applied along one axis.
#include "fields.cuh"

struct Tap {
    int index;
    float weight;
};

// table: a row for each tap, with an entry for each output.
extern "C" __global__ void filter_along(Field source, int axis, const int* table, int taps,
                                        Field out) {
    Node n(out.shape);
    if (n.outside()) return;
    int place = n.along(axis), length = n.of.along(axis), step = source.step(axis);
    const float* line = source.at(axis == 0 ? 0 : n.i, axis == 1 ? 0 : n.j, axis == 2 ? 0 : n.k);
    const Tap* mine = (const Tap*)table + place;
    for (int c = 0; c < out.components; ++c, line += source.next) {
        float sum = 0;
        for (int t = 0; t < taps; ++t)
            sum += mine[t * length].weight * line[mine[t * length].index * step];
        out.at(n)[c * out.next] = sum;
    }
}
