// Correct kernels for the tests of the emulator, which between them use each of its features.
typedef unsigned long long u64;
constexpr unsigned FULL = 0xffffffffu;

struct alignas(16) Complex {
  double re, im;
};
__device__ inline Complex operator*(Complex a, Complex b) {
  return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

template <class T>
struct View {
  const T* data;
  int size;
  short stride;
};

__device__ long long thread_number() { return 1ll * blockIdx.x * blockDim.x + threadIdx.x; }

template <class T>
__device__ __noinline__ T power(T x, int exponent) {
  T result = x;
  for (int k = 1; k < exponent; ++k) result = result * x;
  return result;
}

template <class T, int exponent>
__global__ void powers(View<T> in, T* out) {
  const long long i = thread_number();
  if (i < in.size) out[i] = power(in.data[i * in.stride], exponent);
}

__constant__ int weights[4] = {1, -10, 100, -1000};

// A local array with run-time indices, constant memory and a vector load.
extern "C" __global__ void sorted_dot(const int4* in, int* out, int n) {
  const long long i = thread_number();
  if (i >= n) return;
  const int4 v = in[i];
  int a[4] = {v.x, v.y, v.z, v.w};
  for (int k = 1; k < 4; ++k)
    for (int j = k; j > 0 && a[j] < a[j - 1]; --j) {
      const int larger = a[j - 1];
      a[j - 1] = a[j], a[j] = larger;
    }
  out[i] = a[i % 4] * weights[i % 4];
}

extern "C" __global__ void block_sums(const double* in, double* out, int n) {
  extern __shared__ double partial[];
  const int t = threadIdx.x;
  partial[t] = thread_number() < n ? in[thread_number()] : 0;
  for (int half = blockDim.x / 2; half; half /= 2) {
    __syncthreads();
    if (t < half) partial[t] += partial[t + half];
  }
  if (t == 0) out[blockIdx.x] = partial[0];
}

extern "C" __global__ void transpose(const int* in, int* out, int rows, int columns) {
  __shared__ int tile[8][9];
  const int x = threadIdx.x, y = threadIdx.y, row = blockIdx.y * 8, column = blockIdx.x * 8;
  if (row + y < rows && column + x < columns) tile[y][x] = in[(row + y) * columns + column + x];
  __syncthreads();
  if (row + x < rows && column + y < columns) out[(column + y) * rows + row + x] = tile[x][y];
}

extern "C" __global__ void collectives(const long long* in, long long* out) {
  const int lane = threadIdx.x % 32;
  const long long v = in[threadIdx.x];
  long long* o = out + 14 * threadIdx.x;
  int agreed;
  o[0] = __shfl_sync(FULL, v, 11, 8);
  o[1] = __shfl_up_sync(FULL, v, 3, 16);
  o[2] = __shfl_down_sync(FULL, double(v), 5);
  o[3] = __shfl_xor_sync(FULL, int(v), 6);
  o[4] = __ballot_sync(FULL, v & 1);
  o[5] = __any_sync(FULL, threadIdx.x == 40);
  o[6] = __all_sync(FULL, threadIdx.x != 40);
  o[7] = __match_any_sync(FULL, v % 3);
  o[8] = __match_all_sync(FULL, threadIdx.x / 40, &agreed);
  o[9] = agreed;
  if (lane < 16)
    o[10] = __ballot_sync(0xffffu, v & 2);
  else
    o[10] = __shfl_sync(0xffff0000u, v, 31);
  o[11] = __syncthreads_count(v & 1);
  o[12] = __syncthreads_or(threadIdx.x == 40);
  o[13] = __syncthreads_and(threadIdx.x != 40);
}

extern "C" __global__ void bit_tricks(const u64* in, u64* out, int n) {
  const long long i = thread_number();
  if (i >= n) return;
  const u64 v = in[i];
  u64* o = out + 9 * i;
  o[0] = __popcll(v), o[1] = __popc(v), o[2] = __ffsll(v), o[3] = __clzll(v);
  o[4] = __brevll(v), o[5] = __umul64hi(v, v), o[6] = __fns(v, 0, 3);
  o[7] = __funnelshift_r(v, v >> 32, 13), o[8] = __byte_perm(v, v >> 32, 0x0167);
}

extern "C" __global__ void histogram(const int* in, u64* counts, int* extremes, int n) {
  __shared__ unsigned bins[16];
  if (threadIdx.x < 16) bins[threadIdx.x] = 0;
  __syncthreads();
  if (const long long i = thread_number(); i < n) {
    atomicAdd(&bins[in[i] & 15], 1u);
    atomicMin(extremes, in[i]), atomicMax(extremes + 1, in[i]), atomicXor(extremes + 2, in[i]);
  }
  __syncthreads();
  if (threadIdx.x < 16) atomicAdd(&counts[threadIdx.x], u64(bins[threadIdx.x]));
}

// A warp per row: lists the strings within two excitations, compacted by ballot.
extern "C" __global__ void neighbours(const u64* strings, int n, const long long* starts,
                                      int* found) {
  const int row = thread_number() / 32, lane = threadIdx.x % 32;
  if (row >= n) return;
  long long next = starts[row];
  for (int first = 0; first < n; first += 32) {
    const int column = first + lane;
    const bool hit = column < n && __popcll(strings[row] ^ strings[column]) <= 4;
    const unsigned hits = __ballot_sync(FULL, hit);
    if (hit) found[next + __popc(hits & ((1u << lane) - 1))] = column;
    next += __popc(hits);
  }
}

extern "C" __global__ void take_tickets(int* counter, int* tickets) {
  tickets[thread_number()] = atomicAdd(counter, 1);
}

extern "C" __global__ void strided(const double* in, double* out, int stride) {
  out[thread_number()] = in[thread_number() * stride];
}

// Lanes leave the loop at different times, and must have rejoined for the last store.
extern "C" __global__ void uneven(const int* trips, double* out) {
  double x = 1;
#pragma unroll 1
  for (int k = trips[threadIdx.x]; k > 0; --k) x = 0.5 * x + k;
  out[threadIdx.x] = x;
}

// Lanes meet from two places in the code, through dynamic shared memory named in a namespace.
namespace nested {
template <class T>
__device__ T swap_with_neighbour(T value) {
  extern __shared__ long long cells[];
  volatile long long* own = cells + threadIdx.x;
  if (threadIdx.x % 2) {
    *own = -value;
    __syncwarp();
    return own[-1];
  }
  *own = value;
  __syncwarp();
  return 3 * own[1];
}
}  // namespace nested

// The block's last warp is not full.
extern "C" __global__ void partial_warp(int* out) {
  out[2 * threadIdx.x] = nested::swap_with_neighbour<int>(threadIdx.x);
  out[2 * threadIdx.x + 1] = __popc(__ballot_sync(FULL, 1));
}

// Nested loops that lanes leave by break, continue and return.
extern "C" __global__ void tangled(const unsigned* in, unsigned* out) {
  unsigned x = in[threadIdx.x];
  for (int round = 0; round < 40; ++round) {
    if (x % 7 == 0 && ++x % 2) continue;
    for (unsigned rest = x & 0xff; rest; rest &= rest - 1) {
      if (rest % 11 == 0) break;
      x = x * 5 + rest;
      if (x % 101 == 0) return void(out[threadIdx.x] = round);
    }
    x = x % 4 == 0 ? x / 3 : x % 4 == 1 ? x ^ x >> 9 : x + 77;
  }
  out[threadIdx.x] = x;
}
