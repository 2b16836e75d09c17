// The working set of a tile: its few active codes, the scan that selects them, and their step.
#pragma once

#include "filter_bank.h"
#include "shrinkage.h"

namespace deepadmm {

template <class T>
struct Entry {
  Place place;
  T a, z;

  [[nodiscard]] T next_a(T alpha) const { return a + alpha * (z - a); }
};

template <class T>
using WorkingSet = std::vector<Entry<T>>;  // sorted by index

// One thread's scratch memory for a tile.
template <class T>
class Scanner {
 public:
  explicit Scanner(const FilterBank<T>& bank)
      : bank_(&bank), patch_(bank.tiling().patch_size()), products_(kRun * bank.padded_atoms()) {}

  // Every other method reads the signal of the last fetch.
  void fetch(const T* signal, Index tile) {
    bank_->tiling().fetch(signal, tile, patch_.data());
    tile_ = tile;
  }

  template <class Visit>
  void correlate(Visit visit) {
    bank_->correlate(patch_.data(), tile_, products_.data(), visit);
  }

  void gather(const WorkingSet<T>& set, std::vector<T>& found) const {
    bank_->gather(patch_.data(), set, found);
  }

  // Rebuilds the set from the codes whose correlation c exceeds `near`, and the old entries for
  // which keep(entry, c) is true. `found` receives their c. Returns ‖c‖² over all codes.
  template <class Keep>
  double scan(WorkingSet<T>& set, std::vector<T>& found, const T* near, Shrinkage<T> shrinkage,
              Keep keep) {
    constexpr Index kWord = 64;
    const Index padded = bank_->padded_atoms();
    const Entry<T>* old = set.data();
    const Entry<T>* const end = old + set.size();
    Vector<T> energy = {};
    next_.clear();
    found.clear();
    correlate([&](Index position, Index /*in_code*/, const T* c) {
      for (Index first = 0; first < padded; first += kWord) {
        std::uint64_t chosen = 0;
        for (Index i = first; i < std::min(first + kWord, padded); i += kLanes<T>) {
          energy += load(c + i) * load(c + i);
          chosen |= greater_bits<T>(shrinkage.pull(load(c + i)), load(near + i)) << (i - first);
        }
        const Entry<T>* earlier[kWord];
        std::uint64_t known = 0;
        for (; old != end && old->place.position == position && old->place.atom < first + kWord;
             ++old) {
          const Index bit = old->place.atom - first;
          earlier[bit] = old;
          known |= std::uint64_t{1} << bit;
          chosen |= static_cast<std::uint64_t>(keep(*old, c[old->place.atom])) << bit;
        }
        for_each_bit(chosen, [&](Index bit) {
          const bool is_known = (known >> bit & 1U) != 0;
          next_.push_back(is_known ? *earlier[bit]
                                   : Entry<T>{place_at(position, first + bit), 0, 0});
          found.push_back(c[first + bit]);
        });
      }
    });
    WorkingSet<T>(next_.begin(), next_.end()).swap(set);  // with no spare capacity
    return sum<T>(energy);
  }

 private:
  const FilterBank<T>* bank_;
  Buffer<T> patch_, products_;
  WorkingSet<T> next_;
  Index tile_ = 0;
};

// Adds one entry's step to the sums, given its new z, Dᵀq and Dᵀδ. With e = z − a, u is e − Dᵀq.
// The sums must already hold the norms of the dense part Dᵀq, and this corrects them on the set.
template <class T>
void add_move(Sums& sums, const Entry<T>& old, double z, T alpha, T c, T change) {
  const T a = old.next_a(alpha);
  const double dz = z - old.z;
  const double sparse_du = dz - (a - old.a);
  const double dense_du = alpha * change;
  sums.dz_sq += dz * dz;
  sums.du_sq += sparse_du * (sparse_du - 2 * dense_du);
  sums.dz_du += dz * (sparse_du - dense_du);
  sums.z_sq += z * z;
  sums.u_sq += (z - a) * (z - a - 2 * c);
}

// Updates each a, sets z = prox(index, entry), and adds Dz to the patch. `listed` is scratch.
template <class T, class Prox>
void step_entries(WorkingSet<T>& entries, T alpha, const FilterBank<T>& bank, T* patch,
                  std::vector<std::int32_t>& listed, Prox prox) {
  listed.resize(entries.size() + 1);
  std::int32_t* const nonzero = listed.data();
  Index count = 0;
  for (Index i = 0; i < length(entries); ++i) {
    Entry<T>& entry = entries[i];
    entry.a = entry.next_a(alpha);
    entry.z = prox(i, entry);
    nonzero[count] = static_cast<std::int32_t>(i);  // branchless, since a branch is unpredictable
    count += static_cast<Index>(entry.z != 0);
  }
  for (Index i = 0; i < count; ++i)
    bank.scatter(patch, entries[nonzero[i]].place, entries[nonzero[i]].z);
}

}  // namespace deepadmm
