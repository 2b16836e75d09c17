// The dense product of every atom with a run of signals, whose taps may lie anywhere.
#pragma once

#include <numeric>

#include "register_tile.h"
#include "tiling.h"

namespace deepadmm {

inline std::vector<std::int32_t> consecutive(Index count) {
  std::vector<std::int32_t> offsets(count);
  std::iota(offsets.begin(), offsets.end(), 0);
  return offsets;
}

template <class T>
class Panel {
 public:
  // Tap j of a signal lies offsets[j] from its start. `atoms` is (count, taps), unless its rows
  // are `pitch` apart.
  Panel(const T* atoms, Index count, std::vector<std::int32_t> offsets, Index pitch = 0)
      : padded_(round_up(count, kLanes<T>)),
        offsets_(std::move(offsets)),
        values_(padded_ * offsets_.size()) {
    const Index taps = length(offsets_);
    for (Index atom = 0; atom < count; ++atom) {
      const Index first = atom - atom % kWidth;
      T* const column = values_.data() + first * taps + atom % kWidth;
      const Index width = std::min(kWidth, padded_ - first);
      for (Index tap = 0; tap < taps; ++tap)
        column[tap * width] = atoms[atom * std::max(pitch, taps) + tap];
    }
  }

  // The number of atoms, padded with zero atoms to whole vectors.
  [[nodiscard]] Index padded() const { return padded_; }

  // `products` is (kRun, padded), for the signals that start `step` apart.
  void multiply(const T* signals, Index step, T* products) const {
    for (Index first = 0; first < padded_; first += kWidth) {
      multiply_block<kWidestTile>(first, signals, step, products);
    }
  }

 private:
  static constexpr Index kWidth = kWidestTile * kLanes<T>;

  template <Index Vectors>
  [[gnu::noinline]] void multiply_block(Index first, const T* signals, Index step,
                                        T* products) const {
    if constexpr (Vectors > 1) {
      if (first + Vectors * kLanes<T> > padded_) {
        return multiply_block<Vectors - 1>(first, signals, step, products);
      }
    }
    RegisterTile<T, kRun, Vectors> sums;
    const T* weights = values_.data() + first * length(offsets_);
    for (const std::int32_t offset : offsets_) {
      sums.add_product(signals + offset, step, weights);
      weights += Vectors * kLanes<T>;
    }
    sums.write(products + first, padded_);
  }

  Index padded_;
  std::vector<std::int32_t> offsets_;
  Buffer<T> values_;
};

}  // namespace deepadmm
