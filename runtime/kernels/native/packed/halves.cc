#include "halves.h"

namespace sparsec {
namespace {

using namespace simd;

// Branch-free and the same on every instruction set; packing is not where the time goes.
Ints nearestHalves(Floats values) {
  const Ints size = (Ints)abs(values);
  // Adding 0.5 leaves a subnormal half's bits, rounded, at the bottom of the float.
  const Ints subnormal = (Ints)((Floats)size + 0.5f) - (126 << 23);
  const Ints normal = (size - (112 << 23) + 0xfff + ((size >> 13) & 1)) >> 13;
  const Ints special = size > 0x7f800000 ? broadcast(0x7e00) : broadcast(0x7c00);
  return (size >= 143 << 23 ? special : size < 113 << 23 ? subnormal : normal) | (((Ints)values >> 16) & 0x8000);
}

bool floatsToHalves(In<float> values, Out<uint16_t> halves) {
  halves.first(values.size);
  Ints largest{};
  for (size_t i = 0; i < values.size; i += lanes) {
    const Ints bits = nearestHalves(loadPartial(values.data + i, values.size - i));
    largest = max(largest, bits & 0x7fff);
    for (size_t lane = 0; lane < smaller(lanes, values.size - i); lane++) halves[i + lane] = uint16_t(bits[lane]);
  }
  return reduceMax(largest) < 0x7c00;
}
SPARSEC_KERNEL(floatsToHalves);

void halvesToFloats(In<uint16_t> halves, Out<float> values) {
  values.first(halves.size);
  size_t i = 0;
  for (; i + lanes <= halves.size; i += lanes) store(values.data + i, loadHalves(halves.data + i));
  if (i == halves.size) return;
  uint16_t rest[lanes] = {};
  std::memcpy(rest, halves.data + i, (halves.size - i) * 2);
  storePartial(values.data + i, loadHalves(rest), halves.size - i);
}
SPARSEC_KERNEL(halvesToFloats);

}  // namespace
}  // namespace sparsec
