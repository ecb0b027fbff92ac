// Lets a C++ compiler build CUDA kernels for the host, where the blocks run one after another.
// The threads of a block do so too, unless they meet: then each is a fibre, and they take turns.
#define _XOPEN_SOURCE 700
#define _DARWIN_C_SOURCE
#include <math.h>
#include <setjmp.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#include <tuple>

// Hidden, or a function of the C library with the same name would be called instead.
#define __global__ __attribute__((visibility("hidden")))
#define __device__
#define __shared__ static

namespace {

struct Dimensions {
    unsigned x, y, z;
} threadIdx, blockIdx, blockDim, gridDim;

inline int min(int a, int b) { return a < b ? a : b; }
inline int max(int a, int b) { return a > b ? a : b; }
inline float lesser(float a, float b) { return a < b || b != b ? a : b; }
inline float greater(float a, float b) { return a > b || b != b ? a : b; }
#define fminf lesser
#define fmaxf greater

template <class T>
inline T __ldg(const T* at) {
    return *at;
}
inline long long __float2ll_rn(float x) { return llrintf(x); }
inline void __threadfence() {}
inline void atomicAdd(unsigned long long* at, unsigned long long value) { *at += value; }

inline unsigned atomicInc(unsigned* at, unsigned last) {
    unsigned before = *at;
    *at = before >= last ? 0 : before + 1;
    return before;
}

inline double __longlong_as_double(long long bits) {
    double value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

enum Fault { NONE, WRONG_ARGUMENTS, STRAY_BARRIER };
enum State { RUNNING, AT_BARRIER, FINISHED };
constexpr int MOST_THREADS = 256, STACK = 1 << 16;

// setjmp switches between fibres, since swapcontext would call the system each time.
struct Fibre {
    jmp_buf place;
    State state;
    bool made, parity;
    double offered[2];
} fibres[MOST_THREADS], *running;

jmp_buf scheduler;
void (*body)();
bool met, strayed;

__attribute__((noinline)) void give_way(State state) {
    running->state = state;
    if (!_setjmp(running->place)) _longjmp(scheduler, 1);
}

void serve() {
    for (;;) {
        body();
        give_way(FINISHED);
    }
}

__attribute__((noinline)) void resume(int thread) {
    running = fibres + thread;
    threadIdx = {thread % blockDim.x, thread / blockDim.x % blockDim.y,
                 thread / blockDim.x / blockDim.y};
    if (_setjmp(scheduler)) return;
    if (running->made) _longjmp(running->place, 1);
    static ucontext_t start;
    getcontext(&start);
    start.uc_stack.ss_sp = malloc(STACK), start.uc_stack.ss_size = STACK;
    makecontext(&start, serve, 0);
    running->made = true;
    setcontext(&start);
}

inline void __syncthreads() {
    met = true;
    if (running) give_way(AT_BARRIER);
    else strayed = true;
}

// A warp's lanes each take one turn between two shuffles, so two places for offers are enough.
inline double __shfl_down_sync(unsigned, double value, int gap) {
    met = true;
    if (!running) return strayed = true;
    bool parity = running->parity = !running->parity;
    running->offered[parity] = value;
    give_way(RUNNING);
    return (running - fibres) % 32 + gap < 32 ? running[gap].offered[parity] : value;
}

void run_as_fibres() {
    int threads = blockDim.x * blockDim.y * blockDim.z;
    for (int t = 0; t < threads; ++t) fibres[t].state = RUNNING, fibres[t].parity = false;
    for (int waiting = 1; waiting;) {
        for (bool busy = true; busy;) {
            busy = false;
            for (int t = 0; t < threads; ++t)
                if (fibres[t].state == RUNNING) resume(t), busy = true;
        }
        waiting = 0;
        for (int t = 0; t < threads; ++t)
            if (fibres[t].state == AT_BARRIER) fibres[t].state = RUNNING, ++waiting;
        strayed |= waiting && waiting < threads;
    }
    running = nullptr;
}

// sizes: of the grid and of a block, then how many arguments there are, and the bytes of each.
template <auto kernel, class... Parameters>
int emulate(void (*)(Parameters...), const int* sizes, const char* bytes) {
    static std::tuple<Parameters...> arguments;
    static bool known, meets;
    const int* size = sizes + 7;
    if (sizes[6] != sizeof...(Parameters) || ((*size++ != sizeof(Parameters)) || ...))
        return WRONG_ARGUMENTS;
    std::apply([&](auto&... one) { ((memcpy(&one, bytes, sizeof one), bytes += sizeof one), ...); },
               arguments);
    memcpy(&gridDim, sizes, sizeof gridDim), memcpy(&blockDim, sizes + 3, sizeof blockDim);
    body = [] { std::apply(kernel, arguments); };
    met = strayed = false;
    for (blockIdx.z = 0; blockIdx.z < gridDim.z; ++blockIdx.z)
        for (blockIdx.y = 0; blockIdx.y < gridDim.y; ++blockIdx.y)
            for (blockIdx.x = 0; blockIdx.x < gridDim.x; ++blockIdx.x) {
                if (meets || !known) {
                    run_as_fibres();
                    meets = met, known = true;
                    continue;
                }
                for (threadIdx.z = 0; threadIdx.z < blockDim.z; ++threadIdx.z)
                    for (threadIdx.y = 0; threadIdx.y < blockDim.y; ++threadIdx.y)
                        for (threadIdx.x = 0; threadIdx.x < blockDim.x; ++threadIdx.x)
                            std::apply(kernel, arguments);
            }
    return strayed ? STRAY_BARRIER : NONE;
}

}  // namespace

#define EMULATE(name)                                                    \
    extern "C" int emulate_##name(const int* sizes, const char* bytes) { \
        return emulate<name>(name, sizes, bytes);                        \
    }
