// A product's input as the dense microkernels read it: [block of columns][token][column in the block].
#pragma once
#include "panels.h"

namespace sparsec::panels {

// sum + the products of one operand with one broadcast input: a float, or a pair of int16.
SPARSEC_INLINE Floats multiplyAdd(Floats weights, Floats inputs, Floats sum) { return fma(weights, inputs, sum); }
SPARSEC_INLINE Ints multiplyAdd(Ints weights, Ints inputs, Ints sum) {
#if defined(SPARSEC_AVX512)
  return (Ints)_mm512_dpwssd_epi32((__m512i)sum, (__m512i)weights, (__m512i)inputs);
#elif defined(SPARSEC_AVX2)
  // As an intrinsic, the compiler regroups an unrolled loop's additions and spills the sums.
  asm("vpaddd %1, %0, %0" : "+x"(sum) : "x"(_mm256_madd_epi16((__m256i)weights, (__m256i)inputs)));
  return sum;
#elif defined(__SSE2__)
  return sum + (Ints)__builtin_ia32_pmaddwd128((Shorts)weights, (Shorts)inputs);
#else
  const auto low = [](Ints pairs) { return (Ints)((Vector<uint32_t>)pairs << 16) >> 16; };
  return sum + low(weights) * low(inputs) + (weights >> 16) * (inputs >> 16);
#endif
}

// The bound of a rounding scale: NaN if an input is not finite, and never so small that its inverse overflows.
inline float largestMagnitude(const float* source, size_t count) {
  Ints sizes{};
  for (size_t i = 0; i < count; i += lanes) sizes = max(sizes, (Ints)abs(load(source + i)));
  const int32_t bits = reduceMax(sizes);
  return bits >= 0x7f800000 ? __builtin_nanf("") : larger(readAs<float>(&bits), 1e-30f);
}

// Adding 1.5 * 2^23 rounds to an integer and leaves it in the low bits. NaN gives some small number.
SPARSEC_INLINE Ints nearestInts(Floats values) { return ((Ints)(values + 12582912.0f) & 0x7fffff) - 0x400000; }

// Calls visit(token, segment, its inputs), which are zero in the padding and in the outlier columns.
template <class Visit> void eachInputSegment(const Matrix& matrix, const float* input, size_t tokens, size_t length, const Visit& visit) {
  parallelRanges(tokens, 16, [&](size_t begin, size_t end) {
    Scratch<float> copy(matrix.paddedCols);
    for (size_t token = begin; token < end; token++) {
      const float* source = input + token * matrix.cols;
      if (matrix.cols < matrix.paddedCols || matrix.outliers.size > 0) {
        std::memset(copy.data + matrix.cols, 0, (matrix.paddedCols - matrix.cols) * sizeof(float));
        source = static_cast<float*>(std::memcpy(copy.data, source, matrix.cols * sizeof(float)));
        for (size_t i = 0; i < matrix.outliers.size; i++) copy[matrix.outliers[i]] = 0;
      }
      matrix.eachSegment(length, [&](const Segment& segment) { visit(token, segment, source + segment.first); });
    }
  });
}

// For integer weights each segment of each token is rounded to int16 with a scale of its own, which keeps
// a huge channel from coarsening more than its neighbours.
template <bool integer> struct Activations {
  using Input = std::conditional_t<integer, int32_t, float>;
  struct Rounding {
    float scale;
    int32_t sum;
  };

  static constexpr size_t stride = longestSegment / 2, depth = integer ? 2 : 1, blockCols = stride * depth;

  const size_t tokens, length;
  Scratch<Input> inputs;
  Scratch<Rounding> roundings;

  // A segment's length is a power of two, so that none crosses a block.
  Activations(const Matrix& matrix, const float* input, size_t tokens)
      : tokens(tokens), length(matrix.groups > 1 ? smaller(blockCols, matrix.groupSize & -matrix.groupSize) : blockCols),
        inputs(checkedProduct(divideUp(matrix.cols, blockCols), tokens, stride)), roundings(divideUp(matrix.cols, length) * tokens) {
    eachInputSegment(matrix, input, tokens, length, [&](size_t token, const Segment& segment, const float* source) {
      if constexpr (integer) roundings[segment.index * tokens + token] = round(source, segment.length, at(segment, token));
      else std::memcpy(at(segment, token), source, segment.length * sizeof(float));
    });
  }

  Input* at(const Segment& segment, size_t token) const {
    return &inputs[(segment.first / blockCols * tokens + token) * stride + segment.first % blockCols / depth];
  }
  const Rounding* roundingAt(const Segment& segment, size_t token) const { return &roundings[segment.index * tokens + token]; }

 private:
  static Rounding round(const float* source, size_t count, int32_t* pairs) {
    const float largest = largestMagnitude(source, count), inverse = 32767.0f / largest;
    Ints sums{};
    for (size_t i = 0; i < count; i += lanes) {
      const Ints codes = nearestInts(load(source + i) * inverse);
      sums += codes;
      writeAs(pairs + i / 2, __builtin_convertvector(codes, typename VectorOf<int16_t, vectorBytes / 2>::Type));
    }
    return {largest / 32767.0f, reduceSum(sums)};
  }
};

}  // namespace sparsec::panels
