// This is the beta half of heat-bath screening (../select.h). It computes all terms that reach one
// alpha string, and combines them by beta string in a hash table small enough to stay in cache.
#pragma once
#include "select_routes.h"

#ifdef __AVX512F__
#include <immintrin.h>
#endif

namespace gpuci {

// A run is the leading part of one list of SortedExcitations: the entries above a cutoff.
template <class T>
struct MoveRun {
  const u32* orbitals;
  const T* values;
  int count;
};

// The writer stores every term, but advances only past those that are kept. This avoids an
// unpredictable branch on the occupations.
template <class T, int W>
struct TermWriter {
  Bits<W>* keys;
  T* values;
  i64 count;

  GPUCI_INLINE void add(Bits<W> key, T value, int kept) {
    keys[count] = key, values[count] = value;
    count += kept;
  }
};

// Writes a term for each single excitation in `run` that the occupations of `string` allow.
template <class T, int W>
GPUCI_INLINE void add_moves(MoveRun<T> run, Bits<W> string, int either_way, T factor,
                            TermWriter<T, W>& out) {
  const Bits<W> odd = string.odd_below();
  for (int i = 0; i < run.count; ++i) {
    const u32 pair = run.orbitals[i];
    out.add(string.toggled(first_orbital(pair), second_orbital(pair)),
            with_parity(run.values[i] * factor, move_parity(string, odd, pair)),
            allows_move(string, pair, either_way));
  }
}

// Writes the same-spin double excitations. `rest` is the string with both holes made, and each pair
// of orbitals in `run` that is empty takes the two electrons.
template <class T, int W>
GPUCI_INLINE void add_pairs(MoveRun<T> run, Bits<W> rest, Bits<W> odd, T factor,
                            TermWriter<T, W>& out) {
  for (int i = 0; i < run.count; ++i) {
    const u32 pair = run.orbitals[i];
    out.add(rest.toggled(first_orbital(pair), second_orbital(pair)),
            with_parity(run.values[i] * factor, pair_parity(odd, pair)), both_empty(rest, pair));
  }
}

#ifdef __AVX512F__
// The AVX-512 versions of add_moves and add_pairs take eight entries at a time. decide(first,
// second, kept, negative) gets each orbital as a one-bit mask, and sets which terms are kept or
// change sign.
template <class Decide>
GPUCI_INLINE void add_toggles(MoveRun<double> run, u64 string, double factor,
                              TermWriter<double, 1>& out, Decide decide) {
  const __m512i one = _mm512_set1_epi64(1);
  for (int i = 0; i < run.count; i += 8) {
    __mmask8 kept = _bzhi_u32(0xFF, std::min(run.count - i, 8)), negative;
    const __m512i pairs = _mm512_cvtepu32_epi64(_mm256_maskz_loadu_epi32(kept, run.orbitals + i));
    __m512d values = _mm512_maskz_loadu_pd(kept, run.values + i) * factor;
    const __m512i first = _mm512_rolv_epi64(one, pairs);
    const __m512i second = _mm512_rolv_epi64(one, _mm512_srli_epi64(pairs, 16));
    decide(first, second, kept, negative);
    values = _mm512_mask_xor_pd(values, negative, values, _mm512_set1_pd(-0.0));
    const __m512i keys = first ^ second ^ (i64)string;
    _mm512_storeu_si512(out.keys + out.count, _mm512_maskz_compress_epi64(kept, keys));
    _mm512_storeu_pd(out.values + out.count, _mm512_maskz_compress_pd(kept, values));
    out.count += popcount(kept);
  }
}

GPUCI_INLINE __mmask8 hits(__m512i bits, Bits<1> string) {
  return _mm512_test_epi64_mask(bits, _mm512_set1_epi64(string.word[0]));
}

GPUCI_INLINE void add_moves(MoveRun<double> run, Bits<1> string, int either_way, double factor,
                            TermWriter<double, 1>& out) {
  const Bits<1> odd = string.odd_below();
  add_toggles(run, string.word[0], factor, out,
              [&](__m512i to, __m512i from, __mmask8& kept, __mmask8& negative) {
                const __mmask8 filled = hits(from, string);
                kept &= (hits(to, string) ^ filled) & (filled | -either_way);
                negative =
                    hits(to, odd) ^ hits(from, odd) ^ hits(_mm512_min_epu64(to, from), string);
              });
}

GPUCI_INLINE void add_pairs(MoveRun<double> run, Bits<1> rest, Bits<1> odd, double factor,
                            TermWriter<double, 1>& out) {
  add_toggles(run, rest.word[0], factor, out,
              [&](__m512i first, __m512i second, __mmask8& kept, __mmask8& negative) {
                kept &= ~hits(first | second, rest);
                negative = hits(first, odd) ^ hits(second, odd);
              });
}
#endif

// A share is the set of beta strings whose hash is `index` modulo `count`, a power of two.
struct Share {
  u64 index = 0, count = 1;
};

template <class T, int W>
class TermCollector {
 public:
  StringMap<W, T> combined;

  TermCollector(Job& job, const Tables<T>& tables, const SortedExcitations<T>& moves,
                const SourceGroups<T, W>& sources, Combine combine, int beta_electrons, i64 limit)
      : combined(beta_electrons),
        job_(job),
        tables_(tables),
        moves_(moves),
        sources_(sources),
        combine_(combine),
        limit_(limit) {
    // One list may be added to an almost full batch, and the longest has all ordered orbital pairs.
    keys_.resize(batch + tables.norb * tables.norb + 8), values_.resize(keys_.size());
  }

  // Fills `combined` with the terms that reach `alpha`, or returns false if it exceeds the limit.
  bool collect(Bits<W> alpha, Span<Route> routes, Share share) {
    combined.clear();
    share_ = share, overflowed_ = false;
    TermWriter<T, W> out{keys_.data(), values_.data(), 0};
    for (const Route& route : routes) {
      const Members members = sources_.members[route.group];
      const Bits<W> from = sources_.alpha[route.group];
      if (route.pairs[1])
        after_double(alpha, from, members, out);
      else if (route.pairs[0])
        after_single(alpha, from, members, out);
      else
        beta_alone(alpha, members, out);
      if (overflowed_) return false;
    }
    flush(out.count);
    return !overflowed_;
  }

 private:
  using Members = Span<Source<T, W>>;
  using Writer = TermWriter<T, W>;
  static constexpr i64 batch = 256;

  GPUCI_INLINE void after_double(Bits<W> alpha, Bits<W> from, Members members, Writer& out) {
    const T element = same_spin_element(tables_, 0, alpha.view(), from.view());
    for (const auto& source : members) {
      if (!exceeds(element, source.cutoff)) break;
      out.add(source.beta, element * source.amplitude, 1);
      flush_if_full(out);
    }
  }

  GPUCI_INLINE void after_single(Bits<W> alpha, Bits<W> from, Members members, Writer& out) {
    const Single move = single_between(alpha.view(), from.view());
    const double bound = moves_.alpha_bounds[move.p * tables_.norb + move.q];
    for (const auto& source : members) {
      if (!(bound > source.cutoff)) break;
      const T element = single_element(tables_, 0, alpha.view(), from.view(), source.beta.view());
      out.add(source.beta, element * source.amplitude, exceeds(element, source.cutoff));
      flush_if_full(out);
    }
    MoveRun<T> run = run_above(tables_.pair(move.p, move.q), members[0].cutoff);
    const int either_way = moves_.either_way;
    for (const auto& source : members) {
      while (run.count && !exceeds(run.values[run.count - 1], source.cutoff)) --run.count;
      if (!run.count) break;
      add_moves(run, source.beta, either_way, with_parity(source.amplitude, move.parity), out);
      flush_if_full(out);
    }
  }

  GPUCI_INLINE void beta_alone(Bits<W> alpha, Members members, Writer& out) {
    for (const auto& source : members) {
      const Bits<W> beta = source.beta;
      for_each_occupied(beta.view(), [&](int q) {
        const MoveRun<T> run = run_above(moves_.single_list(1, q), source.cutoff);
        for (int i = 0; i < run.count; ++i) {
          const int p = first_orbital(run.orbitals[i]);
          if (beta.has(p)) continue;
          const Bits<W> moved = beta.toggled(p, q);
          const T element = single_element(tables_, 1, moved.view(), beta.view(), alpha.view());
          out.add(moved, element * source.amplitude, exceeds(element, source.cutoff));
        }
        flush_if_full(out);
      });
      for_each_hole_pair(beta, [&](int low, int high) {
        const int list = moves_.double_list(1, low, high);
        if (!moves_.reaches(list, source.cutoff)) return;
        const Bits<W> rest = beta.toggled(low, high), odd = rest.odd_below();
        const T factor = with_parity(source.amplitude, pair_parity(odd, orbital_pair(low, high)));
        add_pairs(run_above(list, source.cutoff), rest, odd, factor, out);
        flush_if_full(out);
      });
    }
  }

  GPUCI_INLINE MoveRun<T> run_above(int list, double cutoff) const {
    const i64 first = moves_.start[list];
    return {moves_.orbitals + first, moves_.values + first, moves_.count_above(list, cutoff)};
  }

  GPUCI_INLINE void flush_if_full(Writer& out) {
    if (out.count >= batch) flush(out.count), out.count = 0;
  }

  __attribute__((noinline)) void flush(i64 count) {
    if (++flushes_ % 4096 == 0) job_.check();
    if (share_.count > 1) {
      Writer kept{keys_.data(), values_.data(), 0};
      for (i64 i = 0; i < count; ++i)
        kept.add(keys_[i], values_[i],
                 (scrambled(keys_[i].hash()) & (share_.count - 1)) == share_.index);
      count = kept.count;
    }
    if ((overflowed_ |= combined.size() > limit_)) return;
    const T* terms = values_.data();
    if (combine_ == coherent_sum)
      combined.update_each(keys_.data(), count, [=](i64 i, T& sum) { sum += terms[i]; });
    else if (combine_ == sum_of_squares)
      combined.update_each(keys_.data(), count,
                           [=](i64 i, T& sum) { sum = sum + squared(terms[i]); });
    else
      combined.update_each(keys_.data(), count, [=](i64 i, T& largest) {
        largest = T{std::max(real_part(largest), squared(terms[i]))};
      });
  }

  Job& job_;
  const Tables<T> tables_;
  const SortedExcitations<T> moves_;
  const SourceGroups<T, W>& sources_;
  const Combine combine_;
  const i64 limit_;
  std::vector<Bits<W>> keys_;
  std::vector<T> values_;
  Share share_;
  bool overflowed_ = false;
  u64 flushes_ = 0;
};

}  // namespace gpuci
