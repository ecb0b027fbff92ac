// Sums over all threads, in float64 and in a fixed order, so that two runs give the same bits.

constexpr int WARP = 32, MOST_WARPS = 8;
constexpr unsigned ALL_LANES = 0xffffffffu;

// partials: room for each block's totals. arrived: counts the blocks, and ends at 0 again.
struct Sums {
    double* partials;
    unsigned* arrived;
    double* out;
};

struct Plus {
    __device__ static double none() { return 0; }
    __device__ static double of(double a, double b) { return a + b; }
};

// It passes over NaN.
struct Greatest {
    __device__ static double none() { return -__longlong_as_double(0x7ff0000000000000LL); }
    __device__ static double of(double a, double b) { return fmax(a, b); }
};

// The first lane gets the total.
template <class Join>
__device__ inline double warp_total(double value) {
    for (int gap = WARP / 2; gap; gap /= 2)
        value = Join::of(value, __shfl_down_sync(ALL_LANES, value, gap));
    return value;
}

// Thread k gets the block's total of term k.
template <class Join, class T, int K>
__device__ inline double block_total(const T (&terms)[K]) {
    __shared__ double warps[MOST_WARPS][K];
#pragma unroll
    for (int k = 0; k < K; ++k) {
        double total = warp_total<Join>(terms[k]);
        if (threadIdx.x % WARP == 0) warps[threadIdx.x / WARP][k] = total;
    }
    __syncthreads();
    double total = Join::none();
    if (threadIdx.x < K)
        for (int w = 0; w < blockDim.x / WARP; ++w) total = Join::of(total, warps[w][threadIdx.x]);
    return total;
}

// Every thread of the launch calls it. The block that comes last adds up those of all.
template <class Join = Plus, class T, int K>
__device__ inline void add_up(const T (&terms)[K], Sums sums) {
    __shared__ bool last;
    double mine = block_total<Join>(terms);
    if (threadIdx.x < K) {
        sums.partials[threadIdx.x * gridDim.x + blockIdx.x] = mine;
        __threadfence();
    }
    __syncthreads();
    if (threadIdx.x == 0) last = atomicInc(sums.arrived, gridDim.x - 1) == gridDim.x - 1;
    __syncthreads();
    if (!last) return;
    const volatile double* partials = sums.partials;
    for (int k = threadIdx.x / WARP; k < K; k += blockDim.x / WARP) {
        double total = Join::none();
        for (int block = threadIdx.x % WARP; block < gridDim.x; block += WARP)
            total = Join::of(total, partials[k * gridDim.x + block]);
        total = warp_total<Join>(total);
        if (threadIdx.x % WARP == 0) sums.out[k] = total;
    }
}
