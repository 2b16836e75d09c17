// The dense product in 16-bit integers. It has four digits, and runs twice as fast on x86.
#pragma once

#include <cmath>

#include "panel.h"

namespace deepadmm {

inline float largest_norm(const float* rows, Index count, Index wide) {
  float energy = 0;
  for (Index row = 0; row < count; ++row) {
    Vector<float> squares = {};
    for (Index at = row * wide; at < (row + 1) * wide; at += kLanes<float>)
      squares += load(rows + at) * load(rows + at);
    energy = std::max(energy, sum<float>(squares));
  }
  return std::sqrt(energy);
}

inline float largest_entry(const float* values, Index count) {
  Vector<float> peaks = {};
  for (Index at = 0; at < count; at += kLanes<float>)
    peaks = larger(larger(load(values + at), -load(values + at)), peaks);
  return largest_lane<float>(peaks);
}

inline Vector<std::int32_t> nearest(Vector<float> values) {
  const Vector<float> half = Vector<float>{} + 0.5F;
  return __builtin_convertvector(values + (values < 0 ? -half : half), Vector<std::int32_t>);
}

class RoughPanel {
 public:
  // If no norm exceeds this, no entry overflows 16 bits and no sum overflows 32.
  static constexpr float kNorm = 32000;

  struct Room {  // one thread's scratch memory
    Buffer<std::int32_t> signals, products;
  };

  // `atoms` is (count, wide), and `wide` is a whole number of vectors.
  RoughPanel(const float* atoms, Index count, Index wide)
      : wide_(wide),
        unit_(largest_norm(atoms, count, wide) / kNorm),
        panel_(rounded(atoms, count * wide, unit_).data(), count, consecutive(wide / 2)) {}

  // The same product as in Panel, for signals that are `wide` apart.
  void multiply(const float* signals, float* products, Room& room) const {
    const Index padded = panel_.padded();
    room.signals.resize(kRun * wide_ / 2);
    room.products.resize(kRun * padded);
    std::array<float, kRun> units;
    for (Index i = 0; i < kRun; ++i) {
      units[i] = largest_norm(signals + i * wide_, 1, wide_) / kNorm;
      round_into(signals + i * wide_, wide_, units[i], &room.signals[i * wide_ / 2]);
    }
    panel_.multiply(room.signals.data(), wide_ / 2, room.products.data());
    const std::int32_t* const sums = room.products.data();
    for (Index i = 0; i < kRun; ++i) {
      const float unit = units[i] * unit_;
      for (Index at = i * padded; at < (i + 1) * padded; at += kLanes<float>) {
        store(products + at, __builtin_convertvector(load(sums + at), Vector<float>) * unit);
      }
    }
  }

 private:
  static void round_into(const float* values, Index count, float unit, std::int32_t* pairs) {
    using Narrow = VectorOf<std::int16_t, kVectorBytes / 2>::Type;
    const float scale = unit > 0 ? 1 / unit : 0;
    for (Index at = 0; at < count; at += kLanes<float>)
      store(pairs + at / 2, __builtin_convertvector(nearest(load(values + at) * scale), Narrow));
  }

  static Buffer<std::int32_t> rounded(const float* values, Index count, float unit) {
    Buffer<std::int32_t> pairs(count / 2);
    round_into(values, count, unit, pairs.data());
    return pairs;
  }

  Index wide_;
  float unit_;
  Panel<std::int32_t> panel_;
};

}  // namespace deepadmm
