#include "simd.h"

namespace sparsec {
namespace {

using namespace simd;

void accumulateColumns(In<float> x, size_t rows, size_t cols, size_t stride, OptionalOut<double> sums,
                       OptionalOut<double> squares) {
  constexpr size_t width = lanesOf<double>, rowsAtOnce = 8;
  const float* values = x.matrix(rows, cols, stride);
  double *sumData = sums.first(cols), *squareData = squares.first(cols);
  if (rows == 0) return;
  parallelRanges(cols, 384, [&](size_t begin, size_t end) {
    for (size_t top = 0; top < rows; top += rowsAtOnce) {
      for (size_t j = begin; j < end; j += width) {
        Doubles sum{}, square{};
        for (size_t i = top; i < smaller(top + rowsAtOnce, rows); i++) {
          const Floats loaded = loadPartial(values + i * stride + j, cols - j);
          VectorOf<float, vectorBytes / 2>::Type half;
          std::memcpy(&half, &loaded, sizeof half);
          const Doubles value = __builtin_convertvector(half, Doubles);
          sum += value;
          square = fma(value, value, square);
        }
        if (sumData) storePartial(sumData + j, loadPartial(sumData + j, end - j) + sum, end - j);
        if (squareData) storePartial(squareData + j, loadPartial(squareData + j, end - j) + square, end - j);
      }
    }
  });
}
SPARSEC_KERNEL(accumulateColumns);

template <class T> bool allFiniteTyped(Span<T> values) {
  bool finite = true;
  parallelRanges(values.size, 1 << 16, [&](size_t begin, size_t end) {
    // x - x is zero for a finite x, and NaN for any other.
    Vector<T> total{};
    for (size_t i = begin; i < end; i += lanesOf<T>) {
      const Vector<T> value = loadPartial(values.data + i, end - i);
      total += value - value;
    }
    if (reduceSum(total) != 0) __atomic_store_n(&finite, false, __ATOMIC_RELAXED);
  });
  return finite;
}

bool allFinite(AnyIn values) {
  return values.is<float>() ? allFiniteTyped(values.as<float>()) : allFiniteTyped(values.as<double>());
}
SPARSEC_KERNEL(allFinite);

}  // namespace
}  // namespace sparsec
