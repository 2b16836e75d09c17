// The general penalty:  Σ bound · weight · ‖z_g‖₂  +  Σ l1·|z|  +  Σ l2/2 · z².
//
// A group g is a run of atoms at one position, in all the samples of a bundle. Its entries share
// their bound, their weight and their l2.
#pragma once

#include <cmath>

#include "shrinkage.h"

namespace deepadmm {

// The caller's arrays, which must outlive the coder.
struct Terms {
  const void* l1;       // (atoms,)
  const void* l2;       // (atoms,)
  const void* weights;  // (batch, positions, atoms) with these strides, of which the last is 0 or 1
  Index sample_stride, position_stride, atom_stride;
  Index group;  // atoms in a group; it divides the number of atoms
};

// The penalty of one bundle, multiplied by a step size.
template <class T>
class Penalty {
 public:
  // A group is near its bound if its correlations, divided by `share`, exceed that bound.
  Penalty(const Terms& terms, const void* bounds, double step, double share, Index sample,
          Index atoms, Index padded)
      : terms_(terms),
        weights_(static_cast<const T*>(terms.weights) + sample * terms.sample_stride),
        atoms_(atoms) {
    bounds_.set(bounds, atoms, padded, step, share);
    l1_.set(terms.l1, atoms, padded, step, share);
    for (Index atom = 0; atom < atoms; ++atom) {
      l2_.push_back(static_cast<const T*>(terms.l2)[atom] * static_cast<T>(step));
      damping_.push_back(1 / (1 + l2_.back()));
    }
  }

  [[nodiscard]] Index atoms() const { return atoms_; }
  [[nodiscard]] const Thresholds<T>& l1() const { return l1_; }
  [[nodiscard]] bool varies_in_space() const { return terms_.position_stride != 0; }

  // Returns the threshold for a group's norm, which applies after shrinkage by l1.
  [[nodiscard]] T bound(Index in_code, Index atom) const {
    return bounds_.exact[atom] * weights(in_code)[atom * terms_.atom_stride];
  }

  // Computes, for each atom, the squared norm above which its group is near its bound.
  void list_near_energies(Index in_code, T* __restrict energies) const {
    const T* const near = bounds_.near.data();
    const T* const own = weights(in_code);
    if (terms_.atom_stride == 0) {
      for (Index atom = 0; atom < atoms_; ++atom) energies[atom] = square(near[atom] * own[0]);
    } else {
      for (Index atom = 0; atom < atoms_; ++atom) energies[atom] = square(near[atom] * own[atom]);
    }
  }

  // Returns the prox's factor for a group that has this norm after shrinkage by l1.
  [[nodiscard]] T gain(T norm, T bound, Index atom) const {
    const T left = larger(norm - bound, T{0});
    return left * damping_[atom] / larger(norm, std::numeric_limits<T>::min());
  }

  // Returns one entry's part of the penalty, in a group whose z has this norm.
  [[nodiscard]] double cost(double z, double norm, T bound, Index atom) const {
    if (z == 0) return 0;
    return (bound / norm + l2_[atom] / 2) * z * z + l1_.exact[atom] * std::abs(z);
  }

 private:
  [[nodiscard]] const T* weights(Index in_code) const {
    return weights_ + in_code * terms_.position_stride;
  }

  Terms terms_;
  const T* weights_;
  Index atoms_;
  Thresholds<T> bounds_, l1_;
  std::vector<T> l2_, damping_;
};

}  // namespace deepadmm
