// The scan that chooses whole groups for the working sets of a bundle's samples.
//
// Those sets hold the same indices, so a group is the same run of entries in each of them.
#pragma once

#include "penalty.h"
#include "working_set.h"

namespace deepadmm {

// One thread's scratch memory for a tile. A seat is a sample's index in its bundle.
template <class T>
class GroupScanner {
 public:
  GroupScanner(const FilterBank<T>& bank, Index seats, Index group, const Options& options)
      : bank_(&bank),
        shrinkage_(options.one_sided != 0),
        is_exact_(options.exact != 0),
        seats_(seats),
        pitch_(kRun * bank.padded_atoms()),
        group_(group),
        span_(round_up(kLanes<T>, group)),
        patches_(seats * bank.tiling().patch_size()),
        products_(seats * pitch_),
        energies_(bank.padded_atoms() + kLanes<T>),
        limits_(energies_.size()),
        dense_(seats),
        next_(seats) {
    for (Index lane = 0; lane < kLanes<T>; lane += group) starts_ |= std::uint64_t{1} << lane;
  }

  // The other methods read the signals that were last fetched.
  void fetch(Index seat, const T* signal, Index tile) {
    bank_->tiling().fetch(signal, tile, patch(seat));
    tile_ = tile;
  }

  void gather(Index seat, const WorkingSet<T>& set, std::vector<T>& found) {
    bank_->gather(patch(seat), set, found);
  }

  // Rebuilds the sets from the groups that are nonzero or near their bounds. `found` receives their
  // correlations c. `lag` is the fraction of a that the next step keeps where z is zero.
  void scan(WorkingSet<T>* const* sets, std::vector<T>* found, const Penalty<T>& penalty, T lag) {
    for (Index seat = 0; seat < seats_; ++seat) {
      next_[seat].clear();
      found[seat].clear();
      dense_[seat] = Vector<T>{};
    }
    const WorkingSet<T>& known = *sets[0];
    Index old = 0;
    penalty.list_near_energies(0, limits_.data());
    const auto visit = [&](Index position, Index in_code, const T* c) {
      const auto is_known = [&](Index before) {
        return old < length(known) && known[old].place.position == position &&
               known[old].place.atom < before;
      };
      const auto review_known = [&](Index before) {
        for (; is_known(before); old += group_) {
          if (stays(sets, old, c, penalty, lag)) take(known[old].place, sets, old, c, found);
        }
      };
      if (penalty.varies_in_space()) penalty.list_near_energies(in_code, limits_.data());
      each_near_group(c, penalty, [&](Index atom) {
        review_known(atom);
        const bool is_old = is_known(atom + 1);
        take(place_at(position, atom), is_old ? sets : nullptr, old, c, found);
        if (is_old) old += group_;
      });
      review_known(penalty.atoms());
    };
    bank_->correlate(patches_.data(), tile_, products_.data(), visit, seats_);
    for (Index seat = 0; seat < seats_; ++seat)  // with no spare capacity
      WorkingSet<T>(next_[seat].begin(), next_[seat].end()).swap(*sets[seat]);
  }

  // ‖c‖² over all codes, at the last scan.
  [[nodiscard]] double dense_energy(Index seat) const { return sum<T>(dense_[seat]); }

 private:
  T* patch(Index seat) { return patches_.data() + seat * bank_->tiling().patch_size(); }

  // Calls visit(first atom) for each group at a position whose c alone is near its bound.
  template <class Visit>
  void each_near_group(const T* c, const Penalty<T>& penalty, Visit visit) {
    const Index padded = bank_->padded_atoms();
    const T* const l1 = penalty.l1().near.data();
    const Shrinkage<T> shrinkage = shrinkage_;
    T* const energies = energies_.data();
    for (Index seat = 0; seat < seats_; ++seat, c += pitch_) {
      Vector<T> dense = {};
      for (Index i = 0; i < padded; i += kLanes<T>) {
        const Vector<T> earlier = seat == 0 ? Vector<T>{} : load(energies + i);
        store(energies + i, earlier + square(shrinkage(load(c + i), load(l1 + i))));
        dense += square(load(c + i));
      }
      dense_[seat] += dense;
    }
    // Each lane sums the run that starts on it. The first lane is always the start of a group.
    for (Index first = 0; first < penalty.atoms(); first += span_) {
      Vector<T> total = load(energies + first);
      for (Index i = 1; i < group_; ++i) total += load(energies + first + i);
      const std::uint64_t beyond = greater_bits<T>(total, load(&limits_[first]));
      for_each_bit(beyond & starts_, [&](Index lane) { visit(first + lane); });
    }
  }

  // Tests the group that starts at this entry of the current sets.
  [[nodiscard]] bool stays(WorkingSet<T>* const* sets, Index first, const T* c,
                           const Penalty<T>& penalty, T lag) const {
    const T* const l1 = penalty.l1().near.data();
    const T limit = limits_[(*sets[0])[first].place.atom];
    T energy = 0;
    for (Index seat = 0; seat < seats_; ++seat, c += pitch_) {
      for (Index i = first; i < first + group_; ++i) {
        const auto& [place, a, z] = (*sets[seat])[i];
        const T least = std::numeric_limits<T>::epsilon() * (std::sqrt(limit) + l1[place.atom]);
        if (z != 0 || (is_exact_ && std::abs(a) > least)) return true;
        energy += square(shrinkage_(lag * a + c[place.atom], l1[place.atom]));
      }
    }
    return energy > limit;
  }

  // Appends the group at this index, copied from entry `first` of the sets, or as zeros without
  // sets.
  void take(Place place, WorkingSet<T>* const* sets, Index first, const T* c,
            std::vector<T>* found) {
    for (Index seat = 0; seat < seats_; ++seat, c += pitch_) {
      for (Index i = 0; i < group_; ++i) {
        const Entry<T> zero = {place_at(place.position, place.atom + i), 0, 0};
        next_[seat].push_back(sets != nullptr ? (*sets[seat])[first + i] : zero);
        found[seat].push_back(c[place.atom + i]);
      }
    }
  }

  const FilterBank<T>* bank_;
  Shrinkage<T> shrinkage_;
  bool is_exact_;
  Index seats_, pitch_;
  Index group_, span_;        // atoms in a group, and in the fewest groups that fill a vector
  std::uint64_t starts_ = 0;  // the lanes on which those groups start
  Buffer<T> patches_, products_;
  Buffer<T> energies_, limits_;  // for one position, padded by a vector
  Buffer<Vector<T>> dense_;
  std::vector<WorkingSet<T>> next_;
  Index tile_ = 0;
};

}  // namespace deepadmm
