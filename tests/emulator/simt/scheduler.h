// Runs a grid on fibers. Each warp goes as far as it can before the next starts, and each lane
// likewise, so that a missing barrier has the largest effect.
#pragma once
#include <link.h>
#include <sanitizer/asan_interface.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "fiber.h"
#include "simt.h"

uint3 threadIdx, blockIdx;
dim3 blockDim, gridDim;
extern thread_local char simt_dynamic_shared[];  // every `extern __shared__` array is an alias

namespace simt {

constexpr size_t DYNAMIC_SHARED_CAPACITY = 128 << 10;
constexpr long FORWARD = -1, REVERSED = -2;  // any other order is the seed of a shuffle
enum State { READY, IN_WARP_CALL, AT_BARRIER, EXITED };

struct Thread {
  Fiber fiber;
  State state;
  unsigned number, mask;
  int site;  // an Operation, or a barrier's line
  Word value;
  Exchange received;
};

static Thread threads[1024], *current;
static Fiber scheduler;
static Tally tally;
static const Kernel* kernel;
static char* const* arguments;
static long order;
static Word random_state;

void fail(const char* format, ...) {
  fprintf(stderr, "block (%u, %u, %u), thread %u: ", blockIdx.x, blockIdx.y, blockIdx.z,
          current ? current->number : 0);
  va_list rest;
  va_start(rest, format);
  vfprintf(stderr, format, rest);
  fputc('\n', stderr);
  _exit(1);
}

static void wait(State state) {
  current->state = state;
  current->fiber.switch_to(scheduler);
}

unsigned lane() { return current->number % 32; }

unsigned Exchange::lanes_with(Word value) const {
  unsigned lanes = 0;
  for (int l = 0; l < 32; ++l) lanes |= unsigned(values[l] == value) << l;
  return lanes & present;
}

const Exchange& exchange(Operation operation, unsigned mask, Word value) {
  if (!(mask >> lane() & 1)) fail("lane %u is not in its own mask 0x%08x", lane(), mask);
  current->site = operation, current->mask = mask, current->value = value;
  wait(IN_WARP_CALL);
  return current->received;
}

Word shuffle(Operation operation, unsigned mask, Word value, int operand, int width) {
  if (width < 1 || width > 32 || width & (width - 1)) fail("a shuffle has width %d", width);
  const Exchange& all = exchange(operation, mask, value);
  const int own = lane(), first = own & -width, step = operand & 31;
  const int source = operation == UP          ? own - step
                     : operation == DOWN      ? own + step
                     : operation == BUTTERFLY ? own ^ step
                                              : first + step % width;
  if (source >= first + width || (operation == UP && source < first)) return value;
  return all.present >> source & 1 ? all.values[source] : ~0ull;
}

Tally barrier(int line, bool vote) {
  current->site = line, current->value = vote;
  wait(AT_BARRIER);
  return tally;
}

static void thread_main() {
  Fiber::entered_from(scheduler);
  for (;;) {
    kernel->call(arguments);
    wait(EXITED);
  }
}

static void resume(Thread& thread) {
  const unsigned n = thread.number;
  threadIdx = {n % blockDim.x, n / blockDim.x % blockDim.y, n / blockDim.x / blockDim.y};
  current = &thread;
  if (!thread.fiber.stack) thread.fiber.create(thread_main);
  scheduler.switch_to(thread.fiber);
}

template <class T>
static void arrange(T* items, size_t count) {
  for (size_t k = 0; k < count; ++k) items[k] = order == REVERSED ? count - 1 - k : k;
  for (size_t k = count; order >= 0 && k > 1; --k) {
    random_state = random_state * 6364136223846793005ull + 1442695040888963407ull;
    const size_t other = (random_state >> 32) % k;
    const T item = items[other];
    items[other] = items[k - 1], items[k - 1] = item;
  }
}

// Completes the warp-level calls that every live lane of their mask has reached.
static bool complete_calls(Thread* lanes, unsigned count) {
  bool any = false;
  for (const Thread* first = lanes; first < lanes + count; ++first) {
    if (first->state != IN_WARP_CALL) continue;
    Exchange all = {};
    bool complete = true;
    for (unsigned l = 0; l < count && complete; ++l) {
      const Thread& other = lanes[l];
      if (!(first->mask >> l & 1) || other.state == EXITED) continue;
      complete =
          other.state == IN_WARP_CALL && other.mask == first->mask && other.site == first->site;
      all.present |= 1u << l, all.values[l] = other.value;
    }
    for (unsigned l = 0; l < count && complete; ++l)
      if (all.present >> l & 1) lanes[l].received = all, lanes[l].state = READY, any = true;
  }
  return any;
}

static void run_warp(Thread* lanes, unsigned count) {
  unsigned sequence[32];
  do {
    arrange(sequence, count);
    for (unsigned k = 0; k < count; ++k)
      if (lanes[sequence[k]].state == READY) resume(lanes[sequence[k]]);
  } while (complete_calls(lanes, count));
  for (current = lanes; current < lanes + count; ++current)
    if (current->state == IN_WARP_CALL)
      fail("deadlock: not all of mask 0x%08x make the same warp-level call", current->mask);
}

// False when every thread has exited.
static bool release_barrier(unsigned count) {
  const Thread* waiting = threads;
  while (waiting < threads + count && waiting->state == EXITED) ++waiting;
  if (waiting == threads + count) return false;
  tally = {int(count), 0};
  for (current = threads; current < threads + count; ++current) {
    if (current->state == EXITED)
      fail("divergent barrier: exited while others wait at line %d", waiting->site);
    if (current->site != waiting->site)
      fail("divergent barrier: at line %d, others at line %d", current->site, waiting->site);
    tally.votes += current->value;
    current->state = READY;
  }
  return true;
}

// The program's thread-local storage holds the __shared__ variables and nothing else.
static void poison_shared(size_t dynamic_bytes) {
  static struct {
    char* start;
    size_t size;
  } storage;
  if (!storage.start)
    dl_iterate_phdr(
        [](dl_phdr_info* program, size_t, void*) {
          for (int k = 0; k < program->dlpi_phnum; ++k)
            if (program->dlpi_phdr[k].p_type == PT_TLS)
              storage = {(char*)program->dlpi_tls_data, program->dlpi_phdr[k].p_memsz};
          return 1;
        },
        nullptr);
  char *unused = simt_dynamic_shared + dynamic_bytes,
       *rest = simt_dynamic_shared + DYNAMIC_SHARED_CAPACITY;
  __asan_unpoison_memory_region(simt_dynamic_shared, dynamic_bytes);
  __asan_poison_memory_region(unused, rest - unused);
  memset(storage.start, 0xff, unused - storage.start);
  memset(rest, 0xff, storage.start + storage.size - rest);
}

// Runs the grid that gridDim and blockDim describe.
static void launch(const Kernel& what, char* const* with, size_t dynamic_bytes, long in_order) {
  kernel = &what, arguments = with, order = in_order, random_state = in_order;
  const size_t blocks = size_t(gridDim.x) * gridDim.y * gridDim.z;
  const unsigned count = blockDim.x * blockDim.y * blockDim.z, warps = (count + 31) / 32;
  size_t* sequence = new size_t[blocks];
  arrange(sequence, blocks);
  for (const size_t* b = sequence; b < sequence + blocks; ++b) {
    blockIdx = {unsigned(*b % gridDim.x), unsigned(*b / gridDim.x % gridDim.y),
                unsigned(*b / gridDim.x / gridDim.y)};
    poison_shared(dynamic_bytes);
    for (unsigned k = 0; k < count; ++k) threads[k].number = k, threads[k].state = READY;
    do {
      unsigned turns[32];
      arrange(turns, warps);
      for (unsigned k = 0; k < warps; ++k)
        run_warp(threads + 32 * turns[k], min(32u, count - 32 * turns[k]));
    } while (release_barrier(count));
  }
  delete[] sequence;
}

}  // namespace simt
