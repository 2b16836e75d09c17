// Coordinate descent on a working set, for min ½‖s − Ez‖² + Σ bound·|z| with filters E.
//
// The caller keeps the residual s − Ez, with channels last and padded to whole vectors.
#pragma once

#include <cmath>
#include <functional>
#include <numeric>

#include "team.h"
#include "working_set.h"

namespace deepadmm {

template <class T>
class Descent {
 public:
  // `filters` is (atoms, *kernel, channels), and the kernel is no larger than the signal.
  Descent(const Geometry& geometry, const T* filters, const void* bounds, bool one_sided,
          Index batch, Index threads)
      : geometry_(geometry),
        bank_(geometry, filters),
        shrinkage_(one_sided),
        size_(volume(geometry.kernel) * geometry.channels),
        filters_(filters, filters + geometry.atoms * size_),
        sets_(batch * tiles()),
        rooms_(threads, Room(bank_)) {
    limits_.set(bounds, geometry.atoms, bank_.padded_atoms(), 1, kNear);
    for (auto filter = filters_.begin(); filter != filters_.end(); filter += size_) {
      const T energy = std::inner_product(filter, filter + size_, filter, T{0});
      step_sizes_.push_back(energy > 0 ? 1 / energy : 0);
    }
    for (int axis = 0; axis < 3; ++axis) {
      const Index size = geometry.code[axis] * geometry.stride[axis];
      for (Index i = 0; i < size + geometry.kernel[axis]; ++i) {
        wrapped_[axis].push_back((i + size - geometry.origin[axis]) % size);
      }
    }
  }

  void scan(const T* residual, Index sample, const Crew& crew) {
    crew.each(tiles(), [&](Index tile, Index member) {
      Room& room = rooms_[member];
      room.scanner.fetch(residual, tile);
      room.scanner.scan(set(sample, tile), room.found, limits_.near.data(), shrinkage_,
                        [](const Entry<T>& entry, T /*c*/) { return entry.z != 0; });
    });
  }

  // Minimises exactly over each code of the set in turn. `extra_residual_sq` receives ‖Δz‖².
  Sums sweep(T* residual, Index sample, const Crew& crew) {
    std::vector<Index>& rows = rooms_[crew.leader()].rows;
    Sums sums;
    for (Index tile = 0; tile < tiles(); ++tile) {
      Index position = -1;
      for (Entry<T>& entry : set(sample, tile)) {
        if (entry.place.position != position) {
          position = entry.place.position;
          find_rows(bank_.tiling().in_code(tile, position), rows);
        }
        const T* const filter = &filters_[entry.place.atom * size_];
        Vector<T> products = {};
        each_tap(rows, [&](Index at, Index tap) {
          products += load(residual + at) * load(filter + tap);
        });
        const T step = step_sizes_[entry.place.atom];
        const T bound = limits_.exact[entry.place.atom];
        const T code = shrinkage_(entry.z + step * sum<T>(products), step * bound);
        const T change = code - std::exchange(entry.z, code);
        sums.penalty += bound * std::abs(code);
        sums.extra_residual_sq += double{change} * change;
        sums.held += 1;
        if (change == 0) continue;
        each_tap(rows, [&](Index at, Index tap) {
          store(residual + at, load(residual + at) - change * load(filter + tap));
        });
      }
    }
    return sums;
  }

  // Writes z/norms, and −Eᵀ residual as its dual. The output code must start as zeros.
  void write(const Iterate& iterate, const T* residual, Index sample, const Crew& crew) {
    const Index atoms = geometry_.atoms;
    T* const code = static_cast<T*>(iterate.code) + sample * volume(geometry_.code) * atoms;
    T* const dual = static_cast<T*>(iterate.dual) + sample * volume(geometry_.code) * atoms;
    crew.each(tiles(), [&](Index tile, Index member) {
      rooms_[member].scanner.fetch(residual, tile);
      rooms_[member].scanner.correlate([&](Index /*position*/, Index in_code, const T* c) {
        std::transform(c, c + atoms, dual + in_code * atoms, std::negate<T>());
      });
      for (const auto& [place, a, z] : set(sample, tile)) {
        code[bank_.tiling().flat_in_code(tile, place.position) * atoms + place.atom] =
            z / static_cast<const T*>(iterate.norms)[place.atom];
      }
    });
  }

 private:
  struct alignas(kCacheLine) Room {  // one thread's scratch memory
    explicit Room(const FilterBank<T>& bank) : scanner(bank) {}
    Scanner<T> scanner;
    std::vector<T> found;
    std::vector<Index> rows;
  };

  [[nodiscard]] Index tiles() const { return bank_.tiling().tiles(); }
  WorkingSet<T>& set(Index sample, Index tile) { return sets_[sample * tiles() + tile]; }

  // Finds the offset in the residual of each tap of the filter at this position.
  void find_rows(const Extent& at, std::vector<Index>& rows) const {
    const auto source = [&](int axis, Index tap) {
      return wrapped_[axis][at[axis] * geometry_.stride[axis] + tap];
    };
    const Index height = geometry_.code[1] * geometry_.stride[1];
    const Index width = geometry_.code[2] * geometry_.stride[2];
    rows.clear();
    for (Index depth = 0; depth < geometry_.kernel[0]; ++depth) {
      for (Index row = 0; row < geometry_.kernel[1]; ++row) {
        const Index line = source(0, depth) * height + source(1, row);
        for (Index column = 0; column < geometry_.kernel[2]; ++column) {
          rows.push_back((line * width + source(2, column)) * geometry_.channels);
        }
      }
    }
  }

  template <class Visit>
  void each_tap(const std::vector<Index>& rows, Visit visit) const {
    const Index channels = geometry_.channels;
    Index tap = 0;
    for (const Index row : rows) {
      for (Index at = row; at < row + channels; at += kLanes<T>, tap += kLanes<T>) visit(at, tap);
    }
  }

  Geometry geometry_;
  FilterBank<T> bank_;
  Shrinkage<T> shrinkage_;
  Index size_;  // of one filter
  Buffer<T> filters_, step_sizes_;
  Thresholds<T> limits_;
  std::array<std::vector<Index>, 3> wrapped_;
  std::vector<WorkingSet<T>> sets_;  // (batch, tiles)
  std::vector<Room> rooms_;
};

}  // namespace deepadmm
