// The loops of cone.cu on the GPU. Each thread gathers, for a few rows or slices that share their footprints.

constexpr int SHARING = 8;  // as in tomography/projectors/cone.py
// A stretch of up to TAPS - 1 elements touches TAPS. So if a line has PADDING zeros at both ends, no tap needs a bound.
constexpr int TAPS = PADDING;

// out[(batch * columns + column) * pitch + row] = x[batch, row, column].
template <class T>
TB_INLINE void transposed(Out<T> out, Index pitch, In<T> x, Index batches, Index rows, Index columns) {
    constexpr int SIDE = 16;
    __shared__ T square[SIDE][SIDE + 1];
    Index across = (columns + SIDE - 1) / SIDE, squares = (rows + SIDE - 1) / SIDE * across;
    int line = threadIdx.x / SIDE, along = threadIdx.x % SIDE;
    TB_ROLLED
    for (Index k = blockIdx.x; k < batches * squares; k += gridDim.x) {
        Index batch = k / squares, top = k % squares / across * SIDE, left = k % across * SIDE;
        if (top + line < rows && left + along < columns)
            square[line][along] = x[(batch * rows + top + line) * columns + left + along];
        __syncthreads();
        if (left + line < columns && top + along < rows)
            out[(batch * columns + left + line) * pitch + top + along] = square[along][line];
        __syncthreads();
    }
}

// Calls body(row, column) for every voxel column whose footprint may touch a bin, and for a few more.
template <class T, class F> TB_INLINE void near_ray(const Cone<T>& cone, Index bin, bool filtered, F body) {
    // With X and Y counted in columns and rows from the image's centre, the ray is nx X + ny Y = u + aside.
    T cosine = cone.cosine, sine = cone.sine, bins_wide = filtered ? 2 : 1;
    T u = (T(bin) + T(0.5) - cone.axis) / cone.to_bins, swing = cone.swing();
    T nx = cosine + u * cone.to_source * sine, ny = u * cone.to_source * cosine - sine;
    bool steep = magnitude(nx) >= magnitude(ny);
    int lines = steep ? cone.rows : cone.columns, width = steep ? cone.columns : cone.rows;
    T major = steep ? nx : ny, slope = -(steep ? ny : nx) / major;
    T bin_width = bins_wide * (1 + swing) / (cone.to_bins * magnitude(major));
    T reach = T(0.51) * (1 + bin_width) / (1 - cone.to_source / (2 - 2 * swing));
    T at_first_line = (u + cone.aside) / major - slope * T(0.5) * T(lines - 1) + T(0.5) * T(width - 1);
    TB_ROLLED
    for (int line = 0; line < lines; ++line) {
        T crossing = at_first_line + slope * T(line);
        int end = int(within(crossing + (1 + reach), T(0), T(width)));
        TB_ROLLED
        for (int k = int(within(crossing + (1 - reach), T(0), T(width))); k < end; ++k)
            body(steep ? line : k, steep ? k : line);
    }
}

// Adds to sum s the integral over `length` from first + s step, of a line that has `size` elements between two
// paddings. Places count from the start of the first padding, and element(k, t) is the line's element k + t.
template <class T, class F>
TB_INLINE void add_integrals(T* sums, T weight, T first, T step, T length, int size, F element) {
    if (length <= TAPS - 1) {
        TB_UNROLL
        for (int s = 0; s < SHARING; ++s) {
            T low = within(madd(T(s), step, first), T(0), T(PADDING + size));
            sums[s] = madd(weight, integral<T>(low, length, TAPS, element), sums[s]);
        }
        return;
    }
    TB_UNROLL
    for (int s = 0; s < SHARING; ++s) {
        T low = within(madd(T(s), step, first), T(0), T(PADDING + size));
        T high = within(madd(T(s), step, first) + length, T(0), T(PADDING + size)), sum = 0;
        TB_ROLLED
        for (int k = int(low); T(k) < high; ++k) sum += (lesser(high, T(k + 1)) - greater(low, T(k))) * element(k, 0);
        sums[s] = madd(weight, sum, sums[s]);
    }
}

// Neighbouring threads have neighbouring rows of the detector, and so read neighbouring slices of a voxel column.
template <class T, class G>
TB_INLINE void sum_at_detector(ConeSizes sizes, bool filtered, In<T>, In<T> voxel_columns, In<T> poses, In<int> chosen,
                               Index count, G finish) {
    int apart = (sizes.detector_rows + SHARING - 1) / SHARING, slices = sizes.slices, columns = sizes.columns;
    for_each_cell(count * sizes.bins, apart, [&](Index task, int first_row) {
        Index view = chosen[task / sizes.bins], bin = task % sizes.bins;
        if (view < 0) return;
        Cone<T> cone(sizes, poses + POSE * view);
        T sums[SHARING] = {};
        auto voxel_column_at = [&](int row, int column) {
            return voxel_columns + Index(row * columns + column) * (slices + PADDING);
        };
        auto add_for_fdk = [&](int row, int column) {
            Footprint<T> footprint = footprint_of<T>(cone, T(column), T(row), true);
            T weight = footprint.weight * covered(footprint.left, footprint.width, T(bin));
            if (weight == 0) return;
            T top = top_of(cone, footprint), last = T(slices - 1);
            In<T> voxel_column = voxel_column_at(row, column) + PADDING;
            TB_UNROLL
            for (int s = 0; s < SHARING; ++s) {
                T own = T(first_row + s * apart);
                sums[s] += weight * overlapping<T>(own, top, footprint.zoom, footprint.height, voxel_column, 0, last);
            }
        };
        auto add = [&](int row, int column) {
            Footprint<T> footprint = footprint_of<T>(cone, T(column), T(row), false);
            T weight = footprint.weight * covered(footprint.left, footprint.width, T(bin));
            if (weight == 0) return;
            T step = quotient(T(1), footprint.zoom);
            T first = PADDING + footprint.level + (T(first_row) - cone.source_row) * step;
            auto voxel = [voxel_column = voxel_column_at(row, column)](int k, int t) { return (voxel_column + k)[t]; };
            add_integrals<T>(sums, weight * footprint.zoom, first, T(apart) * step, step, slices, voxel);
        };
        if (filtered) near_ray<T>(cone, bin, true, add_for_fdk);
        else near_ray<T>(cone, bin, false, add);
        TB_UNROLL
        for (int s = 0; s < SHARING; ++s)
            if (Index row = first_row + s * apart; row < sizes.detector_rows) finish(cone, view, row, bin, sums[s], 1);
    });
}

// Neighbouring threads have neighbouring voxel columns, and so read neighbouring bins.
template <class T, class G>
TB_INLINE void sum_at_voxels(ConeSizes sizes, bool filtered, bool, In<T>, T, In<T> work, In<T> poses, In<int> chosen,
                             Index count, G finish) {
    PaddedView layout(sizes.detector_rows, sizes.bins);
    for_each_cell((sizes.slices + SHARING - 1) / SHARING, sizes.voxel_columns(), [&](Index run, int voxel_column) {
        int row = voxel_column / int(sizes.columns), column = voxel_column % int(sizes.columns);
        T sums[SHARING] = {};
        In<T> values = work;
        TB_ROLLED
        for (int k = 0; k < int(count); ++k, values += layout.size()) {
            int view = chosen[k];
            if (view < 0) continue;
            Cone<T> cone(sizes, poses + POSE * view);
            Footprint<T> footprint = footprint_of<T>(cone, T(column), T(row), filtered);
            T top = PADDING + top_of(cone, footprint) + T(run * SHARING) * footprint.zoom;
            if (top > T(PADDING + sizes.detector_rows) || top + SHARING * footprint.height < PADDING) continue;
            int end = int(within(footprint.left + footprint.width + 1, T(0), T(cone.bins)));
            TB_ROLLED
            for (int bin = int(within(footprint.left, T(0), T(cone.bins))); bin < end; bin += BINS_AT_ONCE) {
                T shares[BINS_AT_ONCE];
                for (int j = 0; j < BINS_AT_ONCE; ++j)
                    shares[j] = covered(footprint.left, footprint.width, T(bin) + T(j));
                auto blend = [&](int at, int t) {
                    In<T> taps = values + (at * layout.pitch + bin) + Index(t) * layout.pitch;
                    T sum = shares[0] * taps[0];
                    for (int j = 1; j < BINS_AT_ONCE; ++j) sum = madd(shares[j], taps[j], sum);
                    return sum;
                };
                add_integrals<T>(sums, footprint.weight, top, footprint.zoom, footprint.height, cone.detector_rows,
                                 blend);
            }
        }
        TB_UNROLL
        for (int s = 0; s < SHARING; ++s)
            if (Index slice = run * SHARING + s; slice < sizes.slices)
                finish(sizes.voxel(slice, row, column), sums[s], 1);
    });
}
