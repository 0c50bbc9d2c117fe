// A product's input as the dense microkernels read it: [block of columns][token][column in the block].
#pragma once
#include "panels.h"

namespace sparsec::panels {

// Calls visit(token, segment, its inputs), which are zero in the padding and in the outlier columns.
template <class Visit> void eachInputSegment(const Product& product, size_t length, const Visit& visit) {
  const Matrix& matrix = product.matrix;
  parallelRanges(product.tokens, 16, [&](size_t begin, size_t end) {
    Scratch<float> copy(matrix.paddedCols);
    for (size_t token = begin; token < end; token++) {
      const float* source = product.input + token * matrix.cols;
      if (matrix.cols < matrix.paddedCols || matrix.outliers.size > 0) {
        std::memset(copy.data + matrix.cols, 0, (matrix.paddedCols - matrix.cols) * sizeof(float));
        source = static_cast<float*>(std::memcpy(copy.data, source, matrix.cols * sizeof(float)));
        for (size_t i = 0; i < matrix.outliers.size; i++) copy[matrix.outliers[i]] = 0;
      }
      matrix.eachSegment(length, [&](const Segment& segment) { visit(token, segment, source + segment.first); });
    }
  });
}

// For integer weights each segment of each token is rounded with a scale of its own, which keeps a huge channel
// from coarsening more than its neighbours.
template <class Dot> struct Activations {
  static constexpr size_t blockCols = Dot::integer ? longestSegment : longestSegment / 2;
  static constexpr size_t wordsIn(size_t cols) { return cols / Dot::depth * Dot::words; }
  static constexpr size_t stride = blockCols / Dot::depth * Dot::words;

  const size_t tokens, length;
  Scratch<int32_t> words;
  Scratch<Rounding> roundings;

  // A segment's length is a power of two, so that none crosses a block.
  Activations(const Matrix& matrix, const Product& product)
      : tokens(product.tokens),
        length(matrix.groups > 1 ? smaller(blockCols, matrix.groupSize & -matrix.groupSize) : blockCols),
        words(checkedProduct(divideUp(matrix.cols, blockCols), tokens, stride)),
        roundings(divideUp(matrix.cols, length) * tokens) {
    eachInputSegment(product, length, [&](size_t token, const Segment& segment, const float* source) {
      roundings[segment.index * tokens + token] = Dot::encode(source, segment.length, at(segment, token));
    });
  }

  int32_t* at(const Segment& segment, size_t token) const {
    return &words[(segment.first / blockCols * tokens + token) * stride + wordsIn(segment.first % blockCols)];
  }
  const Rounding* roundingAt(const Segment& segment, size_t token) const {
    return &roundings[segment.index * tokens + token];
  }
};

}  // namespace sparsec::panels
