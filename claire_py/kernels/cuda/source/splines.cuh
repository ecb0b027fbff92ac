// The cubic B-spline, and histograms with it as their Parzen window.

// The weights of the nodes −1 to 2 at the fraction t, and their derivatives.
struct Spline {
    float weights[4], slopes[4];

    __device__ explicit Spline(float t) {
        float s = 1 - t;
        weights[0] = s * s * s * (1.0f / 6);
        weights[1] = 0.5f * t * t * (t - 2) + 2.0f / 3;
        weights[2] = 0.5f * s * s * (s - 2) + 2.0f / 3;
        weights[3] = t * t * t * (1.0f / 6);
        slopes[0] = -0.5f * s * s;
        slopes[1] = t * (1.5f * t - 2);
        slopes[2] = s * (2 - 1.5f * s);
        slopes[3] = 0.5f * t * t;
    }
};

// An intensity's first bin and its weights. Their derivatives by it are `gain` times the slopes.
struct Window {
    int first;
    Spline spline;
    float gain;

    __device__ Window(float value, int bins)
        : first(min(int(clamp(value, 0.0f, 1.0f) * (bins - 3)), bins - 4)),
          spline(clamp(value, 0.0f, 1.0f) * (bins - 3) - first),
          gain(value > 0 && value < 1 ? bins - 3 : 0) {}
};

// Whole numbers add up alike in any order. There are several tables, so that threads seldom queue.
__device__ inline void count_in(long long* bin, float scaled) {
    if (long long whole = __float2ll_rn(scaled))
        atomicAdd((unsigned long long*)bin, (unsigned long long)whole);
}
