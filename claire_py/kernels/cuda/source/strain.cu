// The squared strain of a vector field with ghost layers, and its force: see kernels/strain.py.
#include "fields.cuh"
#include "sums.cuh"

enum Term { SQUARE = 0, INVERSE = 3, BULK = 6, BENDING = 7 };

__device__ inline float ahead(const float* at, int step) { return at[step] - at[0]; }

__device__ inline float spread(const Field& field, const float* at) {
    return ahead(at, field.plane) + ahead(at + field.next, field.row) +
           ahead(at + 2 * field.next, 1);
}

__device__ inline float laplacian(const Field& field, const float* at, const Floats<8>& terms) {
    float twice = 2 * at[0];
    return terms[INVERSE] * (at[-field.plane] + at[field.plane] - twice) +
           terms[INVERSE + 1] * (at[-field.row] + at[field.row] - twice) +
           terms[INVERSE + 2] * (at[-1] + at[1] - twice);
}

extern "C" __global__ void squared_strain(Field field, Floats<8> terms, Field out) {
    Node n(out.shape);
    if (n.outside()) return;
    float swell = spread(field, field.at(n)), square = terms[BULK] * swell * swell;
#pragma unroll
    for (int component = 0; component < 3; ++component) {
        const float* at = field.at(n) + component * field.next;
        float a = ahead(at, field.plane), b = ahead(at, field.row), c = ahead(at, 1),
              bend = laplacian(field, at, terms);
        float slope =
            terms[INVERSE] * a * a + terms[INVERSE + 1] * b * b + terms[INVERSE + 2] * c * c;
        square += terms[SQUARE + component] * (slope + terms[BENDING] * bend * bend);
    }
    *out.at(n) = square;
}

// law: the weight, κ, e₀ and e₁.
extern "C" __global__ void softening(Field squares, Field earlier, Floats<4> law, Field out,
                                     Sums sums) {
    double totals[2] = {};
    for (long long item = first_item(); item < squares.shape.size(); item += item_step()) {
        Node n(squares.shape, item);
        float square = *squares.at(n), before = earlier ? *earlier.at(n) : 0, weight = law[0];
        if (earlier) weight *= law[2] / sqrtf(before + law[3] * law[3]);
        before += law[1] * law[1];
        float size = sqrtf(before + square);
        totals[0] += weight * square / (size + sqrtf(before));
        totals[1] += size / weight;
        *out.at(n) = weight / size;
    }
    add_up(totals, sums);
}

// The sums of the squares, and of the strains themselves.
extern "C" __global__ void strain_sums(Field squares, Sums sums) {
    double totals[2] = {};
    for (long long item = first_item(); item < squares.shape.size(); item += item_step()) {
        float square = *squares.at(Node(squares.shape, item));
        totals[0] += square, totals[1] += sqrtf(square);
    }
    add_up(totals, sums);
}

// What the two faces across one axis leave, but for the voxel's own bending.
__device__ inline float net_stress(const Field& field, const float* at, int step,
                                   const float* stiffness, const Floats<8>& terms) {
    float before = stiffness[-step], after = stiffness[step];
    float pull = before * ahead(at - step, step) - stiffness[0] * ahead(at, step);
    return pull + terms[BENDING] * (before * laplacian(field, at - step, terms) +
                                    after * laplacian(field, at + step, terms));
}

// The field and the stiffness have the same margins.
extern "C" __global__ void elastic_force(Field field, Field stiffness, Floats<8> terms, Field out) {
    Node n(out.shape);
    if (n.outside()) return;
    const float *here = field.at(n), *own = stiffness.at(n);
    float centre = -2 * terms[BENDING] * (terms[INVERSE] + terms[INVERSE + 1] + terms[INVERSE + 2]);
    float pressure = *own * spread(field, here), forces[3];
#pragma unroll
    for (int component = 0; component < 3; ++component) {
        const float* at = here + component * field.next;
        int step = field.step(component);
        float stress = centre * *own * laplacian(field, at, terms);
        stress += terms[INVERSE] * net_stress(field, at, field.plane, own, terms);
        stress += terms[INVERSE + 1] * net_stress(field, at, field.row, own, terms);
        stress += terms[INVERSE + 2] * net_stress(field, at, 1, own, terms);
        forces[component] = terms[SQUARE + component] * stress +
                            terms[BULK] * (own[-step] * spread(field, here - step) - pressure);
    }
    float* to = out.at(n);
    if (field.plane) to[0] += forces[0];
    to[out.next] += forces[1];
    to[2 * out.next] += forces[2];
}
