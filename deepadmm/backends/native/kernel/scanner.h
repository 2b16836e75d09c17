// The correlations of a signal with the filters on one tile: all of them, a few, or the large ones.
#pragma once

#include "filter_bank.h"
#include "shrinkage.h"

namespace deepadmm {

// One thread's scratch memory for a tile.
template <class T>
class Scanner {
 public:
  explicit Scanner(const FilterBank<T>& bank)
      : bank_(&bank),
        patch_(bank.tiling().patch_size()),
        products_(kRun * bank.padded_atoms()),
        rough_products_(kRun * bank.rough().panel().padded()) {}

  // `correlate` and `gather` read the signal of the last `fetch` or `scan`.
  void fetch(const T* signal, Index tile) {
    bank_->tiling().fetch(signal, tile, patch_.data());
    tile_ = tile;
  }

  template <class Visit>
  void correlate(Visit visit) {
    bank_->correlate(patch_.data(), tile_, products_.data(), visit);
  }

  template <class Item>
  void gather(const std::vector<Item>& items, std::vector<T>& found) const {
    bank_->gather(patch_.data(), items, found);
  }

  // Lists, in order, every code whose correlation c exceeds its atom's limit. It may also list some
  // that come close. Returns ‖c‖² over all codes, to four digits unless `precise`.
  double scan(const T* signal, Index tile, const T* limits, Shrinkage<T> shrinkage, Keys& keys,
              bool precise = false) {
    fetch_alone(signal, tile);
    count_ = 0;
    const RoughFilters<T>& rough = bank_->rough();
    const double energy = !precise && rough.round(patch_, rough_) && rough.convert(limits, rough_)
                              ? scan_roughly(Shrinkage<float>(shrinkage.is_one_sided()))
                              : scan_exactly(limits, shrinkage);
    keys.assign(listed_.begin(), listed_.begin() + count_);
    return energy;
  }

 private:
  // Rounding reads the whole patch, so a smaller tile must leave nothing of an earlier one.
  void fetch_alone(const T* signal, Index tile) {
    std::fill(patch_.begin(), patch_.end(), T{0});
    fetch(signal, tile);
  }

  double scan_exactly(const T* limits, Shrinkage<T> shrinkage) {
    Vector<T> energy = {};
    correlate([&](Index position, Index /*in_code*/, const T* c) {
      energy += list<T>(position, bank_->padded_atoms(), limits, shrinkage,
                        [=](Index atom) { return std::pair(load(c + atom), load(c + atom)); });
    });
    return sum<T>(energy);
  }

  double scan_roughly(Shrinkage<float> shrinkage) {
    const float* const weights = bank_->rough().weights();
    Vector<float> energy = {};
    const auto visit = [&](Index position, Index /*in_code*/, const std::int32_t* sums) {
      energy += list<float>(
          position, length(rough_.limits), rough_.limits.data(), shrinkage, [=](Index atom) {
            const auto c = __builtin_convertvector(load(sums + atom), Vector<float>);
            return std::pair(c, c * load(weights + atom));
          });
    };
    bank_->correlate(rough_.pairs.data(), tile_, rough_products_.data(), visit);
    return sum<float>(energy) * square(bank_->rough().scale(rough_));
  }

  // read(atom) gives a vector of correlations, in the units of the limits and of the energy.
  template <class Real, class Read>
  Vector<Real> list(Index position, Index atoms, const Real* limits, Shrinkage<Real> shrinkage,
                    Read read) {
    if (length(listed_) < count_ + atoms) listed_.resize(2 * (count_ + atoms));
    Key* const listed = listed_.data();
    Index count = count_;
    Vector<Real> energy = {};
    for (Index atom = 0; atom < atoms; atom += kLanes<Real>) {
      const auto [c, weighted] = read(atom);
      energy += weighted * weighted;
      const std::uint64_t bits = greater_bits<Real>(shrinkage.pull(c), load(limits + atom));
      if (kVectorBytes == kCacheLine || bits != 0)  // AVX-512 lists faster than it branches
        count += list_bits<Real>(bits, key_of(place_at(position, atom)), listed + count);
    }
    count_ = count;
    return energy;
  }

  const FilterBank<T>* bank_;
  Buffer<T> patch_, products_;
  typename RoughFilters<T>::Patch rough_;
  Buffer<std::int32_t> rough_products_;
  Keys listed_;
  Index count_ = 0, tile_ = 0;
};

}  // namespace deepadmm
