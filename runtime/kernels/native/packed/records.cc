// Makes records from codes, and dense cells from records. See windows.ts.
#include "windows.h"

namespace sparsec::panels {
namespace {

// A row's nonzeros in one segment, closed by four columns that no window reaches.
struct RowList {
  uint16_t columns[longestWindowSegment + 16];
  int8_t codes[longestWindowSegment + 16];
  size_t count;

  void fill(const int8_t* source, size_t length) {
    size_t found = 0, col = 0;
    for (; col + 8 <= length; col += 8) {
      using Eight = VectorOf<uint16_t, 16>::Type;
      const unsigned bits = nonzeroBits(source + col);
      const uint64_t places = shuffles.collect[bits];
      writeAs(columns + found, __builtin_convertvector(readAs<VectorOf<uint8_t, 8>::Type>(&places), Eight) + uint16_t(col));
      shuffleEight(source + col, places, codes + found);
      found += countBits(bits);
    }
    for (; col < length; col++) {
      columns[found] = uint16_t(col), codes[found] = source[col];
      found += source[col] != 0;
    }
    for (size_t i = 0; i < 4; i++) columns[found + i] = 0x4000;
    count = found;
  }
};

// Fills one half of each record from four rows: the window starts at the earliest nonzero not yet placed.
template <bool write> size_t placeHalf(const RowList* lists, size_t half, Out<Record<false>> records) {
  size_t taken[4] = {}, window = 0;
  for (size_t step = 0;; step++) {
    size_t earliest = 0x4000;
    SPARSEC_UNROLL for (size_t row = 0; row < 4; row++) earliest = smaller<size_t>(earliest, lists[row].columns[taken[row]]);
    if (earliest == 0x4000) return step;
    const size_t advance = smaller<size_t>(earliest - window, 255);
    window += advance;
    if constexpr (write) records.first(step + 1)[step].advances[half] = uint8_t(advance);
    SPARSEC_UNROLL for (size_t row = 0; row < 4; row++) {
      // Four 16-bit distances from the window's start. Adding 0x7ff0 sets the top bit of those past its end.
      constexpr uint64_t each = 0x0001000100010001;
      const uint64_t distances = readAs<uint64_t>(lists[row].columns + taken[row]) - window * each;
      const size_t count = countBits(~(distances + 0x7ff0 * each) & 0x8000 * each);
      if constexpr (write) {
        const uint32_t used = uint32_t((uint64_t(1) << 8 * count) - 1);
        const uint64_t twos = ((distances & 15 * each) | (distances & 15 * each) >> 8) & 0x0000ffff0000ffff;
        const uint32_t places = uint32_t(twos | twos >> 16) & used;
        writeAs(records[step].codes + 16 * half + 4 * row, readAs<uint32_t>(lists[row].codes + taken[row]) & used);
        writeAs(records[step].places + 4 * row, readAs<uint32_t>(records[step].places + 4 * row) | places << 4 * half);
      }
      taken[row] += count;
    }
  }
}

void placePairs(const RowList* lists, Out<Record<true>> records) {
  for (size_t row = 0; row < stripRows; row++) {
    const RowList& list = lists[row];
    for (size_t i = 0; i < list.count; i++) {
      const size_t col = list.columns[i];
      require(i < 2 || list.columns[i - 2] / 4 != col / 4, "more than two of four codes are nonzero");
      const size_t slot = 4 * row + (col & 4) / 2 + (i > 0 && list.columns[i - 1] / 4 == col / 4);
      Record<true>& record = records.first(col / 8 + 1)[col / 8];
      record.codes[slot] = list.codes[i];
      record.places[slot % 8] |= uint8_t(col % 4 << slot / 8 * 2);
    }
  }
}

size_t runsOf(size_t rows, size_t cols, size_t length) {
  require(length > 0 && length <= longestWindowSegment && length % 16 == 0, "the segment length is out of range");
  return checkedProduct(roundUp(rows, panelRows) / stripRows, divideUp(cols, length));
}

// Calls visit(run, the lists of its rows) for each segment of each strip.
template <class Visit> void eachRun(In<int8_t> codes, size_t rows, size_t cols, size_t length, const Visit& visit) {
  codes.first(checkedProduct(rows, cols));
  const size_t segments = divideUp(cols, length);
  parallelRanges(runsOf(rows, cols, length), 16, [&](size_t begin, size_t end) {
    Scratch<RowList> lists(stripRows);
    for (size_t run = begin; run < end; run++) {
      const size_t first = run % segments * length;
      for (size_t i = 0, row = run / segments * stripRows; i < stripRows; i++, row++) {
        row < rows ? lists[i].fill(&codes[row * cols + first], smaller(length, cols - first)) : lists[i].fill(nullptr, 0);
      }
      visit(run, lists.data);
    }
  });
}

size_t countRecords(In<int8_t> codes, size_t rows, size_t cols, size_t length, bool pairs, Out<uint32_t> starts) {
  const size_t runs = runsOf(rows, cols, length);
  starts.first(runs + 1)[0] = 0;
  if (pairs) {
    for (size_t run = 0; run < runs; run++) starts[run + 1] = uint32_t(divideUp(smaller(length, cols - run % divideUp(cols, length) * length), 8));
  } else {
    eachRun(codes, rows, cols, length, [&](size_t run, const RowList* lists) {
      starts[run + 1] = uint32_t(larger(placeHalf<false>(lists, 0, {}), placeHalf<false>(lists + 4, 1, {})));
    });
  }
  for (size_t run = 0; run < runs; run++) starts[run + 1] += starts[run];
  return starts[runs];
}
SPARSEC_KERNEL(countRecords);

void packRecords(In<int8_t> codes, size_t rows, size_t cols, size_t length, bool pairs, In<uint32_t> starts, Out<int8_t> values) {
  starts.first(runsOf(rows, cols, length) + 1);
  eachRun(codes, rows, cols, length, [&](size_t run, const RowList* lists) {
    const size_t begin = starts[run], end = starts[run + 1];
    require(begin <= end && end * (pairs ? sizeof(Record<true>) : sizeof(Record<false>)) <= values.size, "a strip lies outside the values");
    if (pairs) return placePairs(lists, {reinterpret_cast<Record<true>*>(values.data) + begin, end - begin});
    for (size_t half = 0; half < 2; half++) {
      placeHalf<true>(lists + 4 * half, half, {reinterpret_cast<Record<false>*>(values.data) + begin, end - begin});
    }
  });
}
SPARSEC_KERNEL(packRecords);

}  // namespace

void scatterPanel(const Matrix& matrix, size_t panel, int8_t* cells) {
  std::memset(cells, 0, panelRows * matrix.paddedCols);
  const size_t length = matrix.segmentLength(longestWindowSegment), segments = divideUp(matrix.cols, length);
  withRecordType(matrix.layout, [&](auto pairs) {
    for (size_t run = 0; run < 2 * segments; run++) {
      int8_t* const target = cells + run % segments * length * panelRows + run / segments * 4 * stripRows;
      eachHalf(recordsOf<pairs()>(matrix, 2 * panel * segments + run), [target](const Slots& rows, const Slots& columns, const int8_t* codes) {
        uint16_t places[16];
        writeAs(places, Slots(columns / 4 * 64 + rows * 4 + columns % 2 * 2 + columns / 2 % 2));
        asm("" : "+m"(places));  // Loading each from memory is cheaper than extracting it.
        // Unused slots hold zero and may name any column.
        SPARSEC_UNROLL for (size_t slot = 0; slot < 16; slot++) target[places[slot]] |= codes[slot];
      });
    }
  });
}

}  // namespace sparsec::panels
