// How kernels see arrays, and which node each thread takes. launching.py packs these types.

__device__ inline int of_axis(int axis, int first, int second, int third) {
    return axis == 0 ? first : axis == 1 ? second : third;
}

struct Shape {
    int n0, n1, n2;

    __device__ int size() const { return n0 * n1 * n2; }
    __device__ int along(int axis) const { return of_axis(axis, n0, n1, n2); }
};

// Small tables of the host's, which travel with the launch.
template <class T, int N>
struct Table {
    T values[N];

    __device__ T operator[](int i) const { return values[i]; }
};
template <int N>
using Ints = Table<int, N>;
template <int N>
using Floats = Table<float, N>;
template <int N>
using Doubles = Table<double, N>;

struct Node {
    Shape of;
    int i, j, k;

    // This thread's, in a launch over the shape.
    __device__ explicit Node(Shape shape)
        : of(shape),
          i(blockIdx.z * blockDim.z + threadIdx.z),
          j(blockIdx.y * blockDim.y + threadIdx.y),
          k(blockIdx.x * blockDim.x + threadIdx.x) {}

    __device__ Node(Shape shape, int flat)
        : of(shape),
          i(flat / shape.n2 / shape.n1),
          j(flat / shape.n2 % shape.n1),
          k(flat % shape.n2) {}

    __device__ Node(Shape shape, int i, int j, int k) : of(shape), i(i), j(j), k(k) {}

    __device__ bool outside() const { return i >= of.n0 || j >= of.n1 || k >= of.n2; }
    __device__ int along(int axis) const { return of_axis(axis, i, j, k); }
    __device__ int flat() const { return (i * of.n1 + j) * of.n2 + k; }
};

// Components of float32 with contiguous rows. A 2D image is its own next plane.
struct Field {
    float* data;
    long long next;
    int plane, row, components;
    Shape shape;

    __device__ explicit operator bool() const { return data != nullptr; }
    __device__ int step(int axis) const { return of_axis(axis, plane, row, 1); }
    __device__ float* at(int i, int j, int k) const { return data + (i * plane + j * row + k); }

    // The field may be larger than the node's pencil, by an equal margin on both sides.
    __device__ float* at(const Node& n) const {
        return at(n.i + ((shape.n0 - n.of.n0) >> 1), n.j + ((shape.n1 - n.of.n1) >> 1),
                  n.k + ((shape.n2 - n.of.n2) >> 1));
    }
};

// Components of any type and with any strides, for kernels that only move or compare values.
struct Words {
    char* data;
    long long next, plane, row, column;
    int width, components;
    Shape shape;

    __device__ char* at(int c, int i, int j, int k) const {
        return data + (c * next + i * plane + j * row + k * column);
    }

    __device__ unsigned long long get(int c, int i, int j, int k) const {
        const char* from = at(c, i, j, k);
        if (width == 4) return *(const unsigned*)from;
        if (width == 8) return *(const unsigned long long*)from;
        return width == 2 ? *(const unsigned short*)from : *(const unsigned char*)from;
    }

    __device__ void set(int c, int i, int j, int k, unsigned long long bits) const {
        char* to = at(c, i, j, k);
        if (width == 4) *(unsigned*)to = (unsigned)bits;
        else if (width == 8) *(unsigned long long*)to = bits;
        else if (width == 2) *(unsigned short*)to = (unsigned short)bits;
        else *(unsigned char*)to = (unsigned char)bits;
    }
};

struct Vector {
    float x, y, z;
};

__device__ inline Vector vector_at(const float* first, long long next) {
    return {first[0], first[next], first[2 * next]};
}

// NaN gives the lower end.
__device__ inline float clamp(float x, float low, float high) { return fminf(fmaxf(x, low), high); }
__device__ inline int clamp(int x, int low, int high) { return min(max(x, low), high); }

// For a launch along one axis, in which a thread may have several items.
__device__ inline long long first_item() {
    return (long long)blockIdx.x * blockDim.x + threadIdx.x;
}
__device__ inline long long item_step() { return (long long)gridDim.x * blockDim.x; }
