// The readers that stream a panel's cells into registers, one for each cell type.
#pragma once
#include "panels.h"

namespace sparsec::panels {

// Streams one panel's cells in order, with zeros filled in if it is sparse.
template <class T, bool sparse> struct Stream {
  const T* next;
  const uint8_t* mask;

  Stream() = default;
  Stream(const Matrix& matrix, size_t panel, size_t cellsPerElement = 1) : next(static_cast<const T*>(matrix.values.data)), mask(matrix.masks) {
    const size_t cells = panel * panelRows * matrix.paddedCols;
    if constexpr (sparse) {
      require(matrix.starts[panel] <= matrix.values.size, "a panel starts outside the values");
      next += matrix.starts[panel];
      mask += cells / 8;
    } else {
      next += cells / cellsPerElement;
    }
  }

  // Call before each segment.
  SPARSEC_INLINE void check(const Matrix& matrix) const {
    if constexpr (sparse) {
      require(size_t(next - static_cast<const T*>(matrix.values.data)) + trailingSlack <= matrix.values.size, "a mask keeps more values than there are");
      SPARSEC_UNROLL for (size_t line = 0; line < 4; line++) __builtin_prefetch(mask + prefetchBytes / 2 + 64 * line);
    }
  }

  SPARSEC_INLINE void prefetch() const { __builtin_prefetch(reinterpret_cast<const char*>(next) + prefetchBytes); }

  template <size_t count> SPARSEC_INLINE void spread(T* target) {
    SPARSEC_UNROLL for (size_t i = 0; i < count; i += 8) {
      const size_t bits = *mask++;
      shuffleEight(next, shuffles.spread[bits], target + i);
      next += countBits(bits);
    }
  }
};

#if defined(SPARSEC_AVX2) && !defined(SPARSEC_AVX512)
// For each mask byte, the byte shuffle that spreads eight elements. Each 16 bytes count from their own first kept one.
template <class T> struct SpreadTable {
  uint8_t rows[256][8 * sizeof(T)];
  constexpr SpreadTable() : rows() {
    for (size_t mask = 0; mask < 256; mask++) {
      for (size_t byte = 0, next = 0; byte < 8 * sizeof(T); byte++) {
        if (byte == 16) next = 0;
        rows[mask][byte] = uint8_t(mask >> byte / sizeof(T) & 1 ? next++ : 0x80);
      }
    }
  }
};
template <class T> alignas(64) inline constexpr SpreadTable<T> spreadTable;
#endif

// A reader's `read` gives `steps` operands, each for 16 rows and `depth` columns.
template <class T, bool sparse> struct FloatReader : Stream<T, sparse> {
  using Stream<T, sparse>::Stream;
  using Operand = Floats;
  static constexpr bool integer = false;
  static constexpr size_t steps = 1, depth = 1;

  SPARSEC_INLINE void read(Floats (&operands)[steps][parts]) {
    this->prefetch();
    const T* cells = this->next;
    [[maybe_unused]] T filled[panelRows];
    if constexpr (sparse) {
#if defined(SPARSEC_AVX512)
      const uint16_t bits = readAs<uint16_t>(this->mask);
      this->mask += 2, this->next += countBits(bits);
      if constexpr (sizeof(T) == 4) operands[0][0] = _mm512_maskz_expand_ps(bits, _mm512_loadu_ps(cells));
      else operands[0][0] = _mm512_cvtph_ps(_mm256_maskz_expand_epi16(bits, _mm256_loadu_si256((const __m256i*)cells)));
      return;
#elif defined(SPARSEC_AVX2)
      const size_t low = this->mask[0], high = this->mask[1];
      const auto expand = [](const T* kept, size_t bits) __attribute__((always_inline)) {
        const __m128i first = _mm_loadu_si128((const __m128i*)kept);
        if constexpr (sizeof(T) == 2) {
          return _mm256_cvtph_ps(_mm_shuffle_epi8(first, *(const __m128i*)spreadTable<T>.rows[bits]));
        } else {
          const __m128i second = _mm_loadu_si128((const __m128i*)(kept + countBits(bits & 15)));
          const __m256i both = _mm256_inserti128_si256(_mm256_castsi128_si256(first), second, 1);
          return (__m256)_mm256_shuffle_epi8(both, *(const __m256i*)spreadTable<T>.rows[bits]);
        }
      };
      operands[0][0] = expand(cells, low);
      cells += countBits(low);
      operands[0][1] = expand(cells, high);
      this->mask += 2, this->next = cells + countBits(high);
      return;
#endif
      this->template spread<panelRows>(filled);
      cells = filled;
    } else {
      this->next += panelRows;
    }
    SPARSEC_EACH_PART {
      if constexpr (sizeof(T) == 4) operands[0][part] = load(cells + part * lanes);
      else operands[0][part] = loadHalves(cells + part * lanes);
    }
  }
};

// Integer operands hold two columns of a row as two int16, ready for a multiply-add.
template <bool sparse> struct ByteReader : Stream<int8_t, sparse> {
  using Operand = Ints;
  static constexpr bool integer = true;
  static constexpr size_t steps = 2, depth = 2;
  static constexpr int bias = 0;

  using Stream<int8_t, sparse>::Stream;

  SPARSEC_INLINE void read(Ints (&operands)[steps][parts]) {
    this->prefetch();
    const int8_t* cells = this->next;
    Shorts line[parts];
    if constexpr (sparse) {
#if defined(SPARSEC_AVX512)
      const uint64_t bits = readAs<uint64_t>(this->mask);
      line[0] = (Shorts)_mm512_maskz_expand_epi8(bits, _mm512_loadu_si512(cells));
      this->mask += 8, this->next += countBits(bits);
#else
      int8_t filled[64];
      this->template spread<64>(filled);
      std::memcpy(line, filled, 64);
#endif
    } else {
      SPARSEC_EACH_PART line[part] = (Shorts)load(cells + part * vectorBytes);
      this->next += 64;
    }
    SPARSEC_EACH_PART {
#if defined(SPARSEC_AVX2) && !defined(SPARSEC_AVX512)
      operands[0][part] = (Ints)_mm256_maddubs_epi16(_mm256_set1_epi16(1), (__m256i)line[part]);
#else
      operands[0][part] = (Ints)((Shorts)((Words)line[part] << 8) >> 8);
#endif
      operands[1][part] = (Ints)(line[part] >> 8);
    }
  }
};

struct NibbleReader : Stream<uint8_t, false> {
  using Operand = Ints;
  static constexpr bool integer = true;
  static constexpr size_t steps = 4, depth = 2;
  static constexpr int bias = 8;

  NibbleReader() = default;
  NibbleReader(const Matrix& matrix, size_t panel) : Stream(matrix, panel, 2) {}

  SPARSEC_INLINE void read(Ints (&operands)[steps][parts]) {
    prefetch();
    SPARSEC_EACH_PART {
      const Words line = (Words)load(next + part * vectorBytes);
      SPARSEC_UNROLL for (size_t step = 0; step < steps; step++) operands[step][part] = (Ints)(line >> int(4 * step) & 15);
    }
    next += 64;
  }
};

// Calls `body` with an unset reader of the matrix's type.
template <class Body> void withReader(const Matrix& matrix, const Body& body) {
  if (matrix.values.is<uint8_t>()) return body(NibbleReader());
  if (matrix.values.is<int8_t>()) return matrix.masks ? body(ByteReader<true>()) : body(ByteReader<false>());
  if (matrix.values.is<float>()) return matrix.masks ? body(FloatReader<float, true>()) : body(FloatReader<float, false>());
  matrix.masks ? body(FloatReader<uint16_t, true>()) : body(FloatReader<uint16_t, false>());
}

// Calls visit(step, part, operand) for the next segment of a panel, with zero points subtracted.
template <class Reader, class Visit>
SPARSEC_INLINE void eachOperand(const Matrix& matrix, size_t panel, const Segment& segment, Reader& position, const Visit& visit) {
  Reader reader = position;  // A local copy stays in registers across the visitor's stores.
  reader.check(matrix);
  [[maybe_unused]] Shorts offsets[parts];
  if constexpr (Reader::integer) {
    SPARSEC_EACH_PART {
      const auto offset = (Vector<uint32_t>)matrix.offsetsOf(panel, segment.group, part, Reader::bias);
      offsets[part] = (Shorts)((offset & 0xffff) | offset << 16);
    }
  }
  for (size_t first = 0, count = segment.length / Reader::depth; first < count; first += Reader::steps) {
    typename Reader::Operand operands[Reader::steps][parts];
    reader.read(operands);
    SPARSEC_UNROLL for (size_t step = 0; step < Reader::steps; step++) {
      SPARSEC_EACH_PART {
        if constexpr (Reader::integer) visit(first + step, part, (Ints)((Shorts)operands[step][part] - offsets[part]));
        else visit(first + step, part, operands[step][part]);
      }
    }
  }
  position = reader;
}

// Calls visit(column in the segment, part, weights).
template <class Reader, class Visit>
SPARSEC_INLINE void eachColumn(const Matrix& matrix, size_t panel, const Segment& segment, Reader& reader, const Visit& visit) {
  if constexpr (Reader::integer) {
    Floats scales[parts];
    SPARSEC_EACH_PART scales[part] = matrix.scalesOf(panel, segment.group, part);
    eachOperand(matrix, panel, segment, reader, [&](size_t step, size_t part, Ints pair) {
      visit(2 * step, part, toFloats((Ints)((Vector<uint32_t>)pair << 16) >> 16) * scales[part]);
      visit(2 * step + 1, part, toFloats(pair >> 16) * scales[part]);
    });
  } else {
    eachOperand(matrix, panel, segment, reader, visit);
  }
}

}  // namespace sparsec::panels
