#include "parallel.h"

#include <algorithm>

#ifdef _OPENMP
#include <omp.h>
#include <pthread.h>
#endif

namespace gpuci {
namespace {

constexpr auto poll_interval = std::chrono::milliseconds(50);

struct Abandoned {};  // Unwinds the threads that did not fail themselves.

// GNU OpenMP hangs in the child of a process whose thread pool has started.
std::atomic<bool> pool_started{false};
bool pool_lost = false;

}  // namespace

int thread_count() {
#ifdef _OPENMP
  [[maybe_unused]] static const int registered =
      pthread_atfork(nullptr, nullptr, [] { pool_lost = pool_started; });
  if (!pool_lost) return omp_get_max_threads();
#endif
  return 1;
}

void Job::check() {
  if (failed_.load(std::memory_order_relaxed)) throw Abandoned();
  if (std::this_thread::get_id() != caller_ || Clock::now() - last_poll_ < poll_interval) return;
  nanobind::gil_scoped_acquire locked;
  if (PyErr_CheckSignals()) throw nanobind::python_error();
  if (progress_.is_valid()) progress_(fraction_);
  last_poll_ = Clock::now();
}

void Job::on_threads(i64 most, void (*body)(void*), void* context) {
  const int threads = (int)std::min<i64>(thread_count(), most);
  if (threads <= 1) return body(context);
  pool_started = true;
  std::exception_ptr error;
  std::atomic<int> running{0};
#pragma omp parallel num_threads(threads)
  {
    const auto guarded = [&](auto work) {
      try {
        work();
      } catch (...) {
        if (!failed_.exchange(true)) error = std::current_exception();
      }
    };
    ++running;
    guarded([&] { body(context); });
    --running;
    // Only the caller can see signals, so it keeps looking while the others finish.
    if (std::this_thread::get_id() == caller_)
      guarded([&] {
        const auto start = Clock::now();
        while (running.load() > 0) {
          check();
          if (Clock::now() - start < std::chrono::milliseconds(5))
            std::this_thread::yield();
          else
            std::this_thread::sleep_for(std::chrono::microseconds(200));
        }
      });
  }
  if (error) std::rethrow_exception(error);
}

}  // namespace gpuci
