// The loops of cone.cu on the GPU. Each thread gathers, for a few rows or slices that share their shadows.

constexpr int SHARING = 4;  // as in tomography/projectors/cone.py

template <class T> TB_INLINE void transposed(Out<T> out, In<T> x, Index rows, Index columns) {
    constexpr int SIDE = 16;
    __shared__ T square[SIDE][SIDE + 1];
    Index across = (columns + SIDE - 1) / SIDE;
    int line = threadIdx.x / SIDE, along = threadIdx.x % SIDE;
    TB_ROLLED
    for (Index k = blockIdx.x; k < (rows + SIDE - 1) / SIDE * across; k += gridDim.x) {
        Index top = k / across * SIDE, left = k % across * SIDE;
        if (top + line < rows && left + along < columns) square[line][along] = x[(top + line) * columns + left + along];
        __syncthreads();
        if (left + line < columns && top + along < rows) out[(left + line) * rows + top + along] = square[along][line];
        __syncthreads();
    }
}

// Calls body(row, column) for every pillar whose shadow may touch a bin, and for a few more.
template <class T, class F> TB_INLINE void near_ray(const Cone<T>& cone, T cosine, T sine, Index bin, F body) {
    // With X and Y counted in columns and rows from the image's centre, the ray is nx X + ny Y = u.
    T u = (T(bin) + T(0.5) - cone.axis) / cone.to_bins, swing = cone.swing();
    T nx = cosine + u * cone.to_source * sine, ny = u * cone.to_source * cosine - sine;
    bool steep = magnitude(nx) >= magnitude(ny);
    int lines = steep ? cone.rows : cone.columns, width = steep ? cone.columns : cone.rows;
    T major = steep ? nx : ny, slope = -(steep ? ny : nx) / major;
    T reach = T(0.51) * (1 + (1 + swing) / (cone.to_bins * magnitude(major))) / (1 - cone.to_source / (2 - 2 * swing));
    for (int line = 0; line < lines; ++line) {
        T crossing = u / major + slope * (T(line) - T(0.5) * T(lines - 1)) + T(0.5) * T(width - 1);
        int end = int(clamp(crossing + reach + 1, T(0), T(width)));
        TB_ROLLED
        for (int k = int(clamp(crossing - reach + 1, T(0), T(width))); k < end; ++k)
            body(steep ? line : k, steep ? k : line);
    }
}

// Neighbouring threads have neighbouring rows of the detector, and so read neighbouring slices of a pillar.
template <class T, class G>
TB_INLINE void sum_at_detector(Cone<T> cone, In<T>, In<T> pillars, In<T> turns, In<int> chosen, Index count, G finish) {
    int apart = (cone.detector_rows + SHARING - 1) / SHARING;
    for_each_cell(count * cone.bins, apart, [&](Index task, int first_row) {
        Index view = chosen[task / cone.bins], bin = task % cone.bins;
        if (view < 0) return;
        T cosine = turns[2 * view], sine = turns[2 * view + 1], sums[SHARING] = {};
        near_ray<T>(cone, cosine, sine, bin, [&](int row, int column) {
            Shadow<T> shadow = shadow_of<T>(cone, cosine, sine, T(column), T(row), false);
            T weight = shadow.weight * shadow.zoom * covered(shadow.left, shadow.width, T(bin)), step = 1 / shadow.zoom;
            if (weight == 0) return;
            In<T> pillar = pillars + (row * cone.columns + column) * cone.slices;
            auto voxel = [&](int k) { return __ldg(&pillar[k]); };
            TB_UNROLL
            for (int s = 0; s < SHARING; ++s) {
                T low = cone.source_slice + (T(first_row + s * apart) - cone.source_row) * step;
                sums[s] += weight * clipped_integral<T>(low, step, 0, cone.slices - 1, voxel);
            }
        });
        TB_UNROLL
        for (int s = 0; s < SHARING; ++s)
            if (Index row = first_row + s * apart; row < cone.detector_rows)
                finish(view, row * cone.bins + bin, sums[s], 1);
    });
}

// Neighbouring threads have neighbouring pillars, and so read neighbouring bins.
template <class T, class G>
TB_INLINE void sum_at_voxels(Cone<T> cone, bool filtered, In<T> y, In<T> lengths, Out<T>, In<T> turns, In<int> chosen,
                             Index count, G finish) {
    for_each_cell((cone.slices + SHARING - 1) / SHARING, cone.pillars(), [&](Index run, Index pillar) {
        T row = T(pillar / cone.columns), column = T(pillar % cone.columns), sums[SHARING] = {};
        for (Index k = 0; k < count; ++k) {
            Index view = chosen[k];
            if (view < 0) continue;
            Shadow<T> shadow = shadow_of<T>(cone, turns[2 * view], turns[2 * view + 1], column, row, filtered);
            int end = int(clamp(shadow.left + shadow.width + 1, T(0), T(cone.bins)));
            TB_ROLLED
            for (int bin = int(clamp(shadow.left, T(0), T(cone.bins))); bin < end; ++bin) {
                T weight = shadow.weight * covered(shadow.left, shadow.width, T(bin));
                auto value = [&](int at) {
                    Index pixel = at * cone.bins + bin;
                    return __ldg(&y[view * cone.view() + pixel]) * __ldg(&lengths[pixel]);
                };
                TB_UNROLL
                for (int s = 0; s < SHARING; ++s) {
                    T middle = cone.source_row + (T(run * SHARING + s) + T(0.5) - cone.source_slice) * shadow.zoom;
                    T low = middle - T(0.5) * shadow.height;
                    sums[s] += weight * clipped_integral<T>(low, shadow.height, 0, cone.detector_rows - 1, value);
                }
            }
        }
        TB_UNROLL
        for (int s = 0; s < SHARING; ++s)
            if (Index slice = run * SHARING + s; slice < cone.slices)
                finish(slice * cone.pillars() + pillar, sums[s], 1);
    });
}
