// Sparse codes as records that select their inputs from a window. windows.ts describes the layout.
#pragma once
#include "panels.h"

namespace sparsec::panels {

constexpr size_t stripRows = 8, windowCols = 16;

template <bool pairs> struct Record {
  int8_t codes[32];
  uint8_t places[16], advances[2];
};
template <> struct Record<true> {
  int8_t codes[32];
  uint8_t places[8];
};
static_assert(sizeof(Record<true>) == 40 && sizeof(Record<false>) == 50);

template <class Body> void withRecordType(Layout layout, const Body& body) {
  require(layout == Layout::windows || layout == Layout::pairs, "the layout has no records");
  layout == Layout::pairs ? body(std::true_type()) : body(std::false_type());
}

// The records of one segment of one strip.
template <bool pairs> SPARSEC_INLINE In<Record<pairs>> recordsOf(const Matrix& matrix, size_t run) {
  const size_t begin = matrix.starts[run], end = matrix.starts[run + 1];
  require(begin <= end && end * sizeof(Record<pairs>) <= matrix.values.size && end - begin <= longestWindowSegment / (pairs ? 8 : 1),
          "a strip lies outside the values");
  return {static_cast<const Record<pairs>*>(matrix.values.data) + begin, end - begin};
}

// Calls visit(row in the strip, column in the segment, code). Columns stay below longestWindowSegment + windowCols.
template <bool pairs, class Visit> SPARSEC_INLINE void eachSlot(In<Record<pairs>> records, const Visit& visit) {
  size_t windows[2] = {};
  for (size_t step = 0; step < records.size; step++) {
    const Record<pairs> record = records[step];
    SPARSEC_UNROLL for (size_t half = 0; half < 2; half++) {
      if constexpr (!pairs) windows[half] = (windows[half] + record.advances[half]) % longestWindowSegment;
      SPARSEC_UNROLL for (size_t i = 0; i < 16; i++) {
        const size_t slot = 16 * half + i;
        if constexpr (pairs) visit(slot / 4, 8 * step + (slot & 2) * 2 + (record.places[slot % 8] >> slot / 8 * 2 & 3), record.codes[slot]);
        else visit(slot / 4, windows[half] + (record.places[i] >> 4 * half & 15), record.codes[slot]);
      }
    }
  }
}

// Writes a panel as dense cells, for which `cells` has panelRows * (paddedCols + overhang) bytes.
constexpr size_t overhang = longestWindowSegment + windowCols;
void scatterPanel(const Matrix& matrix, size_t panel, int8_t* cells);

// The readers of a few adjacent panels. Records cannot be read by column, so they are first made dense.
template <class Reader, size_t most> struct Readers {
  Scratch<int8_t> cells;
  Reader readers[most] = {};

  Readers(const Matrix& matrix, size_t panel, size_t count) : cells(matrix.windowed() ? panelRows * (count * matrix.paddedCols + overhang) : 1) {
    for (size_t i = 0; i < count; i++) {
      if (!matrix.windowed()) {
        readers[i] = Reader(matrix, panel + i);
      } else if constexpr (std::is_same_v<Reader, ByteReader<false>>) {
        scatterPanel(matrix, panel + i, &cells[i * panelRows * matrix.paddedCols]);
        readers[i].next = &cells[i * panelRows * matrix.paddedCols];
      }
    }
  }

  Reader& operator[](size_t index) { return readers[index]; }
};

}  // namespace sparsec::panels
