#include "parallel.h"

#include <algorithm>
#include <condition_variable>
#include <mutex>

#ifdef _OPENMP
#include <omp.h>
#include <pthread.h>
#endif

namespace gpuci {
namespace {

constexpr auto poll_interval = std::chrono::milliseconds(50);

struct Abandoned {};  // This is thrown to stop the other threads when one has failed.

// This counts the threads that are still at work.
class Countdown {
 public:
  void enter() { ++count_; }

  void leave() {
    const std::lock_guard<std::mutex> lock(mutex_);
    if (--count_ == 0) finished_.notify_one();
  }

  // Returns whether all threads finish within the poll interval. It spins only briefly, since on a
  // busy machine the others may need this core.
  bool wait() {
    const auto until = std::chrono::steady_clock::now() + std::chrono::microseconds(100);
    while (std::chrono::steady_clock::now() < until)
      if (count_ == 0) return true;
    std::unique_lock<std::mutex> lock(mutex_);
    return finished_.wait_for(lock, poll_interval, [&] { return count_ == 0; });
  }

 private:
  std::atomic<int> count_{0};
  std::mutex mutex_;
  std::condition_variable finished_;
};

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
  Countdown running;
#pragma omp parallel num_threads(threads)
  {
    const auto guarded = [&](auto work) {
      try {
        work();
      } catch (...) {
        if (!failed_.exchange(true)) error = std::current_exception();
      }
    };
    running.enter();
    guarded([&] { body(context); });
    running.leave();
    // Only the calling thread can see signals, so it keeps polling while the others finish.
    if (std::this_thread::get_id() == caller_)
      guarded([&] {
        while (!running.wait()) check();
      });
  }
  if (error) std::rethrow_exception(error);
}

}  // namespace gpuci
