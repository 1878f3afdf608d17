// Sparse products. The layouts are described in tribox_gpu/operators/layouts.py. A thread sums one row,
// and the rows of a slice are interleaved, so neighbouring threads read neighbouring addresses.

constexpr int SLICE = 16;

template <class T>
TB_KERNEL sliced_product(Out<T> out, In<T> x, In<Index> starts, In<int> order, In<int> columns, In<T> values,
                         Index steps, Index rows) {
    for_each_task(rows, steps * SLICE, [=](Index row) {
        Index slice = row / SLICE, end = starts[slice + 1] * SLICE;
        T sum = 0;
        for (Index k = starts[slice] * SLICE + row % SLICE; k < end; k += SLICE) sum += values[k] * x[columns[k]];
        out[order[row]] = sum;
    });
}

template <class T>
TB_KERNEL windowed_product(Out<T> out, In<T> x, In<Index> starts, In<int> windows, In<unsigned char> offsets,
                           In<float> values, Index steps, Index rows) {
    constexpr int packs = SLICE / LANES<T> < BATCH ? SLICE / LANES<T> : BATCH, width = packs * LANES<T>;
    Index slices = (rows + SLICE - 1) / SLICE;
    for_each_pack<T>(slices, SLICE / packs, packs * steps / slices, [=](Index slice, Index first) {
        Pack<T> sum[packs] = {};
        Index lane = first / LANES<T> * width, end = starts[slice + 1];
        for (Index step = starts[slice]; step < end; ++step) {
            Index k = step * SLICE + lane;
            expect(values, k + 64 * SLICE);
            expect(offsets, k + 64 * SLICE);
            TB_UNROLL
            for (int p = 0; p < packs; ++p, k += LANES<T>)
                sum[p] = madd(load<T>(values + k), pick<T>(x + windows[step], load_offsets<T>(offsets + k)), sum[p]);
        }
        for (int p = 0; p < packs; ++p) {
            Index row = slice * SLICE + lane + p * LANES<T>;
            store<T>(out + row, sum[p], rows - row);
        }
    });
}

// A matrix with `taps` entries to a row, applied along the middle axis of x[:, length, inner].
template <class T>
TB_KERNEL axis_product(Out<T> out, In<T> x, In<int> columns, In<T> values, Index taps, Index length, Index rows,
                       Index inner, Index n) {
    if (inner == 1) {
        return for_each_cell(n / rows, rows, [=](Index outer, Index row) {
            T sum = 0;
            TB_ROLLED
            for (Index k = row * taps; k < (row + 1) * taps; ++k) sum += values[k] * x[outer * length + columns[k]];
            out[outer * rows + row] = sum;
        });
    }
    for_each_pack_by_rows<T>(n / inner, inner, taps, [=](Index line) {
        Index row = line % rows, first = line / rows * length * inner;
        return [=](Index within) {
            Pack<T> sum = splat<T>(0);
            for (Index k = row * taps; k < (row + 1) * taps; ++k)
                sum += values[k] * load<T>(x + (first + columns[k] * inner + within), inner - within);
            store<T>(out + (line * inner + within), sum, inner - within);
        };
    });
}

// out[i] = the sum of values[k] x[i + offsets[k]]. A CPU reads up to 64 elements of x beyond those that count.
template <class T>
TB_KERNEL stencil(Out<T> out, In<T> x, In<Index> offsets, In<T> values, Index taps, Index n) {
    constexpr int width = BATCH * LANES<T>;
    for_each_task((n + width - 1) / width, n * taps / LANES<T>, [=](Index task) {
        Pack<T> sum[BATCH] = {};
        Index first = task * width;
        TB_ROLLED
        for (Index k = 0; k < taps; ++k) {
            TB_UNROLL
            for (int p = 0; p < BATCH; ++p)
                sum[p] = madd(splat<T>(values[k]), load<T>(x + (first + offsets[k] + p * LANES<T>)), sum[p]);
        }
        TB_UNROLL
        for (int p = 0; p < BATCH; ++p) store<T>(out + (first + p * LANES<T>), sum[p], n - first - p * LANES<T>);
    });
}
