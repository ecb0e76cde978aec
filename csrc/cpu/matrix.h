// A dense matrix for the kernels that run a whole network.
#pragma once

#include <algorithm>

#include "buffer.h"
#include "cpu/simd/primitives.h"

namespace polo {

// A matrix that keeps its memory from one query to the next. A new shape loses its values.
class Matrix {
 public:
  void shape(i64 rows, i64 columns) {
    rows_ = rows, columns_ = columns;
    if (room_ < rows * columns)
      values_ = allocate<float>(2 * rows * columns), room_ = 2 * rows * columns;
  }
  void zeros(i64 rows, i64 columns) {
    shape(rows, columns);
    std::fill_n(values_.get(), rows * columns, 0.0f);
  }
  // Gives it `rows` rows, each a copy of what `from(row)` points to.
  template <typename From>
  void fill(i64 rows, i64 columns, const From& from) {
    shape(rows, columns);
    for (i64 i = 0; i < rows; ++i) std::copy_n(from(i), columns, (*this)[i]);
  }
  float* operator[](i64 row) { return values_.get() + row * columns_; }
  // Adds `x[:, :depth]` times the `[depth, count]` weights to the columns from `first` on.
  void add_product(Matrix& x, i64 depth, const float* weight, i64 count, i64 first = 0) {
    simd<float>().accumulate({(*this)[0] + first, columns_, nullptr, rows_}, {x[0], x.columns_, 1},
                             {weight, count, nullptr, depth}, count);
  }

 private:
  Buffer<float> values_;
  i64 room_ = 0, rows_ = 0, columns_ = 0;
};

inline void add_to(float* __restrict sum, const float* __restrict values, i64 count) {
  for (i64 i = 0; i < count; ++i) sum[i] += values[i];
}

}  // namespace polo
