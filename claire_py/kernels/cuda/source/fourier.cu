// Between cuFFT's half spectrum and the real coefficients of kernels/fourier.py, and operators on
// those.
#include "fields.cuh"

// What the transform does along an axis. It keeps half of the spectrum along its last.
enum Role { UNTOUCHED, WHOLE, HALVED };

struct Complex {
    float re, im;

    __device__ Complex operator*(Complex z) const {
        return {re * z.re - im * z.im, re * z.im + im * z.re};
    }
    __device__ Complex conjugate() const { return {re, -im}; }
};

// A basis function is α exp(−ikx) plus its conjugate. Return α, for coefficient c > 0.
__device__ inline Complex amplitude(int c, bool turned) {
    constexpr float ROOT_HALF = 0.70710678118654752f;
    if (c & 1) return turned ? Complex{0, ROOT_HALF} : Complex{ROOT_HALF, 0};
    return turned ? Complex{-ROOT_HALF, 0} : Complex{0, ROOT_HALF};
}

// Along one axis: the one or two inputs that an output needs, and their factors.
struct Terms {
    int count, first, second;
    Complex of_first, of_second;

    __device__ int index(int term) const { return term ? second : first; }
    __device__ Complex factor(int term) const { return term ? of_second : of_first; }
};

// The real part of the whole sum stands for the frequencies that a halved axis lacks.
__device__ inline Terms frequencies_of(int c, int n, int role, bool turned) {
    if (role == UNTOUCHED || c == 0) return {1, c, 0, {1, 0}, {}};
    Complex alpha = amplitude(c, turned);
    int k = (c + 1) / 2;
    if (role == HALVED) return {1, k, 0, {2 * alpha.re, 2 * alpha.im}, {}};
    return {2, k, n - k, alpha, alpha.conjugate()};
}

__device__ inline Terms coefficients_of(int place, int n, int kept, int role, bool turned) {
    if (role == UNTOUCHED || place == 0) return {1, place, 0, {1, 0}, {}};
    bool negative = role == WHOLE && 2 * place > n;
    int k = negative ? n - place : place;
    if (2 * k >= kept) return {0, 0, 0, {}, {}};
    Complex cosine = amplitude(1, turned), sine = amplitude(2, turned);
    return {2, 2 * k - 1, 2 * k, negative ? cosine : cosine.conjugate(),
            negative ? sine : sine.conjugate()};
}

__device__ inline float of_component(const Floats<3>& values, int c) {
    return c == 0 ? values[0] : c == 1 ? values[1] : values[2];
}

// Component c has the turned basis along the axis `turned` + c, unless `turned` is negative.
extern "C" __global__ void from_spectrum(const float* spectrum, Shape half, Ints<3> roles,
                                         int turned, Floats<3> scales, Field out) {
    Node n(out.shape);
    if (n.outside()) return;
    for (int c = 0; c < out.components; ++c) {
        int axis = turned < 0 ? -1 : turned + c;
        Terms p = frequencies_of(n.i, half.n0, roles[0], axis == 0),
              q = frequencies_of(n.j, half.n1, roles[1], axis == 1);
        Terms r = frequencies_of(n.k, half.n2, roles[2], axis == 2);
        const Complex* values = (const Complex*)spectrum + (long long)c * half.size();
        float sum = 0;
        for (int a = 0; a < p.count; ++a)
            for (int b = 0; b < q.count; ++b)
                sum += (p.factor(a) * q.factor(b) * r.of_first *
                        values[Node(half, p.index(a), q.index(b), r.first).flat()])
                           .re;
        out.at(n)[c * out.next] = of_component(scales, c) * sum;
    }
}

extern "C" __global__ void to_spectrum(Field source, Shape half, Ints<3> roles, int turned,
                                       Floats<3> scales, float* spectrum) {
    Node n(half);
    if (n.outside()) return;
    for (int c = 0; c < source.components; ++c) {
        int axis = turned < 0 ? -1 : turned + c;
        Terms p = coefficients_of(n.i, half.n0, source.shape.n0, roles[0], axis == 0);
        Terms q = coefficients_of(n.j, half.n1, source.shape.n1, roles[1], axis == 1);
        Terms r = coefficients_of(n.k, half.n2, source.shape.n2, roles[2], axis == 2);
        Complex sum = {0, 0};
        for (int a = 0; a < p.count; ++a)
            for (int b = 0; b < q.count; ++b)
                for (int d = 0; d < r.count; ++d) {
                    Complex factor = p.factor(a) * q.factor(b) * r.factor(d);
                    float value = source.at(p.index(a), q.index(b), r.index(d))[c * source.next];
                    sum.re += factor.re * value, sum.im += factor.im * value;
                }
        float scale = of_component(scales, c);
        ((Complex*)spectrum)[(long long)c * half.size() + n.flat()] = {scale * sum.re,
                                                                       scale * sum.im};
    }
}

template <int ROW>
__device__ inline float cubic(const Floats<8>& terms, float x) {
    return terms[4 * ROW] +
           x * (terms[4 * ROW + 1] + x * (terms[4 * ROW + 2] + x * terms[4 * ROW + 3]));
}

// waves: the wave numbers along each axis, one axis after the other.
extern "C" __global__ void spectral_operator(Field source, const float* waves, Floats<8> terms,
                                             int invert, int solenoidal, int add, Field out) {
    Node n(out.shape);
    if (n.outside()) return;
    float a = waves[n.i], b = waves[n.of.n0 + n.j], c = waves[n.of.n0 + n.of.n1 + n.k];
    float square = c * c + (a * a + b * b), constant = square <= 0;
    float across = cubic<0>(terms, square), along = cubic<1>(terms, square);
    if (invert) {
        if (across <= 0) across += cubic<0>(terms, constant);
        across = 1 / across, along = 1 / (along + constant);
    }
    if (solenoidal) along = 0;
    Vector v = vector_at(source.at(n), source.next), before = {0, 0, 0};
    float extra = (along - across) * ((a * v.x + b * v.y + c * v.z) / (square + constant)),
          *to = out.at(n);
    if (add) before = vector_at(to, out.next);
    to[0] = across * v.x + a * extra + before.x;
    to[out.next] = across * v.y + b * extra + before.y;
    to[2 * out.next] = across * v.z + c * extra + before.z;
}
