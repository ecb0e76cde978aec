// A launch's arguments as they cross from Python: integers and raw addresses, by name and type.
#pragma once

#include <map>
#include <stdexcept>
#include <string>
#include <type_traits>
#include <utility>

#include "common.h"

namespace polo::cuda {

// The type is a tensor's dtype, "int" for a number, or "none" for a null pointer.
using Arguments = std::map<std::string, std::pair<std::string, i64>>;

template <typename T>
constexpr const char* dtype_name() {
  if (std::is_floating_point_v<T>) return sizeof(T) == 4 ? "float32" : "float64";
  return sizeof(T) == 4 ? "int32" : "int64";
}

// Converts one argument to the field that it initialises, or throws.
class Argument {
 public:
  Argument(const Arguments& all, const char* name) : name_(name) {
    const auto found = all.find(name);
    if (found == all.end()) throw std::invalid_argument(name_ + " is missing");
    type_ = found->second.first, value_ = found->second.second;
  }

  i64 number() const { return expect("int"); }
  bool is(const char* type) const { return type_ == type; }

  template <typename T>
  operator T*() const {
    if (is("none")) return nullptr;
    return reinterpret_cast<T*>(static_cast<std::uintptr_t>(expect(dtype_name<T>())));
  }

 private:
  i64 expect(const char* type) const {
    if (!is(type)) throw std::invalid_argument(name_ + " must be " + type + ", not " + type_);
    return value_;
  }

  std::string name_, type_;
  i64 value_;
};

struct Reader {
  const Arguments& all;
  Argument operator[](const char* name) const { return {all, name}; }
};

}  // namespace polo::cuda
