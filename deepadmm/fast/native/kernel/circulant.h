// (ρI + DDᵀ)⁻¹ for filters of stride 1: one small Hermitian system at each frequency.
#pragma once

#include "real_transform.h"
#include "team.h"

namespace deepadmm {

template <class T>
class Circulant {
 public:
  using Value = typename Fft<T>::Value;

  // What one crew needs while it solves.
  struct Workspace {
    Buffer<Value> spectrum, factors;
    T factorised_at = 0;
  };

  Circulant(const Geometry& geometry, const T* filters, Team& team)
      : transform_(geometry.code, geometry.channels),
        channels_(geometry.channels),
        spares_(team.size(), Buffer<Value>(transform_.spare_size())),
        gram_(channels_) {
    const Crew crew(team);
    const Buffer<T> by_tap = atoms_last(geometry, filters);
    for (Index channel = 0; channel < channels_; ++channel) {
      auto& column = gram_[channel];
      forward_columns(response(geometry, by_tap, channel).data(), column, crew);
      crew.each(transform_.blocks(), [&](Index block, Index member) {
        transform_.template transform_block<false>(column.data(), block, spares_[member].data());
      });
    }
  }

  [[nodiscard]] Index groups() const { return transform_.groups(); }

  // Calls emit(group, offset, values, count) with every part of the solution.
  template <class Emit>
  void solve(const T* signal, T rho, Workspace& space, const Crew& crew, Emit emit) {
    forward_columns(signal, space.spectrum, crew);
    const Index per_block = transform_.frequencies_in_block() * triangle(channels_);
    const bool is_stale = space.factorised_at != rho;
    if (channels_ > 1) space.factors.resize(transform_.blocks() * per_block);
    crew.each(transform_.blocks(), [&](Index block, Index member) {
      transform_.template transform_block<false>(space.spectrum.data(), block,
                                                 spares_[member].data());
      for (Index frequency = 0; frequency < transform_.frequencies_in_block(); ++frequency) {
        const Index at = block * transform_.block_size() + frequency * channels_;
        Value* const x = space.spectrum.data() + at;
        if (channels_ == 1) {
          *x = x->scaled(1 / (larger(gram_[0][at].re, Vector<T>{}) + rho));
        } else {
          Value* const factors =
              &space.factors[block * per_block + frequency * triangle(channels_)];
          if (is_stale) factorise(at, rho, factors);
          substitute(factors, x);
        }
      }
      transform_.template transform_block<true>(space.spectrum.data(), block,
                                                spares_[member].data());
    });
    space.factorised_at = rho;
    crew.each(groups(), [&](Index group, Index member) {
      transform_.inverse_columns(
          space.spectrum.data(), group, spares_[member].data(),
          [&](Index at, const T* values, Index count) { emit(group, at, values, count); });
    });
  }

 private:
  static Index triangle(Index rows) { return rows * (rows + 1) / 2; }

  static Buffer<T> atoms_last(const Geometry& geometry, const T* filters) {
    const Index taps = volume(geometry.kernel) * geometry.channels;
    const Index padded = round_up(geometry.atoms, kLanes<T>);
    Buffer<T> by_tap(taps * padded);
    for (Index atom = 0; atom < geometry.atoms; ++atom) {
      for (Index tap = 0; tap < taps; ++tap)
        by_tap[tap * padded + atom] = filters[atom * taps + tap];
    }
    return by_tap;
  }

  // DDᵀ on an impulse in one channel: the filters' autocorrelations, wrapped around the signal.
  static Buffer<T> response(const Geometry& geometry, const Buffer<T>& by_tap, Index channel) {
    const Index channels = geometry.channels;
    const Index padded = round_up(geometry.atoms, kLanes<T>);
    std::vector<Extent> taps;
    for (Index tap = 0; tap < volume(geometry.kernel); ++tap) {
      taps.push_back(Tiling::split(tap, geometry.kernel));
      for (int axis = 0; axis < 3; ++axis) taps.back()[axis] %= geometry.code[axis];
    }
    Buffer<T> signal(volume(geometry.code) * channels);
    for (Index from = 0; from < length(taps); ++from) {
      const T* const source = &by_tap[(from * channels + channel) * padded];
      for (Index to = 0; to < length(taps); ++to) {
        Index at = 0;
        for (int axis = 0; axis < 3; ++axis) {
          const Index lag = taps[to][axis] - taps[from][axis];
          at = at * geometry.code[axis] + (lag < 0 ? lag + geometry.code[axis] : lag);
        }
        for (Index other = 0; other < channels; ++other) {
          const T* const target = &by_tap[(to * channels + other) * padded];
          Vector<T> products = {};
          for (Index i = 0; i < padded; i += kLanes<T>)
            products += load(source + i) * load(target + i);
          signal[at * channels + other] += sum<T>(products);
        }
      }
    }
    return signal;
  }

  void forward_columns(const T* signal, Buffer<Value>& spectrum, const Crew& crew) {
    spectrum.resize(transform_.blocks() * transform_.block_size());
    crew.each(groups(), [&](Index group, Index member) {
      transform_.forward_columns(signal, group, spectrum.data(), spares_[member].data());
    });
  }

  // L diag(d) Lᴴ by rows, with 1/d and d on the diagonal. No pivot is truly below ρ.
  void factorise(Index at, T rho, Value* factors) const {
    for (Index i = 0; i < channels_; ++i) {
      Value* const row = factors + triangle(i);
      for (Index j = 0; j <= i; ++j) {
        const Value* const above = factors + triangle(j);
        Value entry = gram_[j][at + i];
        for (Index k = 0; k < j; ++k) {
          entry = entry - (row[k] * above[k].conjugate()).scaled(factors[triangle(k) + k].im);
        }
        if (j < i) {
          row[j] = entry.scaled(above[j].re);
        } else {
          const Vector<T> pivot = larger(entry.re, Vector<T>{}) + rho;
          row[j] = {1 / pivot, pivot};
        }
      }
    }
  }

  void substitute(const Value* factors, Value* x) const {
    for (Index i = 1; i < channels_; ++i) {
      Value entry = x[i];
      for (Index j = 0; j < i; ++j) entry = entry - factors[triangle(i) + j] * x[j];
      x[i] = entry;
    }
    for (Index j = channels_ - 1; j >= 0; --j) {
      Value entry = x[j].scaled(factors[triangle(j) + j].re);
      for (Index i = j + 1; i < channels_; ++i) {
        entry = entry - factors[triangle(i) + j].conjugate() * x[i];
      }
      x[j] = entry;
    }
  }

  RealTransform<T> transform_;
  Index channels_;
  std::vector<Buffer<Value>> spares_;  // one for each member of the team
  std::vector<Buffer<Value>> gram_;    // a spectrum for each column of DDᵀ
};

}  // namespace deepadmm
