// A matched pair for slices that each have a pose of their own in a volume, without atomics.
//
// A pixel is a weighted mean of voxels. A voxel's weight is a product over the slice's three axes (its normal, down
// its columns, along its rows) of the overlap between the voxel and the pixel, each taken for a box along that axis.

// As in operators/slices.py.
template <class T> struct SlicePose {
    T to_slice[3][4];      // from a voxel's indices to (0, row, column)
    T to_volume[3][4];     // and back
    T reach[3], slope[3];  // of the weight along the slice's axes: where it ends, and how steeply
    T extent[3], count[3];  // how far that reaches along the volume's axes, and how many voxels it may then hold

    // With `gaussian`, a cubic B-spline stands for that profile along the normal.
    TB_INLINE Pack<T> weight(int axis, Pack<T> offset, bool gaussian = false) const {
        Pack<T> rise = at_least((reach[axis] - magnitude(offset)) * slope[axis], Pack<T>{});
        if (!gaussian) return at_most(rise, splat<T>(1));
        Pack<T> inner = at_least(rise - 1, Pack<T>{});
        return rise * rise * rise - 4 * (inner * inner * inner);
    }
};

template <class T> TB_INLINE const SlicePose<T>& pose_of(In<T> poses, Index slice) {
    return reinterpret_cast<const SlicePose<T>*>(poses)[slice];
}

// `out` is [slice, row, column], and `totals` gets each pixel's sum of weights.
template <class T>
TB_KERNEL sample_slices(Out<T> out, Out<T> totals, In<T> x, In<T> poses, int gaussian, int side0, int side1, int side2,
                        Index rows, Index columns, Index n) {
    for_each_pack_by_rows<T>(n / columns, columns, 30, [=](Index line) {
        return [=, slice = line / rows, row = T(line % rows)](Index column) {
            const SlicePose<T>& pose = pose_of(poses, slice);
            T sides[3] = {T(side0), T(side1), T(side2)};
            Pack<T> own = at_most(counting_from<T>(T(column)), splat<T>(T(columns - 1))), first[3], offsets[3];
            for (int a = 0; a < 3; ++a) {
                Pack<T> centre = pose.to_volume[a][2] * own + (pose.to_volume[a][1] * row + pose.to_volume[a][3]);
                first[a] = to_reals<T>(to_ints<T>(clamp(centre + (1 - pose.extent[a]), Pack<T>{}, splat<T>(sides[a]))));
            }
            for (int a = 0; a < 3; ++a) {
                In<T> by = pose.to_slice[a];
                offsets[a] = by[0] * first[0] + by[1] * first[1] + by[2] * first[2] + by[3];
            }
            offsets[1] -= row, offsets[2] -= own;
            Pack<T> sum = {}, total = {};
            Ints<T> corner = (to_ints<T>(first[0]) * side1 + to_ints<T>(first[1])) * side2 + to_ints<T>(first[2]);
            TB_ROLLED
            for (T i = 0; i < pose.count[0]; ++i) {
                TB_ROLLED
                for (T j = 0; j < pose.count[1]; ++j) {
                    auto is_inside = (first[0] + i < sides[0]) & (first[1] + j < sides[1]);
                    TB_ROLLED
                    for (T k = 0; k < pose.count[2]; ++k) {
                        auto along = [&](int a) {
                            In<T> by = pose.to_slice[a];
                            return pose.weight(a, offsets[a] + (by[0] * i + by[1] * j + by[2] * k), gaussian && !a);
                        };
                        Pack<T> weight = along(0) * along(1) * along(2);
                        auto counts = is_inside & (first[2] + k < sides[2]) & (weight > 0);
                        if (!any_lane(counts)) continue;
                        Ints<T> voxel = counts ? corner + ((int(i) * side1 + int(j)) * side2 + int(k)) : Ints<T>{};
                        sum = counts ? madd(weight, load_each(x, voxel), sum) : sum;
                        total = counts ? total + weight : total;
                    }
                }
            }
            store<T>(out + (line * columns + column), total > 0 ? sum / total : Pack<T>{}, columns - column);
            store<T>(totals + (line * columns + column), total, columns - column);
        };
    });
}

// The transpose, for a y that has been divided by the totals. With `adds` it is added to `out`. The first four numbers
// of `band` take a voxel's indices to about the number of its slice, and no slice that it meets is further from that
// than the fifth.
template <class T>
TB_KERNEL sample_slices_adjoint(Out<T> out, In<T> y, In<T> poses, In<T> band, int gaussian, int adds, int slices,
                                int rows, int columns, Index side1, Index side2, Index n) {
    for_each_pack_by_rows<T>(n / side2, side2, 10, [=](Index line) {
        return [=, i = T(line / side1), j = T(line % side1)](Index place) {
            Pack<T> k = counting_from<T>(T(place)), sum = {};
            T one_end = band[0] * i + band[1] * j + band[2] * T(place) + band[3];
            T other_end = one_end + band[2] * T(LANES<T> - 1);
            int first = int(clamp(at_most(one_end, other_end) - band[4] + 1, T(0), T(slices)));
            int end = int(clamp(at_least(one_end, other_end) + band[4] + 1, T(0), T(slices)));
            if (adds && first >= end) return;
            TB_ROLLED
            for (int slice = first; slice < end; ++slice) {
                const SlicePose<T>& pose = pose_of(poses, slice);
                auto along = [&](int a) {
                    In<T> by = pose.to_slice[a];
                    return by[2] * k + (by[0] * i + by[1] * j + by[3]);
                };
                Pack<T> across = pose.weight(0, along(0), gaussian), row = along(1), column = along(2);
                if (!any_lane(across > 0)) continue;
                auto first_pixel = [&](Pack<T> at, int axis, int side) {
                    return to_reals<T>(to_ints<T>(clamp(at + (1 - pose.reach[axis]), Pack<T>{}, splat<T>(T(side)))));
                };
                Pack<T> top = first_pixel(row, 1, rows), left = first_pixel(column, 2, columns);
                In<T> pixels = y + Index(slice) * rows * columns;
                TB_ROLLED
                for (T down = 0; down < 2 * pose.reach[1]; ++down) {
                    Pack<T> in_row = top + down < T(rows) ? across * pose.weight(1, row - top - down) : Pack<T>{};
                    TB_ROLLED
                    for (T right = 0; right < 2 * pose.reach[2]; ++right) {
                        Pack<T> weight = in_row * pose.weight(2, column - left - right);
                        auto counts = (left + right < T(columns)) & (weight > 0);
                        if (!any_lane(counts)) continue;
                        Ints<T> pixel = to_ints<T>(top + down) * columns + to_ints<T>(left + right);
                        sum = counts ? madd(weight, load_each(pixels, counts ? pixel : Ints<T>{}), sum) : sum;
                    }
                }
            }
            Out<T> own = out + (line * side2 + place);
            store<T>(own, adds ? load<T>(own, side2 - place) + sum : sum, side2 - place);
        };
    });
}
