// Lays a matrix out in panels, and reads rows back. See panels.ts.
#include "windows.h"

namespace sparsec::panels {
namespace {

template <class T> void transposePanel(const T* source, size_t count, size_t cols, size_t stride, T* target) {
  for (size_t first = 0; first < cols; first += 64) {
    const size_t end = smaller(first + 64, cols);
    for (size_t row = 0; row < count; row++) {
      for (size_t col = first; col < end; col++) {
        writeAs(target + col * panelRows + row, readAs<T>(reinterpret_cast<const uint8_t*>(source) + row * stride + col * sizeof(T)));
      }
    }
  }
}

void interleavePanels(AnyArray source, size_t rows, size_t cols, AnyArray target) {
  require(source.kind == target.kind && source.size >= checkedProduct(rows, cols) &&
              target.size >= checkedProduct(roundUp(rows, panelRows), cols), "the arrays do not match");
  withElementType(source.elementBytes(), [&](auto zero) {
    using T = decltype(zero);
    for (size_t row = 0; row < rows; row += panelRows) {
      transposePanel(static_cast<const T*>(source.data) + row * cols, smaller(panelRows, rows - row), cols, cols * sizeof(T),
                     static_cast<T*>(target.data) + row * cols);
    }
  });
}
SPARSEC_KERNEL(interleavePanels);

size_t countPanels(AnyArray elements, size_t rows, size_t cols, Out<uint32_t> starts) {
  const size_t panels = divideUp(rows, panelRows);
  require(elements.size >= checkedProduct(rows, cols) && rows * cols < INT32_MAX, "the elements do not fill the matrix");
  starts.first(panels + 1)[0] = 0;
  withElementType(elements.elementBytes(), [&](auto zero) {
    using T = decltype(zero);
    parallelRanges(panels, 4, [&](size_t begin, size_t end) {
      for (size_t panel = begin; panel < end; panel++) {
        const T* cells = static_cast<const T*>(elements.data) + panel * panelRows * cols;
        const size_t length = smaller(panelRows, rows - panel * panelRows) * cols;
        size_t count = 0, i = 0;
        for (; i + 8 <= length; i += 8) count += countBits(nonzeroBits(cells + i));
        for (; i < length; i++) count += cells[i] != 0;
        starts[panel + 1] = uint32_t(count);
      }
    });
  });
  for (size_t panel = 0; panel < panels; panel++) starts[panel + 1] += starts[panel];
  return starts[panels];
}
SPARSEC_KERNEL(countPanels);

// Writes the cells of up to 16 rows of codes into zeroed lines.
void arrangeCodes(const uint8_t* source, size_t count, size_t cols, size_t paddedCols, bool nibbles, uint8_t* lines) {
  uint32_t* words = reinterpret_cast<uint32_t*>(lines);
  transposePanel(reinterpret_cast<const uint32_t*>(source), count, cols / 4, cols, words);
  for (size_t row = 0; row < count; row++) std::memcpy(words + cols / 4 * panelRows + row, source + row * cols + cols / 4 * 4, cols % 4);
  const auto paired = [words](size_t at) {
    const Vector<uint32_t> quad = load(words + at);
    return (quad & 0xff0000ff) | (quad >> 8 & 0xff00) | (quad << 8 & 0xff0000);
  };
  if (!nibbles) {
    for (size_t at = 0; at < paddedCols * 4; at += lanes) store(words + at, paired(at));
    return;
  }
  const auto narrowed = [&](size_t at) {
    const Vector<uint32_t> biased = (paired(at) & 0x0f0f0f0f) ^ 0x08080808;
    return (biased | biased >> 4) & 0x00ff00ff;
  };
  for (size_t line = 0; line < paddedCols / 8; line++) {
    SPARSEC_EACH_PART {
      const size_t at = 2 * line * panelRows + part * lanes;
      store(words + line * panelRows + part * lanes, narrowed(at) | narrowed(at + panelRows) << 8);
    }
  }
}

void packPanels(AnyArray elements, size_t rows, size_t cols, AnyArray values, OptionalOut<uint8_t> masks, OptionalIn<uint32_t> starts) {
  const size_t panels = divideUp(rows, panelRows), paddedCols = roundUp(cols, 16), cells = checkedProduct(panelRows, paddedCols);
  const bool nibbles = values.is<uint8_t>();
  const size_t stored = nibbles ? cells / 2 : cells;
  require(elements.size >= checkedProduct(rows, cols) && (nibbles ? elements.is<int8_t>() && !masks : elements.kind == values.kind) &&
              (masks ? bool(starts) : values.size >= checkedProduct(panels, stored)), "the arrays do not match");
  masks.first(checkedProduct(panels, cells / 8));
  starts.first(panels + 1);
  withElementType(elements.elementBytes(), [&](auto zero) {
    using T = decltype(zero);
    T* const target = static_cast<T*>(values.data);
    parallelRanges(panels, 4, [&](size_t begin, size_t end) {
      Scratch<T> scratch(cells + 64);
      T* const dense = scratch.data;
      for (size_t panel = begin; panel < end; panel++) {
        const T* source = static_cast<const T*>(elements.data) + panel * panelRows * cols;
        const size_t count = smaller(panelRows, rows - panel * panelRows);
        if (count < panelRows || cols < paddedCols) std::memset(dense, 0, cells * sizeof(T));
        if constexpr (sizeof(T) == 1) arrangeCodes(source, count, cols, paddedCols, nibbles, dense);
        else transposePanel(source, count, cols, cols * sizeof(T), dense);
        if (!masks) {
          std::memcpy(target + panel * stored, dense, stored * sizeof(T));
          continue;
        }
        uint8_t* const mask = masks.data + panel * cells / 8;
        size_t kept = 0;
        for (size_t byte = 0, bytes = cells / 8; byte < bytes; byte++) {
          const unsigned bits = nonzeroBits(dense + 8 * byte);
          shuffleEight(dense + 8 * byte, shuffles.collect[bits], dense + kept);
          mask[byte] = uint8_t(bits);
          kept += countBits(bits);
        }
        require(starts[panel] + kept == starts[panel + 1] && starts[panel + 1] <= values.size, "the panel starts do not match the elements");
        std::memcpy(target + starts[panel], dense, kept * sizeof(T));
      }
    });
  });
}
SPARSEC_KERNEL(packPanels);

void panelLookup(SPARSEC_PANEL_PARAMETERS, In<int32_t> indices, Out<float> output) {
  const Matrix matrix(SPARSEC_PANEL_ARGUMENTS);
  output.first(checkedProduct(indices.size, cols));
  const size_t length = matrix.segmentLength(longestSegment);
  withReader(matrix, [&](auto unset) {
    parallelRanges(indices.size, 8, [&](size_t begin, size_t end) {
      for (size_t token = begin; token < end; token++) {
        require(size_t(indices[token]) < rows, "a row index is out of range");
        const size_t panel = size_t(indices[token]) / panelRows, row = size_t(indices[token]) % panelRows;
        float* target = output.data + token * cols;
        Readers<decltype(unset), 1> readers(matrix, panel, 1);
        alignas(64) float tile[longestSegment][panelRows];
        matrix.eachSegment(length, [&](const Segment& segment) {
          eachColumn(matrix, panel, segment, readers[0], [&](size_t col, size_t part, Floats weights) { store(tile[col] + part * lanes, weights); });
          for (size_t col = 0; col < smaller(segment.length, cols - segment.first); col++) target[segment.first + col] = tile[col][row];
        });
        for (size_t i = 0; i < outliers.size; i++) {
          target[outliers[i]] = loadHalves(matrix.outlierValues + (panel * outliers.size + i) * panelRows + row / lanes * lanes)[row % lanes];
        }
      }
    });
  });
}
SPARSEC_KERNEL(panelLookup);

}  // namespace
}  // namespace sparsec::panels
