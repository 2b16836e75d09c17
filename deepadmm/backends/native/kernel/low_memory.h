// Prepares a thread so that it can report a failed allocation by an exception.
#pragma once

#include <sys/resource.h>

#include <cstdlib>
#include <exception>

namespace deepadmm {

// The C++ runtime keeps its exception state in thread-local data. glibc allocates that at a
// thread's first exception, and aborts the process if it cannot. Each thread therefore checks that
// memory is free and forces that allocation before any work. Returns false if no memory is free.
inline bool prepare_to_throw() noexcept {
  constexpr std::size_t kRoom = std::size_t{32} << 10;
  void* volatile room = std::malloc(kRoom);  // volatile, or the compiler would drop these calls
  if (room == nullptr) return false;
  std::free(room);
  [[maybe_unused]] const volatile int in_flight = std::uncaught_exceptions();
  return true;
}

// True if even a small allocation may fail, as under `ulimit -v` or `ulimit -d`.
inline bool memory_is_capped() noexcept {
  const auto is_limited = [](auto resource) {
    rlimit limit = {};
    return getrlimit(resource, &limit) == 0 && limit.rlim_cur != RLIM_INFINITY;
  };
  return is_limited(RLIMIT_AS) || is_limited(RLIMIT_DATA);
}

}  // namespace deepadmm
