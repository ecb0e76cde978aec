// Arrays as they cross from Python, and the list of functions that the module exports.
// Shapes and index ranges are checked in torch_polo/ops before a kernel runs.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/optional.h>

#include <cstdlib>
#include <cstring>
#include <optional>
#include <vector>

#include "buffer.h"
#include "common.h"

namespace polo {

namespace nb = nanobind;

template <typename T>
using In = nb::ndarray<const T, nb::c_contig, nb::device::cpu>;
template <typename T>
using InOut = nb::ndarray<T, nb::c_contig, nb::device::cpu>;
template <typename T>
using Maybe = std::optional<In<T>>;

template <typename T>
const T* data_or_null(const Maybe<T>& array) {
  return array ? array->data() : nullptr;
}

template <typename Array>
i64 rows(const Array& array) {
  return static_cast<i64>(array.shape(0));
}

template <typename Array>
i64 columns(const Array& array) {
  return static_cast<i64>(array.shape(1));
}

// A new, uninitialised result array that Python will own.
template <typename T>
class Out {
 public:
  template <typename... Sizes>
  explicit Out(Sizes... sizes) {
    T* memory = allocate<T>((... * static_cast<std::size_t>(sizes))).release();
    nb::capsule owner(memory, free_aligned);
    array_ = Array(memory, {static_cast<std::size_t>(sizes)...}, owner);
  }

  T* data() const { return array_.data(); }
  T& operator[](i64 i) const { return data()[i]; }
  Out& fill(T value) {
    for (T *p = data(), *end = p + array_.size(); p != end; ++p) *p = value;
    return *this;
  }
  nb::object object() { return array_.cast(); }

 private:
  using Array = nb::ndarray<nb::numpy, T>;
  Array array_;
};

template <typename... T>
nb::tuple results(Out<T>... arrays) {
  return nb::make_tuple(arrays.object()...);
}

// A static `Export` in an operator's file adds the operator to the module.
struct Export {
  using Binder = void (*)(nb::module_&);
  static std::vector<Binder>& all() {
    static std::vector<Binder> binders;
    return binders;
  }
  explicit Export(Binder binder) { all().push_back(binder); }
};

}  // namespace polo
