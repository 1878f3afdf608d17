// A matched projector pair for circular cone beam, without atomics. shadow.cuh has the model.
//
// Both kernels work along pillars of voxels and columns of the detector, so that the arithmetic of a view is done once
// for all slices. `beam` has the six numbers of Cone, `turns` each view's cosine and sine, and `lengths` for each
// detector pixel the path through a voxel that the model leaves out: the voxel's width over the ray's cosine.
// A launch takes `count` views, whose numbers are in `chosen`, where -1 stands for none.

// x[slice, pillar] as one pillar after another, with a rim of zeros before each and after the last.
template <class T>
TB_KERNEL stand_pillars(Out<T> out, In<T> x, Index slices, Index n) {
    transposed<T>(out + RIM, slices + RIM, x, slices, n / slices);
    for_each_cell(n / slices + 1, RIM, [=](Index pillar, Index k) { out[pillar * (slices + RIM) + k] = 0; });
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

// The chosen views of y times `lengths`, each with a rim of rows above and below it, and zeros after each row.
template <class T>
TB_KERNEL rim_views(Out<T> out, In<T> y, In<T> lengths, In<int> chosen, Index count, Index rows, Index bins, Index n) {
    RimmedView layout(rows, bins);
    for_each_pack_by_rows<T>(count * layout.rows, layout.pitch, 1, [=](Index line) {
        Index view = chosen[line / layout.rows], row = line % layout.rows - RIM;
        bool is_measured = view >= 0 && row >= 0 && row < rows;
        return [=](Index bin) {
            Pack<T> value = {};
            if (Index pixel = row * bins + bin; is_measured && bin < bins)
                value = load<T>(y + (view * rows * bins + pixel), bins - bin) * load<T>(lengths + pixel, bins - bin);
            store<T>(out + (line * layout.pitch + bin), value, layout.pitch - bin);
        };
    });
}

// out = A'y. Or, to keep a running total: total += A'y, and out = total + gain A'y. The two may be one array.
// A GPU reads `work`, from the kernel above, in place of y. A CPU fills it for itself, and needs (bins + 2) times the
// detector's rows, rounded up to 16, for each chosen view.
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
