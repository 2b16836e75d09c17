// The refit of layers/refit.py for one sample: least squares on a few rows of a matrix.
#pragma once

#include <cmath>

#include "simd.h"

namespace deepadmm {

// One atom of a support. `value` is its score before the refit, and its code afterwards.
struct AtomCode {
  std::int32_t atom;
  float value;
};

struct RefitRule {
  const float* thresholds;  // (atoms,)
  float damping;
  Index nonzeros, passes, one_sided;
};

inline float dot(const float* first, const float* second, Index wide) {
  Vector<float> even = {}, odd = {};
  for (Index at = 0; at < wide; at += 2 * kLanes<float>) {
    even += load(first + at) * load(second + at);
    odd += load(first + at + kLanes<float>) * load(second + at + kLanes<float>);
  }
  return sum<float>(even + odd);
}

class SupportFit {
 public:
  // `atoms` has rows of `wide` entries, which is an even number of vectors. `table` is null, or
  // holds the products of all pairs of the `count` atoms.
  SupportFit(const float* atoms, const float* table, Index count, Index wide, Index places,
             const RefitRule& rule)
      : atoms_(atoms),
        table_(table),
        count_(count),
        wide_(wide),
        pitch_(round_up(places + 1, std::max(kLanes<float>, kTile))),
        rule_(rule),
        rows_(pitch_),
        active_(places),
        gram_(pitch_ * pitch_),
        factor_(pitch_ * pitch_),
        inverses_(pitch_),
        codes_(pitch_) {}

  // Fits `signal`, whose thresholds are multiplied by `scale`. It removes the dropped atoms from
  // `support`, and writes the residual.
  void run(const float* signal, float scale, std::vector<AtomCode>& support, float* residual) {
    const Index count = length(support);
    write_gram(signal, support);
    for (Index i = 0; i < count; ++i) active_[i] = i;
    Index kept = count;
    for (Index pass = 0, before = -1; pass < rule_.passes && kept != before; ++pass) {
      before = kept;
      solve(kept, count, support);
      kept = 0;
      for (Index i = 0; i < before; ++i) {
        const AtomCode& code = support[active_[i]];
        if (size_of(code) > scale * rule_.thresholds[code.atom]) active_[kept++] = active_[i];
      }
      if (kept > rule_.nonzeros) kept = keep_largest(kept, support);
    }
    for (Index i = 0; i < kept; ++i) support[i] = support[active_[i]];
    support.resize(kept);
    write_residual(signal, support, residual);
  }

 private:
  static constexpr Index kStep = kLanes<float>;
  static constexpr Index kTile = 4, kTileRows = kVectorBytes == 64 ? 4 : 2;

  [[nodiscard]] float size_of(const AtomCode& code) const {
    return rule_.one_sided != 0 ? code.value : std::abs(code.value);
  }

  // The active places stay in their order, since only the upper triangle is known.
  Index keep_largest(Index count, const std::vector<AtomCode>& support) {
    for (Index i = 0; i < count; ++i) codes_[i] = size_of(support[active_[i]]);
    Index kept = 0;
    for (Index i = 0; i < count; ++i) {
      int rank = 0;
      for (Index j = 0; j < i; ++j) rank += static_cast<int>(codes_[j] >= codes_[i]);
      for (Index j = i + 1; j < count; ++j) rank += static_cast<int>(codes_[j] > codes_[i]);
      if (rank < rule_.nonzeros) active_[kept++] = active_[i];
    }
    return kept;
  }

  // The upper triangle of the Gram matrix. The signal comes last, as one more atom.
  [[gnu::noinline]] void write_gram(const float* signal, const std::vector<AtomCode>& support) {
    const Index count = length(support);
    std::fill(rows_.begin(), rows_.end(), signal);
    for (Index i = 0; i < count; ++i) rows_[i] = atoms_ + support[i].atom * wide_;
    for (Index row = 0; row < count; row += kTileRows) {
      if (table_ != nullptr) {
        look_up(row, support);
        continue;
      }
      Index column = row - row % kTile;
      for (; column < count; column += kTile) write_tile<kTile>(row, column);
      if (column == count) write_tile<1>(row, column);
    }
  }

  // The entries are scattered, so they are fetched while the products with the signal are summed.
  void look_up(Index first, const std::vector<AtomCode>& support) {
    const Index count = length(support), last = std::min(first + kTileRows, count);
    const auto each_entry = [&](auto visit) {
      for (Index i = first; i < last; ++i) {
        const float* const row = table_ + support[i].atom * count_;
        for (Index j = i; j < count; ++j) visit(gram_[i * pitch_ + j], row + support[j].atom);
      }
    };
    each_entry([](float& /*entry*/, const float* source) { __builtin_prefetch(source); });
    write_tile<1>(first, count);
    each_entry([](float& entry, const float* source) { entry = *source; });
  }

  template <Index Columns>
  [[gnu::noinline]] void write_tile(Index row, Index column) {
    const float* const* const left = &rows_[row];
    const float* const* const right = &rows_[column];
    Vector<float> sums[kTileRows * Columns] = {};
    for (Index at = 0; at < wide_; at += kStep) {
#pragma GCC unroll 16
      for (Index i = 0; i < kTileRows * Columns; ++i)
        sums[i] += load(left[i / Columns] + at) * load(right[i % Columns] + at);
    }
#pragma GCC unroll 16
    for (Index i = 0; i < kTileRows * Columns; ++i)
      gram_[(row + i / Columns) * pitch_ + column + i % Columns] = sum<float>(sums[i]);
  }

  // Solves the damped system of the first `size` active places, by LDLᵀ. A second solve, which is
  // damped toward the first one's result, removes the damping's bias.
  [[gnu::noinline]] void solve(Index size, Index signal, std::vector<AtomCode>& support) {
    const Index pitch = pitch_, end = round_up(size, kStep);
    float* const factor = factor_.data();
    for (Index i = 0; i < size; ++i) {
      const float* const from = &gram_[active_[i] * pitch];
      float* const row = factor + i * pitch;
      std::fill_n(row, end, 0.0F);
      for (Index j = i; j < size; ++j) row[j] = from[active_[j]];
      row[i] += rule_.damping;
      support[active_[i]].value = 0;
    }
    Vector<float> lanes;
    for (Index lane = 0; lane < kStep; ++lane) lanes[lane] = static_cast<float>(lane);
    // Afterwards a row holds its part of Lᵀ to the right of the diagonal, and is otherwise zero.
    for (Index i = 0; i < size; ++i) {
      float* const row = factor + i * pitch;
      const float inverse = inverses_[i] = 1 / std::max(row[i], rule_.damping / 2);
      for (Index j = i + 1; j < size; ++j)
        subtract(row, row[j] * inverse, j - j % kStep, end, factor + j * pitch);
      for (Index at = i - i % kStep; at < end; at += kStep)
        store(row + at,
              lanes > static_cast<float>(i - at) ? inverse * load(row + at) : Vector<float>{});
    }
    std::fill(codes_.begin(), codes_.end(), 0.0F);
    for (int round = 0; round < 2; ++round) {
      for (Index i = 0; i < size; ++i)
        codes_[i] = gram_[active_[i] * pitch + signal] + rule_.damping * support[active_[i]].value;
      substitute(size);
      for (Index i = 0; i < size; ++i) support[active_[i]].value = codes_[i];
    }
  }

  void substitute(Index size) {
    float* const codes = codes_.data();
    const Index end = round_up(size, kStep);
    for (Index i = 0; i < size; ++i)
      subtract(&factor_[i * pitch_], codes[i], i - i % kStep, end, codes);
    for (Index i = size - 1; i >= 0; --i) {
      const float* const row = &factor_[i * pitch_];
      Vector<float> sums = {};
      for (Index at = i - i % kStep; at < end; at += kStep)
        sums += load(row + at) * load(codes + at);
      codes[i] = codes[i] * inverses_[i] - sum<float>(sums);
    }
  }

  static void subtract(const float* row, float weight, Index first, Index end, float* total) {
    for (Index at = first; at < end; at += kStep)
      store(total + at, load(total + at) - weight * load(row + at));
  }

  [[gnu::noinline]] void write_residual(const float* signal, const std::vector<AtomCode>& support,
                                        float* residual) const {
    std::copy_n(signal, wide_, residual);
    for (const AtomCode& place : support)
      subtract(atoms_ + place.atom * wide_, place.value, 0, wide_, residual);
  }

  const float* atoms_;
  const float* table_;
  Index count_, wide_, pitch_;
  RefitRule rule_;
  std::vector<const float*> rows_;
  std::vector<Index> active_;
  Buffer<float> gram_, factor_, inverses_, codes_;
};

}  // namespace deepadmm
