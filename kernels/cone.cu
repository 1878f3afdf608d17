// A matched projector pair for an upright detector in any place, without atomics. footprint.cuh has the model.
//
// Both kernels work along voxel columns and detector columns, so that the arithmetic of a view is done once for all
// slices. `poses` has the numbers of Cone for each view, and `length` is a voxel's width.
// A launch takes `count` views, whose numbers are in `chosen`, where -1 stands for none.

// x[batch, slice, voxel column] as one voxel column after another, with zeros before each and after the last.
template <class T>
TB_KERNEL to_voxel_columns(Out<T> out, In<T> x, Index batches, Index slices, Index n) {
    transposed<T>(out + PADDING, slices + PADDING, x, batches, slices, n / slices / batches);
    for_each_cell(n / slices + 1, PADDING,
                  [=](Index voxel_column, Index k) { out[voxel_column * (slices + PADDING) + k] = 0; });
}

// Writes the chosen views of `out`. A GPU reads `voxel_columns`, from the kernel above, in place of x.
template <class T>
TB_KERNEL cone_forward(Out<T> out, int filtered, In<T> x, In<T> voxel_columns, In<T> poses, T length, In<int> chosen,
                       Index count, Index slices, Index rows, Index columns, Index detector_rows, Index bins,
                       int along_y, Index n) {
    ConeSizes sizes{slices, rows, columns, detector_rows, bins, along_y};
    auto finish = [=](const Cone<T>& cone, Index view, Index row, Index bin, Pack<T> sum, Index remaining) {
        if (!filtered) sum *= length * cone.secants(row, bin);
        store<T>(out + (view * sizes.view() + row * bins + bin), sum, remaining);
    };
    sum_at_detector<T>(sizes, filtered, x, voxel_columns, poses, chosen, count, finish);
}

// The chosen views of y, weighted, each with rows of zeros above and below it, and zeros after each row.
template <class T>
TB_KERNEL pad_views(Out<T> out, int filtered, In<T> y, In<T> poses, T length, In<int> chosen, Index count, Index rows,
                    Index bins, Index n) {
    PaddedView layout(rows, bins);
    for_each_pack_by_rows<T>(count * layout.rows, layout.pitch, 1, [=](Index line) {
        Index view = chosen[line / layout.rows], row = line % layout.rows - PADDING;
        bool is_measured = view >= 0 && row >= 0 && row < rows;
        return [=](Index bin) {
            Pack<T> value = {};
            if (is_measured && bin < bins) {
                value = load<T>(y + ((view * rows + row) * bins + bin), bins - bin);
                if (!filtered) value *= length * Cone<T>({}, poses + POSE * view).secants(row, bin);
            }
            store<T>(out + (line * layout.pitch + bin), value, layout.pitch - bin);
        };
    });
}

// With z = A'y, by `running`:   0: out = z.   1: total += z, and out = total + gain z.   2: the same for further views,
// which is out += (1 + gain) z. The two may be one array, if there is no gain.
// A GPU reads `work`, from the kernel above, in place of y. A CPU fills it for itself, and needs (bins + 2) times the
// detector's rows, rounded up to 16, for each chosen view.
template <class T>
TB_KERNEL cone_back(Out<T> out, Out<T> total, T gain, int running, int filtered, In<T> y, Out<T> work, In<T> poses,
                    T length, In<int> chosen, Index count, Index slices, Index rows, Index columns, Index detector_rows,
                    Index bins, int along_y, Index n) {
    ConeSizes sizes{slices, rows, columns, detector_rows, bins, along_y};
    Index later = 6 * sizes.slice_pitch();
    auto finish = [=](Index i, Pack<T> sum, Index remaining) {
        if (running) {
            prefetch(total, i + later);
            Pack<T> so_far = load<T>(total + i, remaining) + sum;
            sum = (running == 2 ? load<T>(out + i, remaining) + sum : so_far) + gain * sum;
            store<T>(total + i, so_far, remaining);
        }
        prefetch(out, i + later);
        store<T>(out + i, sum, remaining);
    };
    sum_at_voxels<T>(sizes, filtered, running == 2, y, length, work, poses, chosen, count, finish);
}
