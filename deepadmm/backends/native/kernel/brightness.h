// The brightness hint of the MRI model, with its gradient: a circular, strided convolution of two
// features of the image x, which are asinh(10x)/2 − 1 and tanh(4x).
//
// The filters reach one pixel beyond their stride on each side.
#pragma once

#include <cmath>
#include <memory>

#include "product.h"
#include "team.h"

namespace deepadmm {

struct BrightnessLayout {
  Index batch, height, width;  // of the maps
  Index down, across;          // the stride
  Index channels, threads;
};

// A call's tensors, or their gradients.
struct BrightnessTensors {
  void* image;     // (batch, height · down, width · across)
  void* weight;    // (channels, 2, down + 2, across + 2)
  void* features;  // like the image, with a circular margin of one column and a last axis of 2
  void* maps;      // (batch, height, width, channels)
};

template <class T>
class Brightness {
 public:
  Brightness(const BrightnessLayout& layout, const BrightnessTensors& tensors)
      : team_(layout.threads),
        layout_(layout),
        tensors_(tensors),
        columns_(layout.width * layout.across),
        pitch_(2 * (columns_ + 2)),
        run_(2 * (layout.across + 2)),
        taps_(run_ * (layout.down + 2)),
        bands_(divide_up(layout.height, kBand)),
        weights_(layout.channels, taps_) {
    each_weight([&](Index index, Index channel, Index tap) {
      weights_.row(channel)[tap] = of(tensors.weight)[index];
    });
  }

  void forward() {
    const Index width = layout_.width, channels = layout_.channels;
    const Matrix<T> transposed(taps_, channels, weights_.view().transposed());
    team_.together([&] {
      each_band([&](Index /*band*/, Index origin, Index top, Index end) {
        for (Index row = (origin + top) * layout_.down; row < (origin + end) * layout_.down; ++row)
          find_features(row);
      });
      each_band([&](Index /*band*/, Index origin, Index top, Index end) {
        Matrix<T> patches(width, taps_), maps(width, channels);
        for (Index line = top; line < end; ++line) {
          fetch(origin, line, patches);
          transposed.apply(patches.view(), width, maps.row(0));
          T* const to = of(tensors_.maps) + (origin + line) * width * channels;
          for (Index i = 0; i < width; ++i) std::copy_n(maps.row(i), channels, to + i * channels);
        }
      });
    });
  }

  // In `gradients`, the maps are the input, and the features are not used.
  void backward(const BrightnessTensors& gradients) {
    const Index width = layout_.width, down = layout_.down;
    std::vector<std::unique_ptr<Matrix<T>>> sums(layout_.batch * bands_);
    team_.together([&] {
      each_band([&](Index band, Index origin, Index top, Index end) {
        sums[band] = std::make_unique<Matrix<T>>(layout_.channels, taps_);
        Matrix<T> patches(width, taps_), by_features((end - top) * down, pitch_);
        // The neighbouring bands' nearest lines reach this band's rows too.
        for (Index line = top - 1; line <= end; ++line) {
          const Index first = (origin + (line + layout_.height) % layout_.height) * width;
          const Strided<const T> by_maps = {of(gradients.maps) + first * layout_.channels,
                                            layout_.channels};
          if (top <= line && line < end) {
            fetch(origin, line, patches);
            sums[band]->accumulate(by_maps, patches.view(), width);
          }
          weights_.apply(by_maps, width, patches.row(0));
          for (Index tap = 0; tap < down + 2; ++tap) {
            if (const Index row = (line - top) * down + tap - 1;
                0 <= row && row < (end - top) * down)
              add_runs(patches, tap, by_features.row(row));
          }
        }
        for (Index row = 0; row < (end - top) * down; ++row)
          pull_back((origin + top) * down + row, by_features.row(row), of(gradients.image));
      });
    });
    for (Index band = 1; band < length(sums); ++band) *sums[0] += *sums[band];
    each_weight([&](Index index, Index channel, Index tap) {
      of(gradients.weight)[index] = sums[0]->row(channel)[tap];
    });
  }

 private:
  static constexpr Index kBand = 12;
  using Pair = typename VectorOf<T, 2 * sizeof(T)>::Type;  // a pixel's features

  static T* of(void* values) { return static_cast<T*>(values); }

  // Calls work(band, its sample's first line in the batch, its first line, the line after it).
  template <class Work>
  void each_band(Work work) {
    team_.each(layout_.batch * bands_, [&](Index band, Index /*member*/) {
      const Index top = band % bands_ * kBand;
      work(band, band / bands_ * layout_.height, top, std::min(top + kBand, layout_.height));
    });
  }

  // Calls visit(index in the weight, channel, entry of a patch).
  template <class Visit>
  void each_weight(Visit visit) const {
    for (Index channel = 0, index = 0; channel < layout_.channels; ++channel) {
      for (Index feature = 0; feature < 2; ++feature) {
        for (Index tap = feature; tap < taps_; tap += 2) visit(index++, channel, tap);
      }
    }
  }

  // Only the absolute error matters, so these forms do in place of the slower asinh and tanh.
  void find_features(Index row) const {
    const T* const image = of(tensors_.image) + row * columns_;
    T* const features = of(tensors_.features) + row * pitch_;
    for (Index i = 0; i < columns_; ++i) {
      const T x = image[i], size = 10 * std::abs(x);
      features[2 * i + 2] = std::copysign(std::log(size + std::sqrt(1 + size * size)), x) / 2 - 1;
      features[2 * i + 3] = 1 - 2 / (1 + std::exp(8 * x));
    }
    std::copy_n(features + 2 * columns_, 2, features);
    std::copy_n(features + 2, 2, features + 2 * columns_ + 2);
  }

  void pull_back(Index row, T* by_features, T* by_image) const {
    const T* const image = of(tensors_.image) + row * columns_;
    const T* const features = of(tensors_.features) + row * pitch_;
    for (Index feature = 0; feature < 2; ++feature) {
      by_features[2 * columns_ + feature] += by_features[feature];
      by_features[2 + feature] += by_features[2 * columns_ + 2 + feature];
    }
    for (Index i = 0; i < columns_; ++i) {
      by_image[row * columns_ + i] =
          by_features[2 * i + 2] * 5 / std::sqrt(1 + square(10 * image[i])) +
          by_features[2 * i + 3] * 4 * (1 - square(features[2 * i + 3]));
    }
  }

  // Sets the patches of one line of the maps.
  void fetch(Index origin, Index line, Matrix<T>& patches) const {
    const Index rows = layout_.height * layout_.down;
    for (Index tap = 0; tap < layout_.down + 2; ++tap) {
      const Index row = origin * layout_.down + (line * layout_.down + tap - 1 + rows) % rows;
      const T* const from = of(tensors_.features) + row * pitch_;
      each_pixel([=, to = patches.row(0) + tap * run_](Index entry, Index at) {
        store(to + entry, load_as<Pair>(from + at));
      });
    }
  }

  // Applies the adjoint of one tap of `fetch`.
  void add_runs(const Matrix<T>& patches, Index tap, T* row) const {
    each_pixel([=, from = patches.row(0) + tap * run_](Index entry, Index at) {
      store(row + at, load_as<Pair>(row + at) + load_as<Pair>(from + entry));
    });
  }

  // Calls visit(offset in a line's patches, offset in a row of features) for one tap's pixels.
  template <class Visit>
  void each_pixel(Visit visit) const {
    const Index width = layout_.width, patch = weights_.columns(), step = 2 * layout_.across;
    for (Index at = 0, run = run_; at < run; at += 2) {
      for (Index i = 0; i < width; ++i) visit(i * patch + at, i * step + at);
    }
  }

  Team team_;
  const BrightnessLayout& layout_;
  const BrightnessTensors& tensors_;
  Index columns_, pitch_;  // the pixels and the features in a row
  Index run_, taps_;       // the features in one row of a patch, and in all of it
  Index bands_;            // in each sample
  Matrix<T> weights_;      // (channels, taps)
};

}  // namespace deepadmm
