// The model of cone.cu. A voxel's shadow on the detector is a rectangle, and a detector pixel takes the share of it
// that covers the pixel. All voxels of one pillar, which is a row and a column through all slices, have the same
// shadow along the bins and the same magnification.
//
// Places are counted so that element k of any axis lies between k and k + 1.

// As in backend/plain/cone.py.
constexpr int RIM = 3;           // zeros at the ends of the lines that a GPU reads
constexpr int BINS_AT_ONCE = 3;  // of a shadow

struct RimmedView {
    int rows, pitch;
    TB_INLINE RimmedView(Index rows, Index bins) : rows(rows + 2 * RIM), pitch(bins + BINS_AT_ONCE - 1) {}
    TB_INLINE int size() const { return rows * pitch; }
};

struct ConeSizes {
    Index slices, rows, columns, detector_rows, bins;
    TB_INLINE Index pillars() const { return rows * columns; }
    TB_INLINE Index view() const { return detector_rows * bins; }
};

template <class T> struct Cone : ConeSizes {
    T to_source;                 // a voxel's width over the source's distance; zero for parallel rays
    T to_bins, to_rows;          // the width and height of a voxel's shadow, at the axis
    T axis;                      // where that lands among the bins
    T source_row, source_slice;  // where the plane of the source lies

    TB_INLINE Cone(ConeSizes sizes, In<T> beam)
        : ConeSizes(sizes), to_source(beam[0]), to_bins(beam[1]), to_rows(beam[2]), axis(beam[3]),
          source_row(beam[4]), source_slice(beam[5]) {}

    // The most by which a voxel is nearer to the source or further from it than the axis, as a share of that distance.
    TB_INLINE T swing() const {
        return T(0.5) * to_source * root(T((rows - 1) * (rows - 1) + (columns - 1) * (columns - 1)));
    }
};

// Of a pillar, or of a pack of them. Its slices lie `zoom` rows apart on the detector, and each is `height` rows tall.
template <class V> struct Shadow { V left, width, zoom, height, weight; };

// With `filtered` this is the weight of FDK: a mean over the shadow, which is widened to one detector pixel so that
// small voxels interpolate, times the squared magnification.
template <class T>
TB_INLINE Shadow<Pack<T>> shadow_of(const Cone<T>& cone, T cosine, T sine, Pack<T> column, T row, bool filtered) {
    Pack<T> x = column - T(0.5) * T(cone.columns - 1);
    T y = T(0.5) * T(cone.rows - 1) - row;
    Pack<T> depth = 1 + cone.to_source * (y * cosine - x * sine), nearness = quotient(splat<T>(1), depth);
    // Of the way from the source, along the image's axis that the rays follow most closely.
    Pack<T> major = greater(magnitude(cone.to_source * x - sine), splat<T>(magnitude(cone.to_source * y + cosine)));
    Pack<T> width = cone.to_bins * major * nearness * nearness, zoom = cone.to_rows * nearness;
    Pack<T> height = zoom, weight = quotient(depth, major);
    if (filtered) {
        width = greater(width, splat<T>(1));
        height = greater(height, splat<T>(1));
        weight = quotient(nearness * nearness, width * height);
    }
    Pack<T> centre = cone.axis + cone.to_bins * nearness * (x * cosine + y * sine);
    return {centre - T(0.5) * width, width, zoom, height, weight};
}

template <class V> TB_INLINE V covered(V left, V width, V bin) {
    return greater(lesser(left + width, bin + 1) - greater(left, bin), V{});
}

// The integral of a step function from `low`, which is not negative, over `length`. That touches at most `taps` of
// its steps. element(k, t) is the value of step k + t.
template <class T, class F> TB_INLINE Pack<T> integral(Pack<T> low, Pack<T> length, int taps, F element) {
    Ints<T> k = to_ints<T>(low);
    Pack<T> part = lesser(to_reals<T>(k) + (1 - low), length), sum = part * element(k, 0);
    for (int t = 1; t < taps - 1; ++t) {
        length -= part;
        part = lesser(length, splat<T>(1));
        sum = madd(part, element(k, t), sum);
    }
    return madd(length - part, element(k, taps - 1), sum);
}
