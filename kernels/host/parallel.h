// These parallel loops can be stopped by Ctrl-C, report progress and pass exceptions to the caller.
#pragma once
#include <nanobind/nanobind.h>

#include <atomic>
#include <chrono>
#include <exception>
#include <mutex>
#include <thread>

#include "portable.h"

namespace gpuci {

// Returns OMP_NUM_THREADS, or 1 without OpenMP and in a process forked after threads have run.
int thread_count();

// A Job covers one call from Python into compiled code. It releases the GIL while it exists.
class Job {
 public:
  // `progress`, if given, is a Python function that takes the fraction done.
  explicit Job(nanobind::handle progress = {}) : progress_(progress) {}

  // Call this at least every few tenths of a second, from any thread. It throws if Python has a
  // signal to raise or if another thread has failed.
  void check();

  // Runs tasks 0 to count - 1, each once, on whichever thread is free. Every thread calls
  // make_worker() and then worker(task), so a worker can own scratch memory.
  template <class MakeWorker>
  void run_workers(i64 count, MakeWorker make_worker) {
    std::atomic<i64> next{0};
    on_threads(count, [&] {
      auto worker = make_worker();
      for (i64 task; (task = next.fetch_add(1, std::memory_order_relaxed)) < count;) {
        if (std::this_thread::get_id() == caller_) fraction_ = double(task) / double(count);
        check();
        worker(task);
      }
    });
  }

  template <class Task>
  void run(i64 count, Task task) {
    run_workers(count, [&] { return task; });
  }

  // Runs task(begin, end) over [0, size) in pieces of `step`.
  template <class Task>
  void run_ranges(i64 size, i64 step, Task task) {
    run((size + step - 1) / step,
        [&](i64 i) { task(i * step, size - i * step < step ? size : (i + 1) * step); });
  }

 private:
  template <class Body>
  void on_threads(i64 most, Body body) {
    on_threads(most, [](void* context) { (*static_cast<Body*>(context))(); }, &body);
  }
  void on_threads(i64 most, void (*body)(void*), void* context);

  using Clock = std::chrono::steady_clock;
  nanobind::handle progress_;
  nanobind::gil_scoped_release unlocked_;
  std::thread::id caller_ = std::this_thread::get_id();
  Clock::time_point last_poll_ = Clock::now();
  double fraction_ = 0;
  std::atomic<bool> failed_{false};
};

}  // namespace gpuci
