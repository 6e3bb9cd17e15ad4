// Threads add to the fixed-point density matrices of a gpuci.backends.density.FixedSums through
// these classes.
#pragma once
#include "bindings.h"
#include "neighbours.h"
#include "rdm.h"

namespace gpuci {

struct Term {
  u64* sum;
  u64 value;
};

// The sums do not fit in cache, so each term waits in a queue while its sum is prefetched.
struct Enqueue {
  Term*& next;
  GPUCI_INLINE void operator()(u64* sum, u64 value) const {
    __builtin_prefetch(sum, 1);
    *next++ = {sum, value};
  }
};

struct Weighting {
  double scale;  // This turns a product of CI coefficients into a fixed-point number.
  bool half;     // Take each pair of determinants once, and the diagonal at half its weight.
};

class ThreadSums : public Weighting {
 public:
  ThreadSums(Weighting weighting, DensityArrays arrays, bool shared)
      : Weighting(weighting), arrays_(arrays), shared_(shared) {}

  // Runs body(sums), which may add at most `most` terms.
  template <class Body>
  GPUCI_INLINE void enqueue(i64 most, Body body) {
    Term* first = room_for(queue_, size_ + most);
    Term* next = first + size_;
    body(DensitySums<Enqueue>{arrays_, {next}});
    size_ = next - first;
  }

  void flush() {
    const Span<Term> terms{queue_.data(), queue_.data() + size_};
    size_ = 0;
    if (shared_)
      for (const Term term : terms) __atomic_fetch_add(term.sum, term.value, __ATOMIC_RELAXED);
    else
      for (const Term term : terms) *term.sum += term.value;
  }

 private:
  DensityArrays arrays_;
  bool shared_;
  i64 size_ = 0;
  std::vector<Term> queue_;
};

// `totals` has one copy of the sums for each thread, or fewer copies, which the threads then share.
class FixedSums {
 public:
  FixedSums(nb::handle sums, OutputArray totals)
      : weighting_{nb::cast<double>(sums.attr("scale")), nb::cast<bool>(sums.attr("half"))},
        array_(totals),
        norb_(nb::cast<int>(sums.attr("norb"))),
        particles_(nb::cast<int>(sums.attr("particles"))),
        copies_(array_.shape(0)),
        first_(reinterpret_cast<u64*>(elements<i64>(array_, array_.size()))) {}

  ThreadSums for_thread() {
    u64* own = first_ + taken_++ % copies_ * array_.shape(1);
    return {weighting_, density_arrays(own, norb_, particles_), copies_ < thread_count()};
  }

 private:
  Weighting weighting_;
  OutputArray array_;
  int norb_, particles_;
  i64 copies_;
  u64* first_;
  std::atomic<i64> taken_{0};
};

// A pair of different determinants adds at most this many terms, and a determinant paired with
// itself at most the square of this number.
template <int W>
GPUCI_INLINE i64 most_terms(Determinant<W> det) {
  return 1 + electron_count(det.alpha) + electron_count(det.beta);
}

}  // namespace gpuci
