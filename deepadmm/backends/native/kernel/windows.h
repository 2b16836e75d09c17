// Where a filter's taps lie in a whole circular signal, whose channels fill whole vectors.
#pragma once

#include "tiling.h"

namespace deepadmm {

// Each tap of one filter lies at `corner` plus its offset.
struct Window {
  Index corner;
  const std::vector<Index>& offsets;
};

template <class T>
class Windows {
 public:
  // The kernel must be no larger than the signal.
  explicit Windows(const Geometry& geometry) : geometry_(geometry) {
    for (int axis = 0; axis < 3; ++axis) {
      const Index size = geometry.code[axis] * geometry.stride[axis];
      for (Index i = 0; i < size + geometry.kernel[axis]; ++i)
        wrapped_[axis].push_back((i + size - geometry.origin[axis]) % size);
    }
    const Index height = geometry.code[1] * geometry.stride[1];
    const Index width = geometry.code[2] * geometry.stride[2];
    for (Index tap = 0; tap < volume(geometry.kernel); ++tap) {
      const Extent at = taps_.emplace_back(Tiling::split(tap, geometry.kernel));
      unwrapped_.push_back(((at[0] * height + at[1]) * width + at[2]) * geometry.channels);
    }
  }

  // Returns the offset in the signal of one tap of the filter at a position.
  [[nodiscard]] Index source(const Extent& at, const Extent& tap = {}) const {
    Index flat = 0;
    for (int axis = 0; axis < 3; ++axis) {
      const Index stride = geometry_.stride[axis];
      flat = flat * geometry_.code[axis] * stride + wrapped_[axis][at[axis] * stride + tap[axis]];
    }
    return flat * geometry_.channels;
  }

  // For a filter that does not wrap around, given the `source` of its first tap.
  [[nodiscard]] Window unwrapped(Index corner) const { return {corner, unwrapped_}; }

  // For the filter at any position. The result refers to `offsets`.
  Window wrapped(const Extent& at, std::vector<Index>& offsets) const {
    offsets.clear();
    for (const Extent& tap : taps_) offsets.push_back(source(at, tap));
    return {0, offsets};
  }

  // Copies a window in the layout of a filter. reader(channel) must return a function from an
  // offset to the signal's vector there.
  template <class Reader>
  void copy(const Window& window, Reader reader, T* to) const {
    const Index channels = geometry_.channels;
    for (Index channel = 0; channel < channels; channel += kLanes<T>) {
      each_tap(window, channel,
               [to, read = reader(channel)](Index tap, Index at) { store(to + tap, read(at)); });
    }
  }

  void add(const Window& window, const T* filter, T value, T* signal) const {
    const Index channels = geometry_.channels;
    for (Index channel = 0; channel < channels; channel += kLanes<T>) {
      each_tap(window, channel, [=](Index tap, Index at) {
        store(signal + at, load(signal + at) + value * load(filter + tap));
      });
    }
  }

 private:
  // Calls visit(offset in a filter, offset in the signal).
  template <class Visit>
  void each_tap(const Window& window, Index channel, Visit visit) const {
    const Index channels = geometry_.channels, first = window.corner + channel;
    for (const Index offset : window.offsets) {
      visit(channel, first + offset);
      channel += channels;
    }
  }

  Geometry geometry_;
  std::array<std::vector<Index>, 3> wrapped_;
  std::vector<Extent> taps_;
  std::vector<Index> unwrapped_;
};

}  // namespace deepadmm
