// Each kernel has one bug, and is launched as one block of 64 threads on two arrays of 60 ints.
#define KERNEL(name) extern "C" __global__ void name(const int* in, int* out, int n)
#define T threadIdx.x

KERNEL(missing_barrier) {
  __shared__ int tile[64];
  tile[T] = T;
  if (T < n) out[T] = tile[63 - T];
}

KERNEL(missing_syncwarp) {
  __shared__ volatile int tile[64];
  tile[T] = T;
  if (T < n) out[T] = tile[T ^ 1];
}

KERNEL(unguarded_read) {
  const int value = __shfl_xor_sync(~0u, in[T], 1);
  if (T < n) out[T] = value;
}

KERNEL(unguarded_write) { out[T] = 1; }

// The optimiser drops this load, so only the source shows it.
KERNEL(unused_read) {
  const int value = in[T];
  if (T < n) out[T] = value;
}

KERNEL(static_overrun) {
  __shared__ int tile[60];
  tile[T] = T;
  __syncthreads();
  if (T < n) out[T] = tile[n - 1 - T];
}

KERNEL(dynamic_overrun) {
  extern __shared__ int dynamic_tile[];
  dynamic_tile[T] = T;
}

KERNEL(misaligned) { out[0] = *(const long long*)(in + 1) >> 20; }

KERNEL(wide_shift) {
  if (T < n) out[T] = 1ull << (T + 5) != 0;
}

KERNEL(signed_overflow) {
  if (T < n) out[T] = in[T] * 100000000;
}

KERNEL(exit_before_barrier) {
  if (T >= n) return;
  __syncthreads();
  out[T] = 1;
}

KERNEL(two_barriers) {
  if (T < 32) {
    out[T] = in[T];
    __syncthreads();
    out[T] += in[0];
  } else {
    __syncthreads();
  }
}

KERNEL(deadlock) {
  if (T % 2) out[T / 2] = __ballot_sync(~0u, 1);
  __syncthreads();
}

KERNEL(wrong_mask) { out[0] = __ballot_sync(0xffffu, T); }

KERNEL(lost_update) { out[0] += T; }

KERNEL(two_writers) { out[0] = T; }
