// Sparse codes as records that select their inputs from a window. windows.ts describes the layout.
#pragma once
#include "readers.h"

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

// One number for each slot of half a record.
using Slots = VectorOf<uint16_t, 32>::Type;
constexpr Slots slotIndices = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};

// Calls visit(rows in the strip, columns in the segment, codes) for each half of each record.
// Columns stay below longestWindowSegment + windowCols.
template <bool pairs, class Visit> SPARSEC_INLINE void eachHalf(In<Record<pairs>> records, const Visit& visit) {
  using Bytes = VectorOf<uint8_t, 16>::Type;
  uint16_t windows[2] = {};
  for (size_t step = 0; step < records.size; step++) {
    const Record<pairs>& record = records[step];
    __builtin_prefetch(reinterpret_cast<const char*>(&record) + prefetchBytes);
    SPARSEC_UNROLL for (int half = 0; half < 2; half++) {
      Slots columns;
      if constexpr (pairs) {
        const uint64_t places = readAs<uint64_t>(record.places) >> 4 * half;
        columns = (__builtin_convertvector((Bytes)(VectorOf<uint64_t, 16>::Type){places, places >> 2}, Slots) & 3) + (slotIndices & 2) * 2;
        columns += uint16_t(8 * step);
      } else {
        windows[half] = (windows[half] + record.advances[half]) % longestWindowSegment;
        columns = (__builtin_convertvector(readAs<Bytes>(record.places), Slots) >> 4 * half & 15) + windows[half];
      }
      visit(slotIndices / 4 + uint16_t(4 * half), columns, record.codes + 16 * half);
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
