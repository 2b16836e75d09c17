// Coordinate descent on a working set, for min h(Ez) + Σ bound·|z| with filters E.
//
// The curvature of h is at most 1, and its negative gradient is called the residual. The caller
// keeps the fit Ez, with channels last and padded to whole vectors.
#pragma once

#include <cmath>
#include <functional>
#include <numeric>

#include "momentum.h"
#include "team.h"
#include "windows.h"
#include "working_set.h"

namespace deepadmm {

template <class T>
class Descent {
 public:
  struct Plan {
    Extrapolation extrapolation;  // before the sweeps
    bool with_zeros;              // otherwise, only the nonzero codes move
    bool measures;
  };

  // `filters` is (atoms, *kernel, channels), and the kernel is no larger than the signal.
  Descent(const Geometry& geometry, const T* filters, const void* bounds, bool one_sided,
          Index batch, Index threads)
      : geometry_(geometry),
        bank_(geometry, filters),
        windows_(geometry),
        shrinkage_(one_sided),
        size_(volume(geometry.kernel) * geometry.channels),
        filters_(filters, filters + geometry.atoms * size_),
        sets_(batch * tiles()),
        sites_(sets_.size()),
        rooms_(threads, Room(bank_, size_)) {
    limits_.set(bounds, geometry.atoms, bank_.padded_atoms(), 1, kNear);
    for (auto filter = filters_.begin(); filter != filters_.end(); filter += size_) {
      const T energy = std::inner_product(filter, filter + size_, filter, T{0});
      step_sizes_.push_back(energy > 0 ? 1 / energy : 0);
    }
  }

  void scan(const T* residual, Index sample, const Crew& crew) {
    crew.each(tiles(), [&](Index tile, Index member) {
      Room& room = rooms_[member];
      room.scanner.scan(residual, tile, limits_.near.data(), shrinkage_, room.keys);
      WorkingSet<T>& entries = set(sample, tile);
      entries.erase(std::remove_if(entries.begin(), entries.end(), is_zero), entries.end());
      include(entries, room.keys, room.joined);
      find_sites(tile, entries, sites_[sample * tiles() + tile]);
    });
  }

  // Takes two sweeps over the set, and keeps the fit up to date. `residual` is a reader of the
  // residual at the current fit, as in windows.h. If the plan measures, the sums are those of the
  // last sweep, with ‖Δz‖² in `extra_residual_sq`.
  template <class Residual>
  Sums descend(Index sample, const Plan& plan, T* fit, Residual residual, const Crew& crew) {
    const auto descend_on = [&](Index tile, bool inside, Index member) {
      const Part part = {set(sample, tile).data(),
                         sites_[sample * tiles() + tile][static_cast<int>(inside)], fit,
                         rooms_[member]};
      if (plan.extrapolation.is_due) extrapolate(part, static_cast<T>(plan.extrapolation.weight));
      const double mean = sweep(part, residual, {0, plan.with_zeros}).extra_residual_sq /
                          static_cast<double>(std::max<Index>(length(part.sites), 1));
      // Most of the error lies in a few clusters, so the other sites need only one sweep.
      return sweep(part, residual, plan.measures ? Sweep{0, true} : Sweep{mean, false});
    };
    // Codes inside different tiles do not interact, so only those on the borders need one thread.
    std::vector<Sums> parts(tiles());
    crew.each(tiles(),
              [&](Index tile, Index member) { parts[tile] = descend_on(tile, true, member); });
    Sums sums;
    for (Index tile = 0; tile < tiles(); ++tile) {
      sums += parts[tile];
      sums += descend_on(tile, false, crew.leader());
      sums.held += static_cast<double>(set(sample, tile).size());
    }
    return sums;
  }

  // Measures how far Eᵀy exceeds `weight` times the bounds, and adds E times the excess to the
  // gradient, unless that is null.
  Excess<T> overshoot(const T* y, double weight, double share, T* gradient, const Crew& crew) {
    Thresholds<T> limits;
    limits.set(limits_.exact.data(), geometry_.atoms, bank_.padded_atoms(), weight, share);
    std::vector<Keys> keys(tiles());
    std::vector<std::vector<T>> found(tiles());
    crew.each(tiles(), [&](Index tile, Index member) {
      rooms_[member].scanner.scan(y, tile, limits.near.data(), shrinkage_, keys[tile]);
      rooms_[member].scanner.gather(keys[tile], found[tile]);
    });
    std::vector<Index>& offsets = rooms_[crew.leader()].offsets;
    Excess<T> excess;
    for (Index tile = 0; tile < tiles(); ++tile) {
      for (Index i = 0; i < length(keys[tile]); ++i) {
        const auto [position, atom] = place_of(keys[tile][i]);
        const T value = excess.add(found[tile][i], atom, limits, shrinkage_);
        if (gradient == nullptr || value == 0) continue;
        windows_.add(windows_.wrapped(bank_.tiling().in_code(tile, position), offsets),
                     filter(atom), value, gradient);
      }
    }
    return excess;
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
  // Eliminating the first code lowers the curvature below 1, and overlapping filters are coherent.
  static constexpr T kRelaxation = 1.3;

  struct alignas(kCacheLine) Room {  // one thread's scratch memory
    Room(const FilterBank<T>& bank, Index size) : scanner(bank), residual(size) {}
    Scanner<T> scanner;
    Buffer<T> residual;  // under one filter
    Keys keys;
    WorkingSet<T> joined;
    std::vector<Index> offsets;
  };

  struct Site {  // the run of a set's entries at one position
    Extent at;
    Index corner, first, end;
    bool is_inside;
    double change_sq = 0;  // in the last sweep
  };
  using Sites = std::array<std::vector<Site>, 2>;  // on a tile's borders, and inside it

  struct Part {  // the borders of a tile, or its inside
    Entry<T>* entries;
    std::vector<Site>& sites;
    T* fit;
    Room& room;
  };

  struct Sweep {
    double least_change_sq;  // of the sites to visit
    bool with_zeros;
  };

  [[nodiscard]] Index tiles() const { return bank_.tiling().tiles(); }
  WorkingSet<T>& set(Index sample, Index tile) { return sets_[sample * tiles() + tile]; }
  [[nodiscard]] const T* filter(Index atom) const { return &filters_[atom * size_]; }
  static bool is_zero(const Entry<T>& entry) { return entry.z == 0; }

  void find_sites(Index tile, const WorkingSet<T>& entries, Sites& sites) const {
    const Tiling& tiling = bank_.tiling();
    for (auto& part : sites) part.clear();
    for (Index first = 0, end = 0; first < length(entries); first = end) {
      const Index position = entries[first].place.position;
      while (end < length(entries) && entries[end].place.position == position) ++end;
      const Extent at = tiling.in_code(tile, position);
      const bool is_inside = tiling.is_inside(tile, position);
      sites[static_cast<int>(is_inside)].push_back(
          {at, windows_.source(at), first, end, is_inside});
    }
  }

  Window window_of(const Site& site, Room& room) const {
    return site.is_inside ? windows_.unwrapped(site.corner)
                          : windows_.wrapped(site.at, room.offsets);
  }

  // An entry's `a` holds its code at the last extrapolation. A zero code stays zero.
  void extrapolate(const Part& part, T weight) const {
    for (const Site& site : part.sites) {
      for (Index i = site.first; i < site.end; ++i) {
        Entry<T>& entry = part.entries[i];
        const T change = extrapolated(entry.z, &entry.a, weight) - entry.z;
        if (entry.z == 0 || change == 0) continue;
        entry.z += change;
        windows_.add(window_of(site, part.room), filter(entry.place.atom), change, part.fit);
      }
    }
  }

  template <class Residual>
  [[nodiscard]] Sums sweep(const Part& part, Residual residual, Sweep which) const {
    T* const local = part.room.residual.data();
    Sums sums;
    for (Site& site : part.sites) {
      if (std::exchange(site.change_sq, 0) < which.least_change_sq) continue;
      Entry<T>* const end = part.entries + site.end;
      if (!which.with_zeros && std::all_of(part.entries + site.first, end, is_zero)) continue;
      const Window window = window_of(site, part.room);
      windows_.copy(window, residual, local);
      for (Entry<T>* entry = part.entries + site.first; entry != end; ++entry) {
        if (!which.with_zeros && entry->z == 0) continue;
        const T* const taps = filter(entry->place.atom);
        const T step = kRelaxation * step_sizes_[entry->place.atom];
        const T bound = limits_.exact[entry->place.atom];
        const T code = shrinkage_(entry->z + step * correlation(local, taps), step * bound);
        const T change = code - std::exchange(entry->z, code);
        sums.penalty += bound * std::abs(code);
        if (change == 0) continue;
        site.change_sq += double{change} * change;
        windows_.add(window, taps, change, part.fit);
        // The site's other codes take the curvature to be 1, which never overshoots.
        for (Index i = 0, size = entry + 1 == end ? 0 : size_; i < size; i += kLanes<T>)
          store(local + i, load(local + i) - change * load(taps + i));
      }
      sums.extra_residual_sq += site.change_sq;
    }
    return sums;
  }

  [[nodiscard]] T correlation(const T* local, const T* taps) const {
    Vector<T> first = {};
    Vector<T> second = {};
    Vector<T> third = {};
    for (Index i = 0; i < size_; i += kLanes<T>) {  // the sums take turns, which hides latency
      const Vector<T> next = first + load(local + i) * load(taps + i);
      first = std::exchange(second, std::exchange(third, next));
    }
    return sum<T>(first + second + third);
  }

  Geometry geometry_;
  FilterBank<T> bank_;
  Windows<T> windows_;
  Shrinkage<T> shrinkage_;
  Index size_;  // of one filter
  Buffer<T> filters_, step_sizes_;
  Thresholds<T> limits_;
  std::vector<WorkingSet<T>> sets_;  // (batch, tiles)
  std::vector<Sites> sites_;         // the same
  std::vector<Room> rooms_;
};

}  // namespace deepadmm
