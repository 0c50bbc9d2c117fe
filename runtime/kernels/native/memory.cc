#include "kernel.h"

namespace sparsec {
namespace {

size_t bytesToAlignment(In<uint8_t> bytes) { return -reinterpret_cast<uintptr_t>(bytes.data) % 64; }
SPARSEC_KERNEL(bytesToAlignment);

}  // namespace
}  // namespace sparsec
