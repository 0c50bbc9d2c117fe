// A stack of reusable buffers for each thread, so that a kernel call allocates nothing once it is warm.
#include <cstdlib>

#include "../kernel.h"

namespace sparsec {
namespace {

constexpr size_t alignment = 64;
constexpr size_t maxDepth = 32;
constexpr size_t largestKept = size_t(64) << 20;

struct Stack {
  struct Buffer {
    void* memory;
    size_t bytes;
    void clear() {
      std::free(memory);
      *this = {};
    }
  } buffers[maxDepth] = {};
  size_t depth = 0;
  ~Stack() {
    for (Buffer& buffer : buffers) buffer.clear();
  }
};

thread_local Stack stack;

}  // namespace

void* acquireScratch(size_t bytes) {
  Stack& own = stack;
  require(own.depth < maxDepth, "too many scratch buffers at once");
  Stack::Buffer& buffer = own.buffers[own.depth];
  if (!buffer.memory || buffer.bytes < bytes) {
    buffer.clear();
    buffer.memory = std::malloc(checkedSum(bytes, alignment));
    require(buffer.memory, "out of memory");
    buffer.bytes = bytes;
  }
  own.depth++;
  return reinterpret_cast<void*>(roundUp(reinterpret_cast<uintptr_t>(buffer.memory), alignment));
}

void releaseScratch() {
  Stack& own = stack;
  Stack::Buffer& buffer = own.buffers[--own.depth];
  if (buffer.bytes > largestKept) buffer.clear();
}

}  // namespace sparsec
