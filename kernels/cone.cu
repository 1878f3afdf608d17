// A matched projector pair for circular cone beam, without atomics. shadow.cuh has the model.
//
// Both kernels work along pillars of voxels and columns of the detector, so that the arithmetic of a view is done once
// for all slices. `beam` has the six numbers of Cone, `turns` each view's cosine and sine, and `lengths` for each
// detector pixel the path through a voxel that the model leaves out: the voxel's width over the ray's cosine.
// A launch takes `count` views, whose numbers are in `chosen`, where -1 stands for none.

// out[pillar, slice] = x[slice, pillar].
template <class T>
TB_KERNEL stand_pillars(Out<T> out, In<T> x, Index slices, Index n) {
    transposed<T>(out, x, slices, n / slices);
}

// Writes the chosen views of `out`. A GPU reads `pillars`, from the kernel above, in place of x.
template <class T>
TB_KERNEL cone_forward(Out<T> out, In<T> x, In<T> pillars, In<T> beam, In<T> turns, In<T> lengths, In<int> chosen,
                       Index count, Index slices, Index rows, Index columns, Index detector_rows, Index bins, Index n) {
    Cone<T> cone({slices, rows, columns, detector_rows, bins}, beam);
    sum_at_detector<T>(cone, x, pillars, turns, chosen, count, [=](Index view, Index pixel, Pack<T> sum, Index room) {
        store<T>(out + (view * cone.view() + pixel), sum * load<T>(lengths + pixel, room), room);
    });
}

// out = A'y. Or, to keep a running total: total += A'y, and out = total + gain A'y. The two may be one array.
// A CPU needs `work` for the chosen views: (bins + 2) times the detector's rows, rounded up to 16, for each.
template <class T>
TB_KERNEL cone_back(Out<T> out, Out<T> total, T gain, int running, int filtered, In<T> y, Out<T> work, In<T> beam,
                    In<T> turns, In<T> lengths, In<int> chosen, Index count, Index slices, Index rows, Index columns,
                    Index detector_rows, Index bins, Index n) {
    Cone<T> cone({slices, rows, columns, detector_rows, bins}, beam);
    sum_at_voxels<T>(cone, filtered, y, lengths, work, turns, chosen, count, [=](Index i, Pack<T> sum, Index room) {
        if (running) {
            expect_later(total, i + 2 * cone.pillars());
            Pack<T> so_far = load<T>(total + i, room) + sum;
            store<T>(total + i, so_far, room);
            sum = so_far + gain * sum;
        }
        expect_later(out, i + 2 * cone.pillars());
        store<T>(out + i, sum, room);
    });
}
