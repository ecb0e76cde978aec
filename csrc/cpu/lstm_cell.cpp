// An LSTM cell whose gates are sums of gathered rows, so that a product shared by many walks is
// computed once and never copied out to each.
#include <nanobind/stl/vector.h>

#include "cpu/parallel.h"
#include "cpu/simd/primitives.h"

namespace polo {
namespace {

template <typename T>
nb::tuple lstm_cell(std::vector<In<T>> terms, In<i64> index, In<T> previous, In<i64> parent) {
  const i64 count = rows(parent), dim = columns(previous), width = 4 * dim;
  Out<T> hidden(count, dim), cell(count, dim), gates(count, width);
  parallel_for(count, 64, [&](i64 i) {
    T* __restrict sum = gates.data() + i * width;
    for (std::size_t t = 0; t < terms.size(); ++t) {
      const T* __restrict row = terms[t].data() + index.data()[t * count + i] * width;
      for (i64 d = 0; d < width; ++d) sum[d] = t ? sum[d] + row[d] : row[d];
    }
    simd<T>().lstm(sum, previous.data() + parent.data()[i] * dim, hidden.data() + i * dim,
                   cell.data() + i * dim, dim);
  });
  return results(hidden, cell, gates);
}

template <typename T>
nb::tuple lstm_cell_backward(In<T> gates, In<T> previous, In<i64> parent, In<T> cell,
                             In<T> grad_hidden, Maybe<T> grad_cell) {
  const i64 count = rows(parent), dim = columns(previous), width = 4 * dim;
  Out<T> grad_gates(count, width), grad_previous(count, dim);
  parallel_for(count, 64, [&](i64 i) {
    simd<T>().lstm_backward(gates.data() + i * width, previous.data() + parent.data()[i] * dim,
                            cell.data() + i * dim, grad_hidden.data() + i * dim,
                            grad_cell ? grad_cell->data() + i * dim : nullptr,
                            grad_gates.data() + i * width, grad_previous.data() + i * dim, dim);
  });
  return results(grad_gates, grad_previous);
}

Export exported([](nb::module_& m) {
  m.def("lstm_cell", lstm_cell<float>);
  m.def("lstm_cell", lstm_cell<double>);
  m.def("lstm_cell_backward", lstm_cell_backward<float>);
  m.def("lstm_cell_backward", lstm_cell_backward<double>);
});

}  // namespace
}  // namespace polo
