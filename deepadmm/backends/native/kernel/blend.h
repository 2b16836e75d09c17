// The first of two codes in closed form, given w and the second layer's fit f = Ez₂:
//
//     z = argmin  P/2 ‖z − w‖² + Σ bound·|z| + μ/2 ‖z/norms − f‖²
#pragma once

#include "shrinkage.h"

namespace deepadmm {

template <class T>
class Blend {
 public:
  struct Lanes {  // for one vector of atoms
    Vector<T> keep, pull, threshold, reciprocal_norm, bound;
    Shrinkage<T> shrinkage;

    [[nodiscard]] Vector<T> code(Vector<T> w, Vector<T> fit) const {
      return shrinkage(keep * w + pull * fit, threshold);
    }
    [[nodiscard]] Vector<T> residual(Vector<T> z, Vector<T> fit) const {
      return z * reciprocal_norm - fit;
    }
  };

  // `norms` is padded to whole vectors, and `bounds` is (atoms,).
  Blend(const Buffer<T>& norms, const T* bounds, Index atoms, double mu, double penalty) {
    for (Index atom = 0; atom < length(norms); ++atom) {
      const double pull = mu / (double{norms[atom]} * norms[atom]);
      const T bound = atom < atoms ? bounds[atom] : 1;
      keep_.push_back(static_cast<T>(penalty / (pull + penalty)));
      pull_.push_back(static_cast<T>(norms[atom] * pull / (pull + penalty)));
      threshold_.push_back(static_cast<T>(bound / (pull + penalty)));
      reciprocal_norm_.push_back(1 / norms[atom]);
      bound_.push_back(bound);
    }
  }

  // Returns a function from the first atom of a vector to its lanes. It holds copies of the
  // pointers, so that a loop can keep them in registers.
  [[nodiscard]] auto lanes(Shrinkage<T> shrinkage) const {
    return [keep = keep_.data(), pull = pull_.data(), threshold = threshold_.data(),
            reciprocal = reciprocal_norm_.data(), bound = bound_.data(), shrinkage](Index atom) {
      return Lanes{load(keep + atom),       load(pull + atom),  load(threshold + atom),
                   load(reciprocal + atom), load(bound + atom), shrinkage};
    };
  }

 private:
  Buffer<T> keep_, pull_, threshold_, reciprocal_norm_, bound_;
};

}  // namespace deepadmm
