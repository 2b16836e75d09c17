// DDᵀ as a 2-D convolution with the filters' autocorrelations, and the gradient of those.
//
// Signals have their channels last. Autocorrelations are (input channels, output channels, *lags).
#pragma once

#include "product.h"
#include "tiling.h"

namespace deepadmm {

// Some lines of one sample.
struct Lines {
  Index top, count;
};

template <class T>
class Gram {
 public:
  // The geometry is that of the filters.
  Gram(const Geometry& geometry, const T* lags)
      : height_(geometry.code[1]),
        width_(geometry.code[2]),
        channels_(geometry.channels),
        high_(2 * geometry.kernel[1] - 1),
        wide_(2 * geometry.kernel[2] - 1),
        together_(std::max<Index>(kLanes<T> / channels_, 1)),
        depth_((wide_ + together_ - 1) * channels_),
        pitch_((round_up(width_, together_) + wide_ - 1) * channels_),
        toeplitz_(high_ * depth_, together_ * channels_) {
    each_lag([&](Index index, Index line, Index entry, Index output) {
      for (Index shift = 0; shift < together_ * channels_; shift += channels_)
        toeplitz_.row(line * depth_ + entry + shift)[output + shift] = lags[index];
    });
  }

  // Adds these lines of DDᵀ signal to `results`, which starts at the first of them.
  void add(const T* signal, Lines lines, T* results) const {
    const Buffer<T> padded = wrapped(signal, lines);
    const Index run = together_ * channels_, runs = divide_up(width_, together_);
    Matrix<T> sums(runs, run);
    for (Index line = 0; line < lines.count; ++line) {
      for (Index lag = 0; lag < high_; ++lag) {
        Product<T>{{sums.row(0), sums.columns()},
                   lag > 0 ? sums.view() : Strided<const T>{},
                   {&padded[(line + lag) * pitch_], run},
                   {toeplitz_.row(lag * depth_), sums.columns()},
                   depth_}
            .run(runs, sums.columns());
      }
      for (Index i = 0, left = width_ * channels_; i < runs; ++i, left -= run) {
        const Index count = std::min(run, left);
        for (Index j = 0; j < count; ++j) results[j] += sums.row(i)[j];
        results += count;
      }
    }
  }

  [[nodiscard]] Matrix<T> zero_sums() const { return {high_ * channels_, wide_ * channels_}; }

  // Adds the gradient of ⟨others, these lines of DDᵀ signal⟩ to `sums`.
  void correlate(const T* signal, Lines lines, const T* others, Matrix<T>& sums) const {
    const Buffer<T> padded = wrapped(signal, lines);
    for (Index line = 0; line < lines.count; ++line) {
      for (Index lag = 0, pitch = sums.columns(); lag < high_; ++lag) {
        T* const own = sums.row(lag * channels_);
        Product<T>{{own, pitch},
                   {own, pitch},
                   {others + line * width_ * channels_, 1, channels_},
                   {&padded[(line + lag) * pitch_], channels_},
                   width_}
            .run(channels_, pitch);
      }
    }
  }

  // Converts those sums to the layout of the autocorrelations.
  void write_gradient(const Matrix<T>& sums, T* lags) const {
    each_lag([&](Index index, Index line, Index entry, Index output) {
      lags[index] = sums.row(line * channels_ + output)[entry];
    });
  }

 private:
  // Calls visit(index in the lags, line of a window, entry of that line, output channel).
  template <class Visit>
  void each_lag(Visit visit) const {
    for (Index input = 0, index = 0; input < channels_; ++input) {
      for (Index output = 0; output < channels_; ++output) {
        for (Index line = high_ - 1; line >= 0; --line) {
          for (Index column = wide_ - 1; column >= 0; --column)
            visit(index++, line, column * channels_ + input, output);
        }
      }
    }
  }

  // Returns the lines with the circular margins that their windows reach, and a spare vector.
  [[nodiscard]] Buffer<T> wrapped(const T* signal, Lines lines) const {
    Buffer<T> padded((lines.count + high_ - 1) * pitch_ + kLanes<T>);
    const Index size = width_ * channels_;
    const Index top = lines.top + round_up(high_ / 2, height_) - high_ / 2;
    const Index left = (round_up(wide_ / 2, width_) - wide_ / 2) * channels_;
    for (Index line = 0; line < lines.count + high_ - 1; ++line) {
      const T* const from = signal + (top + line) % height_ * size;
      for (Index done = 0, at = left; done < pitch_; done += size - at, at = 0)
        std::copy_n(from + at, std::min(size - at, pitch_ - done), &padded[line * pitch_ + done]);
    }
    return padded;
  }

  Index height_, width_, channels_, high_, wide_;
  Index together_;  // the neighbouring positions whose channels share a vector
  Index depth_, pitch_;
  Matrix<T> toeplitz_;  // for each line of a window, (its entries, those positions' channels)
};

}  // namespace deepadmm
