// Divides a code's positions into tiles. Each tile has a patch: a small copy of the part of the
// signal that its filters cover.
//
// Within a patch, nothing wraps around, everything fits in the first-level cache, and a position
// needs only 16 bits however large the code is. Signals are (depth, height, width, channels).
#pragma once

#include "simd.h"

namespace deepadmm {

using Extent = std::array<Index, 3>;

constexpr Index volume(const Extent& extent) { return extent[0] * extent[1] * extent[2]; }

// Correlations are computed for this many neighbouring positions at once.
constexpr Index kRun = 6;

struct Geometry {
  Extent code;    // positions along each axis
  Extent kernel;  // taps
  Extent stride;
  Extent origin;  // the tap that lies on a filter's position
  Extent phases;  // of a stride that has been packed into the channels, where they come last
  Index channels;
  Index atoms;
};

class Tiling {
 public:
  explicit Tiling(const Geometry& geometry) : geometry_(geometry) {
    const Extent& code = geometry.code;
    const Extent wanted = wanted_tile(code);
    for (int axis = 0; axis < 3; ++axis) {
      const Index even = divide_up(code[axis], divide_up(code[axis], wanted[axis]));
      tile_[axis] = round_up(even, axis == 2 ? kRun : 1);
      tiles_[axis] = divide_up(code[axis], tile_[axis]);
      patch_[axis] = reach(axis, tile_[axis]);
      find_overlaps(axis);
    }
    for (Index position = 0; position < volume(tile_); ++position) {
      const Extent at = split(position, tile_);
      const Extent& stride = geometry.stride;
      starts_.push_back(static_cast<std::int32_t>(
          in_patch({at[0] * stride[0], at[1] * stride[1], at[2] * stride[2]})));
      beyond_corner_.push_back(flat_in_code(0, position));
    }
  }

  static Extent split(Index flat, const Extent& extent) {
    return {flat / extent[2] / extent[1], flat / extent[2] % extent[1], flat % extent[2]};
  }

  [[nodiscard]] Index tiles() const { return volume(tiles_); }
  [[nodiscard]] Index signal_size() const {
    return volume(geometry_.code) * volume(geometry_.stride) * geometry_.channels;
  }
  // The size includes padding for a vector that starts on the last tap.
  [[nodiscard]] Index patch_size() const {
    return round_up(volume(patch_) * geometry_.channels + kCacheLine, kCacheLine);
  }
  [[nodiscard]] Index in_patch(const Extent& at) const {
    return ((at[0] * patch_[1] + at[1]) * patch_[2] + at[2]) * geometry_.channels;
  }
  // The offset in the patch of the filter at each position of a tile.
  [[nodiscard]] const std::int32_t* starts() const { return starts_.data(); }

  // True if the filter at this position covers only the tile's own part of the signal.
  [[nodiscard]] bool is_inside(Index tile, Index position) const {
    const Extent at = split(position, tile_);
    const Extent which = grid_place(tile);
    for (int axis = 0; axis < 3; ++axis) {
      const Index first = at[axis] * geometry_.stride[axis] - geometry_.origin[axis];
      const Index owned = used(axis, which[axis]) * geometry_.stride[axis];
      if (first < 0 || first + geometry_.kernel[axis] > owned) return false;
    }
    return true;
  }

  [[nodiscard]] Extent in_code(Index tile, Index position) const {
    Extent at = split(position, tile_);
    const Extent which = grid_place(tile);
    for (int axis = 0; axis < 3; ++axis) at[axis] += which[axis] * tile_[axis];
    return at;
  }
  [[nodiscard]] Index flat_in_code(Index tile, Index position) const {
    const Extent at = in_code(tile, position);
    return (at[0] * geometry_.code[1] + at[1]) * geometry_.code[2] + at[2];
  }
  // `flat_in_code` minus that of the tile's first position, which is the same for every tile.
  [[nodiscard]] Index beyond_corner(Index position) const { return beyond_corner_[position]; }

  // Calls visit(position in the tile, position in the code, length) for each line of a tile.
  template <class Visit>
  void each_line(Index tile, Visit visit) const {
    const Extent which = grid_place(tile);
    for (Index depth = 0; depth < used(0, which[0]); ++depth) {
      for (Index row = 0; row < used(1, which[1]); ++row) {
        const Index position = (depth * tile_[1] + row) * tile_[2];
        visit(position, flat_in_code(tile, position), used(2, which[2]));
      }
    }
  }

  template <class T>
  void fetch(const T* signal, Index tile, T* patch) const {
    each_shared_line(reads_, tile,
                     [&](Index /*tile*/, Index in_patch, Index in_signal, Index count) {
                       std::copy_n(signal + in_signal, count, patch + in_patch);
                     });
  }

  // Sets a tile's own part of the signal to the sum of the patches that cover it. Stride 1 only.
  template <class T>
  void collect(const T* patches, Index tile, T* signal) const {
    each_line(tile, [&](Index /*position*/, Index start, Index count) {
      std::fill_n(signal + start * geometry_.channels, count * geometry_.channels, T{0});
    });
    const Index pitch = patch_size();
    each_shared_line(covers_, tile, [&](Index other, Index in_patch, Index in_signal, Index count) {
      const T* __restrict from = patches + other * pitch + in_patch;
      T* __restrict to = signal + in_signal;
      for (Index i = 0; i < count; ++i) to[i] += from[i];
    });
  }

 private:
  struct Overlap {  // along one axis
    Index tile, in_patch, in_signal, count;
  };
  using Overlaps = std::array<std::vector<std::vector<Overlap>>, 3>;

  static Extent wanted_tile(const Extent& code) {
    constexpr std::array<Extent, 3> kWanted = {{{1, 1, 2046}, {1, 32, 66}, {8, 12, 24}}};
    constexpr Index kArea = 2400;
    const int kind = code[0] > 1 ? 2 : static_cast<int>(code[1] > 1);
    // If two threads had half of each short row, each would prefetch the lines of the other.
    const bool keeps_rows = kind == 1 && divide_up(code[2], kWanted[1][2]) == 2;
    return keeps_rows ? Extent{1, kArea / code[2], code[2]} : kWanted[kind];
  }

  // Tiles are numbered down the columns, so a thread has the same part as in the transform.
  [[nodiscard]] Extent grid_place(Index tile) const {
    const Extent at = split(tile, {tiles_[2], tiles_[1], tiles_[0]});
    return {at[2], at[1], at[0]};
  }
  [[nodiscard]] Index used(int axis, Index tile) const {
    return std::min(tile_[axis], geometry_.code[axis] - tile * tile_[axis]);
  }
  [[nodiscard]] Index reach(int axis, Index positions) const {
    return (positions - 1) * geometry_.stride[axis] + geometry_.kernel[axis];
  }
  [[nodiscard]] Index signal_length(int axis) const {
    return geometry_.code[axis] * geometry_.stride[axis];
  }

  void find_overlaps(int axis) {
    const Index size = signal_length(axis);
    const Index owned = tile_[axis] * geometry_.stride[axis];
    reads_[axis].resize(tiles_[axis]);
    covers_[axis].resize(tiles_[axis]);
    for (Index tile = 0; tile < tiles_[axis]; ++tile) {
      const Index needed = reach(axis, used(axis, tile));
      for (Index done = 0; done < needed;) {
        const Index at = ((tile * owned + done - geometry_.origin[axis]) % size + size) % size;
        const Index count = std::min({needed - done, size - at, owned - at % owned});
        reads_[axis][tile].push_back({tile, done, at, count});
        covers_[axis][at / owned].push_back({tile, done, at, count});
        done += count;
      }
    }
  }

  template <class Visit>
  void each_shared_line(const Overlaps& overlaps, Index tile, Visit visit) const {
    const Extent which = grid_place(tile);
    for (const Overlap& deep : overlaps[0][which[0]]) {
      for (const Overlap& high : overlaps[1][which[1]]) {
        for (const Overlap& wide : overlaps[2][which[2]]) {
          const Index other = (wide.tile * tiles_[1] + high.tile) * tiles_[0] + deep.tile;
          for (Index depth = 0; depth < deep.count; ++depth) {
            for (Index row = 0; row < high.count; ++row) {
              const Index line = (deep.in_signal + depth) * signal_length(1) + high.in_signal + row;
              visit(other, in_patch({deep.in_patch + depth, high.in_patch + row, wide.in_patch}),
                    (line * signal_length(2) + wide.in_signal) * geometry_.channels,
                    wide.count * geometry_.channels);
            }
          }
        }
      }
    }
  }

  Geometry geometry_;
  Extent tile_{}, tiles_{}, patch_{};
  Overlaps reads_, covers_;  // what a tile's patch reads, and which patches cover a tile
  std::vector<std::int32_t> starts_;
  std::vector<Index> beyond_corner_;
};

}  // namespace deepadmm
