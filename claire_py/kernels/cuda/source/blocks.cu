// Slides small blocks over an image, and tallies their votes.
#include "fields.cuh"
#include "sums.cuh"

constexpr int RUN = 4;  // Places in a row that share each weight of a block.

// What one thread finds for a run of places. Those beyond the window repeat its last.
struct Run {
    int block, first, offsets[RUN];
    Shape window;
    Node place;

    __device__ Run(long long item, Shape window)
        : block(item / runs(window).size()),
          window(window),
          place(runs(window), item % runs(window).size()) {
        first = place.k * RUN;
#pragma unroll
        for (int r = 0; r < RUN; ++r) offsets[r] = min(first + r, window.n2 - 1);
    }

    __device__ static Shape runs(Shape window) {
        return {window.n0, window.n1, (window.n2 + RUN - 1) / RUN};
    }

    // Call use(r, weight, value) with the address of each weight of a block, and the value beneath
    // it.
    template <class Use>
    __device__ void slide(const float* weights, Shape sides, const float* corner,
                          const Field& image, Use use) const {
        corner += place.i * image.plane + place.j * image.row;
        for (int i = 0; i < sides.n0; ++i)
            for (int j = 0; j < sides.n1; ++j) {
                const float* line = corner + i * image.plane + j * image.row;
                for (int k = 0; k < sides.n2; ++k, ++weights) {
#pragma unroll
                    for (int r = 0; r < RUN; ++r) use(r, weights, __ldg(line + k + offsets[r]));
                }
            }
    }

    __device__ void write(const float (&values)[RUN], float* out) const {
        out += (long long)block * window.size() + Node(window, place.i, place.j, 0).flat();
#pragma unroll
        for (int r = 0; r < RUN; ++r) out[offsets[r]] = values[r];
    }
};

__device__ inline const float* corner_of(const Field& image, const int* origins, int block) {
    return image.at(origins[3 * block], origins[3 * block + 1], origins[3 * block + 2]);
}

extern "C" __global__ void slide_blocks(long long items, const float* blocks, Shape sides,
                                        Field image, const int* origins, Shape window, float* out) {
    for (long long item = first_item(); item < items; item += item_step()) {
        Run run(item, window);
        float sums[RUN] = {};
        for (int c = 0; c < image.components; ++c)
            run.slide(blocks + (run.block * image.components + c) * sides.size(), sides,
                      corner_of(image, origins, run.block) + c * image.next, image,
                      [&](int r, const float* weight, float value) { sums[r] += *weight * value; });
        run.write(sums, out);
    }
}

// The product with an image, over the length of the image on the support of the block.
extern "C" __global__ void correlate_blocks(long long items, const float* blocks,
                                            const float* supports, Shape sides, Field image,
                                            const int* origins, Shape window, float flat,
                                            float* out) {
    for (long long item = first_item(); item < items; item += item_step()) {
        Run run(item, window);
        float sums[RUN] = {}, energies[RUN] = {};
        const float* support = supports + run.block * sides.size();
        for (int c = 0; c < image.components; ++c) {
            const float* first = blocks + (run.block * image.components + c) * sides.size();
            run.slide(first, sides, corner_of(image, origins, run.block) + c * image.next, image,
                      [&](int r, const float* weight, float value) {
                          sums[r] += *weight * value,
                              energies[r] += support[weight - first] * value * value;
                      });
        }
#pragma unroll
        for (int r = 0; r < RUN; ++r) sums[r] /= sqrtf(energies[r] + flat);
        run.write(sums, out);
    }
}

// Writes the squared length of the edges, the squared shade, and the weight.
extern "C" __global__ void energies(Field edges, Field shade, Field trusted, Field out) {
    Node n(out.shape);
    if (n.outside()) return;
    float sum = 0, *to = out.at(n);
    for (int c = 0; c < edges.components; ++c)
        sum += edges.at(n)[c * edges.next] * edges.at(n)[c * edges.next];
    to[0] = sum, to[out.next] = *shade.at(n) * *shade.at(n), to[2 * out.next] = *trusted.at(n);
}

// The odds of each voter's likeliest place in each district, and whether any is covered.
// boxes: the sums of `energies` under a block. steps: the sides of a district.
extern "C" __global__ void district_odds(Field edges, Field shade, Field boxes, float least_cover,
                                         Ints<3> steps, float sharpness, Field odds,
                                         Field covered) {
    Node n(odds.shape);
    int voter = n.i / n.of.n0;
    n.i %= n.of.n0;
    if (n.outside() || voter >= odds.components) return;
    float best = Greatest::none(), any = 0;
    for (int i = n.i * steps[0]; i < (n.i + 1) * steps[0]; ++i)
        for (int j = n.j * steps[1]; j < (n.j + 1) * steps[1]; ++j)
            for (int k = n.k * steps[2]; k < (n.k + 1) * steps[2]; ++k) {
                Vector sums = vector_at(boxes.at(i, j, k), boxes.next);
                float counts = sums.z > least_cover;
                float a = edges.at(i, j, k)[voter * edges.next] * (counts / sqrtf(sums.x + 1e-3f));
                float b = shade.at(i, j, k)[voter * shade.next] * (counts / sqrtf(sums.y + 1e-3f));
                best = fmaxf(best, a + b * b), any = fmaxf(any, counts);
            }
    odds.at(n)[voter * odds.next] = expf(sharpness * best);
    if (voter == 0) *covered.at(n) = any;
}

// All of the block's threads get the mean of a function over the districts that are covered.
template <class Value>
__device__ inline float covered_mean(int size, const float* covered, Value value) {
    __shared__ double totals[2];
    double terms[2] = {};
    for (int i = threadIdx.x; i < size; i += blockDim.x)
        terms[0] += value(i) * covered[i], terms[1] += covered[i];
    double total = block_total<Plus>(terms);
    if (threadIdx.x < 2) totals[threadIdx.x] = total;
    __syncthreads();
    return totals[0] / fmax(1.0, totals[1]);
}

// A block for each voter turns its odds into votes.
extern "C" __global__ void cast_votes(int size, const float* covered, float* odds) {
    float* mine = odds + (long long)blockIdx.x * size;
    float usual = covered_mean(size, covered, [&](int i) { return mine[i]; }) + 1e-6f;
    auto vote = [&](int i) { return log1pf(mine[i] / usual); };
    float chance = covered_mean(size, covered, vote);
    for (int i = threadIdx.x; i < size; i += blockDim.x) mine[i] = (vote(i) - chance) * covered[i];
}

extern "C" __global__ void add_shifted(Field images, const int* shifts, Field out) {
    Node n(out.shape);
    int layout = n.i / n.of.n0;
    n.i %= n.of.n0;
    if (n.outside() || layout >= out.components) return;
    const int* shift = shifts + 3 * layout * images.components;
    float sum = 0;
    for (int c = 0; c < images.components; ++c, shift += 3) {
        Node from(images.shape, n.i + shift[0], n.j + shift[1], n.k + shift[2]);
        if (from.i >= 0 && from.j >= 0 && from.k >= 0 && !from.outside())
            sum += images.at(from)[c * images.next];
    }
    out.at(n)[layout * out.next] = sum;
}

// The greatest of the components at each node, and then the first that has it.
extern "C" __global__ void greatest(Field values, Field out) {
    Node n(out.shape);
    if (n.outside()) return;
    float best = *values.at(n), which = 0;
    for (int c = 1; c < values.components; ++c)
        if (values.at(n)[c * values.next] > best) best = values.at(n)[c * values.next], which = c;
    out.at(n)[0] = best, out.at(n)[out.next] = which;
}
