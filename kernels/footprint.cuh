// The separable-footprint model of cone.cu. A voxel's footprint on the detector is a rectangle, and a detector pixel
// takes the share of it that covers the pixel. All voxels of one voxel column, which is a row and a column through all
// slices, have the same footprint along the bins and the same magnification.
//
// Places are counted so that element k of any axis lies between k and k + 1.

// As in backend/reference/cone.py.
constexpr int PADDING = 3;           // zeros at the ends of the lines that a GPU reads
constexpr int BINS_AT_ONCE = 3;  // of a footprint

struct PaddedView {
    int rows, pitch;
    TB_INLINE PaddedView(Index rows, Index bins) : rows(rows + 2 * PADDING), pitch(bins + BINS_AT_ONCE - 1) {}
    TB_INLINE int size() const { return rows * pitch; }
};

struct ConeSizes {
    Index slices, rows, columns, detector_rows, bins;
    int along_y;  // the volume is stored as [row, slice, column]
    TB_INLINE Index voxel_columns() const { return rows * columns; }
    TB_INLINE Index view() const { return detector_rows * bins; }
    TB_INLINE Index slice_pitch() const { return along_y ? columns : voxel_columns(); }
    TB_INLINE Index voxel(Index slice, Index row, Index column) const {
        return slice * slice_pitch() + row * (along_y ? slices * columns : columns) + column;
    }
};

constexpr int POSE = 10;  // numbers for each view, as in backend/reference/cone.py

// One view. Its central ray is square to the detector's rows, and "the axis" is where that ray is nearest to the middle
// voxel column.
template <class T> struct Cone : ConeSizes {
    T cosine, sine;
    T to_source;                 // a voxel's width over the source's distance; zero for parallel rays
    T to_bins, to_rows;          // the width and height of a voxel's footprint, at the axis
    T axis;                      // where the central ray lands among the bins
    T source_row, source_slice;  // where it lands among the rows, and crosses the axis
    T aside;                     // voxels by which it passes the middle voxel column, towards higher bins
    T fall;                      // slices that it goes down for each voxel's width; only for parallel rays

    TB_INLINE Cone(ConeSizes sizes, In<T> pose)
        : ConeSizes(sizes), cosine(pose[0]), sine(pose[1]), to_source(pose[2]), to_bins(pose[3]), to_rows(pose[4]),
          axis(pose[5]), source_row(pose[6]), source_slice(pose[7]), aside(pose[8]), fall(pose[9]) {}

    // The most by which a voxel is nearer to the source or further from it than the axis.
    TB_INLINE T half_depth() const {
        return T(0.5) * (magnitude(sine) * T(columns - 1) + magnitude(cosine) * T(rows - 1));
    }
    TB_INLINE T swing() const { return to_source * half_depth(); }

    // One over the cosine between the detector's normal and the rays to some pixels.
    TB_INLINE Pack<T> secants(Index row, Index first_bin) const {
        Pack<T> across = (counting_from<T>(T(first_bin)) + (T(0.5) - axis)) * (to_source / to_bins);
        T down = fall + (T(row) + (T(0.5) - source_row)) * (to_source / to_rows);
        return root(madd(across, across, splat<T>(1 + down * down)));
    }
};

// Of a voxel column, or of a pack of them. Its slices lie `zoom` rows apart on the detector, and each is `height` rows
// tall. The central ray crosses it at slice `level`.
template <class V> struct Footprint { V left, width, zoom, height, level, weight; };

// With `filtered` this is the weight of FDK: a mean over the footprint, which is widened to one detector pixel so that
// small voxels interpolate, times the squared magnification.
template <class T> TB_INLINE Footprint<Pack<T>> footprint_of(const Cone<T>& cone, Pack<T> column, T row,
                                                             bool filtered) {
    T cosine = cone.cosine, sine = cone.sine;
    Pack<T> x = column - (T(0.5) * T(cone.columns - 1) + cone.aside * cosine);
    T y = (T(0.5) * T(cone.rows - 1) - cone.aside * sine) - row;
    Pack<T> beyond = y * cosine - x * sine;
    Pack<T> depth = 1 + cone.to_source * beyond, nearness = quotient(splat<T>(1), depth);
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
    return {centre - T(0.5) * width, width, zoom, height, cone.source_slice + cone.fall * beyond, weight};
}

// Where the footprint of slice 0 starts among the rows.
template <class T> TB_INLINE Pack<T> top_of(const Cone<T>& cone, const Footprint<Pack<T>>& footprint) {
    return cone.source_row + (T(0.5) - footprint.level) * footprint.zoom - T(0.5) * footprint.height;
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

// What some rows take from slices `first` to `last` of a voxel column, whose footprints may overlap. That is for FDK's
// adjoint.
template <class T> TB_INLINE Pack<T> overlapping(Pack<T> row, T top, T zoom, T height, In<T> voxel_column, T first,
                                                 T last) {
    Pack<T> sum = {}, end = splat<T>(last);
    Pack<T> slice = to_reals<T>(to_ints<T>(within((row - (top + height)) / zoom + 1, splat<T>(first), end + 1)));
    TB_ROLLED
    for (int taps = int(at_most((1 + height) / zoom, last - first)) + 1; taps; --taps, slice += 1) {
        Pack<T> share = slice <= last ? covered(top + slice * zoom, splat<T>(height), row) : Pack<T>{};
        sum = madd(share, load_each(voxel_column, to_ints<T>(lesser(slice, end))), sum);
    }
    return sum;
}
