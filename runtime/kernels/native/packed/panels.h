// A prepared matrix and the readers that stream its panels into registers. panels.ts describes the layout.
#pragma once
#include "bits.h"
#include "halves.h"

namespace sparsec::panels {

using namespace simd;

constexpr size_t panelRows = 16;
constexpr size_t parts = panelRows / lanes;  // Vectors across a panel.
constexpr size_t longestSegment = 128;       // 128 * 255 * 32767 fits in an int32.
constexpr size_t longestWindowSegment = 1024;
// Room after the values of a bitmask, so that a reader checks its position once a segment.
constexpr size_t trailingSlack = panelRows * longestSegment + 64;
constexpr size_t prefetchBytes = 2048;

using Shorts = Vector<int16_t>;
using Words = Vector<uint16_t>;

#define SPARSEC_EACH_PART SPARSEC_UNROLL for (size_t part = 0; part < parts; part++)

// The parameters that `panelArguments` in panels.ts fills, and the same as arguments.
#define SPARSEC_PANEL_PARAMETERS                                                                                         \
  size_t rows, size_t cols, size_t groupSize, AnyArray values, OptionalIn<uint8_t> masks, OptionalIn<uint32_t> starts, \
      OptionalIn<float> scales, OptionalIn<int8_t> zeros, OptionalIn<int32_t> outliers, OptionalIn<uint16_t> outlierValues, int layout
#define SPARSEC_PANEL_ARGUMENTS rows, cols, groupSize, values, masks, starts, scales, zeros, outliers, outlierValues, layout

// In the order of `layoutCodes` in panels.ts.
enum class Layout { dense, bitmask, windows, pairs };

// Columns that share a weight scale and an activation scale.
struct Segment {
  size_t index, first, length, group;
};

struct Matrix {
  size_t rows, cols, groupSize, paddedCols, panelCount, groups;
  Layout layout;
  AnyArray values;
  const uint8_t* masks;
  const uint32_t* starts;
  const float* scales;
  const int8_t* zeros;
  In<int32_t> outliers;
  const uint16_t* outlierValues;

  explicit Matrix(SPARSEC_PANEL_PARAMETERS)
      : rows(rows), cols(cols), groupSize(groupSize), paddedCols(roundUp(cols, 16)), panelCount(divideUp(rows, panelRows)),
        groups(divideUp(cols, larger(groupSize, 1))), layout(Layout(layout)), values(values), outliers(outliers) {
    const size_t cells = checkedProduct(panelCount, panelRows, paddedCols);
    require(cells > 0 && groupSize > 0 && (groups == 1 || groupSize % 16 == 0), "the matrix is empty or its groups are uneven");
    require(integer() ? bool(scales) : (values.is<uint16_t>() || values.is<float>()) && !scales && !zeros && !outliers,
            "the values do not suit their grid");
    require(layout >= 0 && layout <= int(Layout::pairs) && bool(masks) == (this->layout == Layout::bitmask) &&
                bool(starts) == (this->layout != Layout::dense) && bool(outliers) == bool(outlierValues),
            "the arrays do not suit the layout");
    require(starts ? !values.is<uint8_t>() && !zeros && (masks || integer()) : values.size >= cells / (values.is<uint8_t>() ? 2 : 1),
            "the values do not suit the layout");
    this->masks = masks.first(cells / 8);
    this->starts = starts.first(masks ? panelCount : 2 * panelCount * divideUp(cols, segmentLength(longestWindowSegment)) + 1);
    this->scales = scales.first(panelCount * panelRows * groups);
    this->zeros = zeros.first(panelCount * panelRows * groups);
    this->outlierValues = outlierValues.first(checkedProduct(panelCount, panelRows, outliers.size));
    for (size_t i = 0; i < outliers.size; i++) require(size_t(outliers[i]) < cols, "an outlier column is out of range");
  }

  bool windowed() const { return layout >= Layout::windows; }
  bool integer() const { return values.is<int8_t>() || values.is<uint8_t>(); }

  // The longest run of at most `limit` columns that never crosses a group.
  size_t segmentLength(size_t limit) const {
    while (groups > 1 && groupSize % limit != 0) limit -= 16;
    return limit;
  }

  template <class Visit> SPARSEC_INLINE void eachSegment(size_t length, const Visit& visit) const {
    size_t groupEnd = groups > 1 ? groupSize : paddedCols;
    for (size_t index = 0, first = 0, group = 0; first < paddedCols; index++, first += length) {
      if (first == groupEnd) group++, groupEnd += groupSize;
      visit(Segment{index, first, smaller(length, paddedCols - first), group});
    }
  }

  size_t gridOffset(size_t panel, size_t group, size_t part) const { return (panel * groups + group) * panelRows + part * lanes; }
  SPARSEC_INLINE Floats scalesOf(size_t panel, size_t group, size_t part) const { return load(scales + gridOffset(panel, group, part)); }

  // What to subtract from the fields that a reader gives.
  SPARSEC_INLINE Ints offsetsOf(size_t panel, size_t group, size_t part, int bias) const {
    if (!zeros) return broadcast(bias);
    const int8_t* bytes = zeros + gridOffset(panel, group, part);
#if defined(SPARSEC_AVX512)
    return (Ints)_mm512_cvtepi8_epi32(_mm_loadu_si128((const __m128i*)bytes)) + bias;
#elif defined(SPARSEC_AVX2)
    return (Ints)_mm256_cvtepi8_epi32(_mm_loadl_epi64((const __m128i*)bytes)) + bias;
#else
    return Ints{bytes[0], bytes[1], bytes[2], bytes[3]} + bias;
#endif
  }

  // sums[0..16) += the outlier columns of a panel times one token.
  SPARSEC_INLINE void addOutliers(size_t panel, const float* token, float* sums) const {
    if (outliers.size == 0) return;
    SPARSEC_EACH_PART {
      Floats sum = load(sums + part * lanes);
      for (size_t i = 0; i < outliers.size; i++) {
        sum = fma(loadHalves(outlierValues + (panel * outliers.size + i) * panelRows + part * lanes), broadcast(token[outliers[i]]), sum);
      }
      store(sums + part * lanes, sum);
    }
  }
};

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

// Keeps the compiler from folding a value's load or address into each of its uses.
template <class T> SPARSEC_INLINE T inRegister(T value) {
  if constexpr (std::is_pointer_v<T>) asm("" : "+r"(value));
#if defined(SPARSEC_AVX2) && !defined(SPARSEC_AVX512)
  else asm("" : "+x"(value));
#endif
  return value;
}

// Calls body(std::integral_constant<size_t, count>) for a count from 1 to `most`.
template <size_t most, class Body> SPARSEC_INLINE void withCount(size_t count, const Body& body) {
  if constexpr (most > 1) {
    if (count < most) return withCount<most - 1>(count, body);
  }
  body(std::integral_constant<size_t, most>());
}

}  // namespace sparsec::panels
