// Two convolutional layers, with no ridge solve for the second.
//
// It is ADMM on the first layer, whose z-update minimises over both codes:
//
//     P/2 ‖z − w‖² + Σ bound·|z| + μ/2 ‖z/norms − Ez₂‖² + Σ bound₂·|z₂|
//
// It does so roughly, from where it was: a closed form for z alternates with coordinate descent on
// the working set of z₂. Nothing proves that this converges, so the caller must watch it.
#pragma once

#include <cmath>

#include "signal_side.h"
#include "working_set.h"

namespace deepadmm {

// The second layer. Its channels are the first layer's atoms, made up to whole vectors.
struct SecondLayer {
  Geometry geometry;
  const void* filters;  // (atoms, *kernel, channels)
  const void* bounds;   // (atoms,), over μ
  const void* norms;    // of the first layer's atoms, (channels,)
  double mu;
  Index one_sided;
  Index sweeps;  // of coordinate descent, in each step
};

// The caller's arrays, (batch, positions, channels), which hold the first layer. They start as
// zeros.
struct PairState {
  void* a;
  void* w;
  void* z;
  void* residual;  // z/norms − Ez₂
};

template <class T>
class PairCoder final : public Coder {
 public:
  PairCoder(const Geometry& geometry, const T* filters, const SecondLayer& second,
            const PairState& state, const Options& options)
      : team_(options.threads),
        side_(geometry, filters, options.batch, team_),
        deep_(second.geometry, static_cast<const T*>(second.filters)),
        second_(second),
        shrinkage_(options.one_sided != 0),
        deep_shrinkage_(second.one_sided != 0),
        atoms_(geometry.atoms),
        wide_(second.geometry.channels),
        size_(volume(geometry.code) * wide_),
        taps_(volume(second.geometry.kernel)),
        state_(state),
        filters_(static_cast<const T*>(second.filters),
                 static_cast<const T*>(second.filters) + second.geometry.atoms * taps_ * wide_),
        norms_(static_cast<const T*>(second.norms), static_cast<const T*>(second.norms) + wide_),
        sets_(options.batch * deep_.tiling().tiles()),
        rooms_(team_.size(), Room(side_.bank(), deep_)) {
    deep_limits_.set(second.bounds, second.geometry.atoms, deep_.padded_atoms(), 1, kNear);
    for (auto filter = filters_.begin(); filter != filters_.end(); filter += taps_ * wide_) {
      const T energy = std::inner_product(filter, filter + taps_ * wide_, filter, T{0});
      step_sizes_.push_back(energy > 0 ? 1 / energy : 0);
    }
    for (int axis = 0; axis < 3; ++axis) {
      const Index size = geometry.code[axis];
      for (Index i = 0; i < size + second.geometry.kernel[axis]; ++i) {
        wrapped_[axis].push_back((i + size - second.geometry.origin[axis]) % size);
      }
    }
  }

  void run(const Steps& steps, Samples samples) override {
    side_.each_sample(samples, [&](Index sample, const Crew& crew) {
      const Blend blend = blend_for(steps, sample);
      Sums last;
      Sums sums = side_.run(steps, sample, crew, [&](Index step, bool measure) {
        last = update_codes(steps, {sample, crew, blend}, step, measure);
      });
      last.misfit = sums.misfit;
      steps.sums[sample] = last;
    });
  }

  // Writes z₂/norms, and as its dual Eᵀ(Ez₂ − z/norms). The arrays must hold zeros.
  void write(const Iterate& iterate, Samples samples) override {
    const Index atoms = second_.geometry.atoms;
    side_.each_sample(samples, [&](Index sample, const Crew& crew) {
      const Index first = sample * volume(second_.geometry.code);
      crew.each(deep_.tiling().tiles(), [&](Index tile, Index member) {
        if (iterate.dual != nullptr) {
          rooms_[member].deep.fetch(of(state_.residual, sample), tile);
          rooms_[member].deep.correlate([&](Index /*position*/, Index in_code, const T* c) {
            std::transform(c, c + atoms, static_cast<T*>(iterate.dual) + (first + in_code) * atoms,
                           std::negate<T>());
          });
        }
        for (const Entry<T>& entry : set(sample, tile)) {
          const Index at =
              (first + deep_.tiling().flat_in_code(tile, entry.place.position)) * atoms +
              entry.place.atom;
          static_cast<T*>(iterate.code)[at] =
              entry.z / static_cast<const T*>(iterate.norms)[entry.place.atom];
        }
      });
    });
  }

 private:
  struct alignas(kCacheLine) Room {  // of one thread
    Room(const FilterBank<T>& first, const FilterBank<T>& second) : shallow(first), deep(second) {}
    Scanner<T> shallow, deep;
    std::vector<T> found;
    std::vector<Index> rows;
    Buffer<T> old_z, old_w;  // of the sample that this thread leads
  };

  struct Blend {  // for each atom: z = shrink(w + share · (norms·Ez₂ − w), threshold)
    Buffer<T> share, threshold, bound, reciprocal_norm;
  };

  struct Job {
    Index sample;
    const Crew& crew;
    const Blend& blend;
  };

  T* of(void* batch, Index sample) const { return static_cast<T*>(batch) + sample * size_; }
  WorkingSet<T>& set(Index sample, Index tile) {
    return sets_[sample * deep_.tiling().tiles() + tile];
  }

  [[nodiscard]] Blend blend_for(const Steps& steps, Index sample) const {
    Blend blend;
    for (Index atom = 0; atom < wide_; ++atom) {
      const double pull = second_.mu / (double{norms_[atom]} * norms_[atom]);
      const T bound = atom < atoms_ ? static_cast<const T*>(steps.bounds)[atom] : 1;
      blend.share.push_back(static_cast<T>(pull / (pull + steps.penalty[sample])));
      blend.threshold.push_back(static_cast<T>(bound / (pull + steps.penalty[sample])));
      blend.bound.push_back(bound);
      blend.reciprocal_norm.push_back(1 / norms_[atom]);
    }
    return blend;
  }

  Sums update_codes(const Steps& steps, const Job& job, Index step, bool measure) {
    const Index tiles = side_.tiling().tiles();
    if (measure) {
      rooms_[job.crew.leader()].old_z.resize(size_);
      rooms_[job.crew.leader()].old_w.resize(size_);
    }
    const auto carry = static_cast<T>(step == 0 ? steps.carry[job.sample] : 1);
    job.crew.each(tiles, [&](Index tile, Index member) {
      advance(job, tile, rooms_[member], static_cast<T>(steps.alpha), carry, measure);
      shrink(job, tile);
    });
    if (steps.scans[step] != 0) scan(job);
    Sums sums;
    std::vector<Sums> parts(tiles);
    for (Index sweep = 1; sweep <= second_.sweeps; ++sweep) {
      sums = descend(job);
      job.crew.each(tiles, [&](Index tile, Index /*member*/) {
        shrink(job, tile);
        if (sweep == second_.sweeps) synthesise(job, tile);
        if (sweep == second_.sweeps && measure) parts[tile] = measure_step(job, tile);
      });
    }
    for (const Sums& part : parts) sums += part;
    return sums;
  }

  // a += α(z − a) and w = a + Dᵀq.
  void advance(const Job& job, Index tile, Room& room, T alpha, T carry, bool measure) {
    T* const a = of(state_.a, job.sample);
    T* const w = of(state_.w, job.sample);
    const T* const z = of(state_.z, job.sample);
    T* const old_z = rooms_[job.crew.leader()].old_z.data();
    T* const old_w = rooms_[job.crew.leader()].old_w.data();
    room.shallow.fetch(side_.state(job.sample).q.data(), tile);
    room.shallow.correlate([=, wide = wide_](Index /*position*/, Index in_code, const T* c) {
      for (Index i = 0, at = in_code * wide; i < wide; i += kLanes<T>, at += kLanes<T>) {
        const Vector<T> code = load(z + at);
        if (measure) store(old_z + at, code);
        if (measure) store(old_w + at, code + carry * (load(w + at) - code));
        const Vector<T> next = code + (1 - alpha) * carry * (load(a + at) - code);
        store(a + at, next);
        store(w + at, next + load(c + i));
      }
    });
  }

  // Calls visit(position in the tile, offset in the arrays, first atom) for each vector of a tile.
  template <class Visit>
  void each_vector(Index tile, Visit visit) const {
    side_.tiling().each_line(tile, [&, wide = wide_](Index position, Index start, Index count) {
      for (Index i = 0; i < count; ++i) {
        for (Index atom = 0; atom < wide; atom += kLanes<T>)
          visit(position + i, (start + i) * wide + atom, atom);
      }
    });
  }

  void shrink(const Job& job, Index tile) const {
    const T* const w = of(state_.w, job.sample);
    T* const z = of(state_.z, job.sample);
    T* const residual = of(state_.residual, job.sample);
    const T* const norms = norms_.data();
    const T* const share = job.blend.share.data();
    const T* const threshold = job.blend.threshold.data();
    const T* const reciprocal = job.blend.reciprocal_norm.data();
    each_vector(tile, [=, shrinkage = shrinkage_](Index /*position*/, Index at, Index atom) {
      const Vector<T> old = load(z + at);
      const Vector<T> fit = old - load(norms + atom) * load(residual + at);
      const Vector<T> code = shrinkage(load(w + at) + load(share + atom) * (fit - load(w + at)),
                                       load(threshold + atom));
      store(z + at, code);
      store(residual + at, load(residual + at) + (code - old) * load(reciprocal + atom));
    });
  }

  void synthesise(const Job& job, Index tile) {
    const T* const z = of(state_.z, job.sample);
    T* const patch = side_.empty_patch(job.crew, tile);
    each_vector(tile, [&](Index position, Index at, Index atom) {
      for_each_bit(greater_bits<T>(larger(load(z + at), -load(z + at)), Vector<T>{}),
                   [&](Index lane) {
                     side_.bank().scatter(patch, place_at(position, atom + lane), z[at + lane]);
                   });
    });
  }

  [[nodiscard]] Sums measure_step(const Job& job, Index tile) const {
    const Room& kept = rooms_[job.crew.leader()];
    std::array<Vector<T>, 6> totals = {};
    each_vector(tile, [&](Index /*position*/, Index at, Index atom) {
      const Vector<T> z = load(of(state_.z, job.sample) + at);
      const Vector<T> w = load(of(state_.w, job.sample) + at);
      const Vector<T> residual = load(of(state_.residual, job.sample) + at);
      const Vector<T> moved = z - load(&kept.old_z[at]);
      const Vector<T> pushed = moved - (w - load(&kept.old_w[at]));
      totals[0] += moved * moved;
      totals[1] += pushed * pushed;
      totals[2] += moved * pushed;
      totals[3] += z * z;
      totals[4] += (z - w) * (z - w);
      totals[5] += larger(z, -z) * load(&job.blend.bound[atom]) +
                   static_cast<T>(second_.mu / 2) * residual * residual;
    });
    Sums sums = {sum<T>(totals[0]), sum<T>(totals[1]), sum<T>(totals[2]), sum<T>(totals[3]),
                 sum<T>(totals[4])};
    sums.penalty = sum<T>(totals[5]);
    return sums;
  }

  void scan(const Job& job) {
    job.crew.each(deep_.tiling().tiles(), [&](Index tile, Index member) {
      Room& room = rooms_[member];
      room.deep.fetch(of(state_.residual, job.sample), tile);
      room.deep.scan(set(job.sample, tile), room.found, deep_limits_.near.data(), deep_shrinkage_,
                     [](const Entry<T>& entry, T /*c*/) { return entry.z != 0; });
    });
  }

  // One sweep over the second layer's set, in order. Each code goes to its exact minimum.
  Sums descend(const Job& job) {
    T* const residual = of(state_.residual, job.sample);
    std::vector<Index>& rows = rooms_[job.crew.leader()].rows;
    Sums sums;
    for (Index tile = 0; tile < deep_.tiling().tiles(); ++tile) {
      Index position = -1;
      for (Entry<T>& entry : set(job.sample, tile)) {
        if (entry.place.position != position)
          find_rows(deep_.tiling().in_code(tile, entry.place.position), rows);
        position = entry.place.position;
        const T* const filter = &filters_[entry.place.atom * taps_ * wide_];
        Vector<T> products = {};
        each_tap(rows, [&](Index at, Index tap) {
          products += load(residual + at) * load(filter + tap);
        });
        const T step = step_sizes_[entry.place.atom];
        const T bound = deep_limits_.exact[entry.place.atom];
        const T code = deep_shrinkage_(entry.z + step * sum<T>(products), step * bound);
        const T change = code - entry.z;
        entry.z = code;
        sums.penalty += second_.mu * bound * std::abs(code);
        sums.held += 1;
        if (change == 0) continue;
        sums.drag += second_.mu * second_.mu * change * change;
        each_tap(rows, [&](Index at, Index tap) {
          store(residual + at, load(residual + at) - change * load(filter + tap));
        });
      }
    }
    return sums;
  }

  // Where each tap of the filter at this position falls in the first layer's code.
  void find_rows(const Extent& at, std::vector<Index>& rows) const {
    const Geometry& geometry = second_.geometry;
    const auto source = [&](int axis, Index tap) {
      return wrapped_[axis][at[axis] * geometry.stride[axis] + tap];
    };
    rows.clear();
    for (Index depth = 0; depth < geometry.kernel[0]; ++depth) {
      for (Index row = 0; row < geometry.kernel[1]; ++row) {
        const Index line =
            source(0, depth) * geometry.code[1] * geometry.stride[1] + source(1, row);
        for (Index column = 0; column < geometry.kernel[2]; ++column) {
          rows.push_back((line * geometry.code[2] * geometry.stride[2] + source(2, column)) *
                         wide_);
        }
      }
    }
  }

  template <class Visit>
  void each_tap(const std::vector<Index>& rows, Visit visit) const {
    const Index wide = wide_;
    Index tap = 0;
    for (const Index row : rows) {
      for (Index at = row; at < row + wide; at += kLanes<T>, tap += kLanes<T>) visit(at, tap);
    }
  }

  Team team_;
  SignalSide<T> side_;
  FilterBank<T> deep_;
  SecondLayer second_;
  Shrinkage<T> shrinkage_, deep_shrinkage_;
  Index atoms_, wide_, size_, taps_;
  PairState state_;
  Buffer<T> filters_, norms_, step_sizes_;
  Thresholds<T> deep_limits_;
  std::array<std::vector<Index>, 3> wrapped_;
  std::vector<WorkingSet<T>> sets_;  // (batch, tiles)
  std::vector<Room> rooms_;
};

}  // namespace deepadmm
