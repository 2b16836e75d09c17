// Products of small matrices that stay in the cache.
#pragma once

#include "register_tile.h"

namespace deepadmm {

// A view of a matrix. A `row_pitch` of zero repeats one row.
template <class T>
struct Strided {
  T* values = nullptr;
  Index row_pitch = 0;
  Index column_pitch = 1;

  [[nodiscard]] Strided transposed() const { return {values, column_pitch, row_pitch}; }
  [[nodiscard]] T* at(Index row, Index column) const {
    return values + row * row_pitch + column * column_pitch;
  }
};

// result = start + left · right. Only `left` may have a column pitch, and `start` may be null.
template <class T>
struct Product {
  Strided<T> result;
  Strided<const T> start, left, right;
  Index depth;

  // `columns` is a whole number of vectors.
  void run(Index rows, Index columns) const { from_column<kWidestTile>(0, rows, columns); }

 private:
  template <Index Vectors>
  void from_column(Index column, Index rows, Index columns) const {
    for (; column + Vectors * kLanes<T> <= columns; column += Vectors * kLanes<T>) {
      Index row = 0;
      for (; row + 6 <= rows; row += 6) tile<6, Vectors>(row, column);
      for (; row + 4 <= rows; row += 4) tile<4, Vectors>(row, column);
      for (; row + 2 <= rows; row += 2) tile<2, Vectors>(row, column);
      if (row < rows) tile<1, Vectors>(row, column);
    }
    if constexpr (Vectors > 1) from_column<Vectors - 1>(column, rows, columns);
  }

  template <Index Rows, Index Vectors>
  [[gnu::noinline]] void tile(Index row, Index column) const {
    RegisterTile<T, Rows, Vectors> sums;
    const T* a = left.at(row, 0);
    const T* b = right.values + column;
    for (Index k = depth; k > 0; --k, a += left.column_pitch, b += right.row_pitch)
      sums.add_product(a, left.row_pitch, b);
    if (start.values != nullptr)
      sums.add(start.values + row * start.row_pitch + column, start.row_pitch);
    sums.write(result.values + row * result.row_pitch + column, result.row_pitch);
  }
};

// A matrix that owns its values. Its rows are padded with zeros to whole vectors.
template <class T>
class Matrix {
 public:
  Matrix(Index rows, Index columns)
      : rows_(rows), columns_(round_up(columns, kLanes<T>)), values_(rows_ * columns_) {}

  Matrix(Index rows, Index columns, Strided<const T> source) : Matrix(rows, columns) {
    for (Index i = 0; i < rows; ++i) {
      for (Index j = 0; j < columns; ++j) row(i)[j] = *source.at(i, j);
    }
  }

  [[nodiscard]] Index columns() const { return columns_; }
  T* row(Index index) { return values_.data() + index * columns_; }
  [[nodiscard]] const T* row(Index index) const { return values_.data() + index * columns_; }
  [[nodiscard]] Strided<const T> view() const { return {values_.data(), columns_}; }

  // Sets `count` contiguous rows of `result` to start + left · this.
  void apply(Strided<const T> left, Index count, T* result, Strided<const T> start = {}) const {
    Product<T>{{result, columns_}, start, left, view(), rows_}.run(count, columns_);
  }

  // Adds leftᵀ · right, where each has `count` rows.
  void accumulate(Strided<const T> left, Strided<const T> right, Index count) {
    Product<T>{{row(0), columns_}, view(), left.transposed(), right, count}.run(rows_, columns_);
  }

  void operator+=(const Matrix& other) {
    for (Index i = 0; i < length(values_); ++i) values_[i] += other.values_[i];
  }

 private:
  Index rows_, columns_;
  Buffer<T> values_;
};

}  // namespace deepadmm
