// The innermost part of every dense product: a tile of sums that stays in the registers.
#pragma once

#include "simd.h"

namespace deepadmm {

template <class V, class T>
V product(V weights, T value) {
  return weights * value;
}

// An integer holds two 16-bit taps. Multiplying two integers sums the taps' products.
inline Vector<std::int32_t> product(Vector<std::int32_t> weights, std::int32_t pair) {
  const Vector<std::int32_t> pairs = Vector<std::int32_t>{} + pair;
#if defined(__AVX512F__)
  return Vector<std::int32_t>(_mm512_madd_epi16(__m512i(weights), __m512i(pairs)));
#elif defined(__AVX2__)
  return Vector<std::int32_t>(_mm256_madd_epi16(__m256i(weights), __m256i(pairs)));
#elif defined(__SSE2__)
  return Vector<std::int32_t>(_mm_madd_epi16(__m128i(weights), __m128i(pairs)));
#else
  const auto low = [](auto both) { return ((both & 0xFFFF) ^ 0x8000) - 0x8000; };
  return low(weights) * low(pairs) + (weights >> 16) * (pairs >> 16);
#endif
}

template <class V, class T>
V multiply_add(V sums, V weights, T value) {
  return sums + product(weights, value);
}

#ifdef __AVX2__
// Each half of an unsigned integer holds two 8-bit taps, or one 16-bit sum. The weights are signed.
inline Vector<std::uint32_t> multiply_add(Vector<std::uint32_t> sums, Vector<std::uint32_t> weights,
                                          std::uint32_t bytes) {
  const Vector<std::uint32_t> taps = Vector<std::uint32_t>{} + bytes;
#ifdef __AVX512F__
  const auto halves = Vector<std::uint16_t>(_mm512_maddubs_epi16(__m512i(taps), __m512i(weights)));
#else
  const auto halves = Vector<std::uint16_t>(_mm256_maddubs_epi16(__m256i(taps), __m256i(weights)));
#endif
  return Vector<std::uint32_t>(Vector<std::uint16_t>(sums) + halves);
}
#endif

// The registers hold six rows of this many vectors.
constexpr Index kWidestTile = kVectorBytes == 64 ? 4 : 2;

template <class T, Index Rows, Index Vectors>
class RegisterTile {
 public:
  [[gnu::always_inline]] RegisterTile() {
    each([](Vector<T>& total, Index /*row*/, Index /*column*/) { total = Vector<T>{}; });
  }

  // Adds the outer product of a column, whose entries are `pitch` apart, and a row.
  [[gnu::always_inline]] void add_product(const T* left, Index pitch, const T* right) {
    each([=](Vector<T>& total, Index row, Index column) {
      total = multiply_add(total, load(right + column), left[row * pitch]);
    });
  }

  [[gnu::always_inline]] void add(const T* from, Index pitch) {
    each([=](Vector<T>& total, Index row, Index column) {
      total += load(from + row * pitch + column);
    });
  }

  [[gnu::always_inline]] void write(T* to, Index pitch) {
    each([=](Vector<T>& total, Index row, Index column) {
      store(to + row * pitch + column, total);
    });
  }

 private:
  template <class Visit>
  [[gnu::always_inline]] void each(Visit visit) {
#pragma GCC unroll 24
    for (Index i = 0; i < Rows * Vectors; ++i)
      visit(sums_[i], i / Vectors, i % Vectors * kLanes<T>);
  }

  Vector<T> sums_[Rows * Vectors];
};

}  // namespace deepadmm
