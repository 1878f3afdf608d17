// A matched projector pair for the line-intersection model, fan and parallel beam, without atomics.
//
// A steep ray is followed row by row and a flat one column by column; either is called a line here. In each
// line the ray touches at most two pixels. Three planes of `rays`, `stride` apart, describe it:
//     position    where it crosses the middle line, with the pixels' centres at 1, 2, ...
//     slope       how far that moves per line
//     sharpness   1 / |slope|, negated for a flat ray
// Both kernels find a pixel's share of the path by the same operations, so their weights are the same.

template <class T> TB_INLINE Pack<T> share(Pack<T> distance, Pack<T> sharpness) {
    return clamp(madd(T(0.5) - distance, sharpness, splat<T>(T(0.5))), splat<T>(0), splat<T>(1));
}

// The image and then its transpose, each line between two zeros. The border of `out` is not written.
template <class T>
TB_KERNEL frame_image(Out<T> out, In<T> x, Index rows, Index columns, Index n) {
    Out<T> transposed = out + (n + 2 * rows);
    for_each_cell(rows, columns, [=](Index row, Index column) {
        out[row * (columns + 2) + column + 1] = x[row * columns + column];
    });
    for_each_cell(columns, rows, [=](Index column, Index row) {
        transposed[column * (rows + 2) + row + 1] = x[row * columns + column];
    });
}

template <class T, class Mask>
TB_INLINE Pack<T> follow(Mask wanted, Pack<T> position, Pack<T> slope, Pack<T> sharpness, In<T> framed, Index lines,
                         Index width) {
    Pack<T> sum = splat<T>(0), line = splat<T>(T(0.5) * T(1 - lines));
    if (!any_lane(wanted)) return sum;
    for (Index k = 0; k < lines; k += BATCH) {
        Pack<T> before[BATCH];
        Ints<T> pixel[BATCH];
        TB_UNROLL
        for (int r = 0; r < BATCH; ++r, line += 1) {
            Pack<T> crossing = madd(slope, line, position);
            pixel[r] = to_ints<T>(clamp(crossing, splat<T>(0), splat<T>(T(width))));
            before[r] = share<T>(crossing - to_reals<T>(pixel[r]), sharpness);
        }
        with_gathers<T>(pixel, [&](auto gather) {
            TB_UNROLL
            for (int r = 0; r < BATCH; ++r) {
                if (k + r >= lines) break;
                In<T> image = framed + (k + r) * (width + 2);
                Pack<T> after = gather(image + 1)(r);
                sum += madd(before[r], gather(image)(r) - after, after);
            }
        });
    }
    return wanted ? sum : splat<T>(0);
}

// `lengths` holds each ray's path through one line.
template <class T>
TB_KERNEL ray_forward(Out<T> out, In<T> framed, In<T> rays, In<T> lengths, Index stride, Index rows, Index columns,
                      Index bins, Index n) {
    for_each_pack<T>(n / bins, bins, rows, [=](Index view, Index bin) {
        Index i = view * bins + bin;
        Pack<T> position = load<T>(rays + i), slope = load<T>(rays + stride + i);
        Pack<T> sharpness = load<T>(rays + 2 * stride + i);
        auto real = counting_from<T>(T(bin)) < T(bins);
        Pack<T> steep = follow<T>(real & (sharpness > 0), position, slope, sharpness, framed, rows, columns);
        Pack<T> flat = follow<T>(real & (sharpness < 0), position, slope, -sharpness, framed + rows * (columns + 2),
                                 columns, rows);
        store<T>(out + i, (steep + flat) * load<T>(lengths + i), bins - bin);
    });
}

// `weighted` is the sinogram times `lengths`. It and the planes of `rays` end in 32 spare numbers.
// With X and Y counted in pixels from the image's centre, the first ray that can touch a pixel is
//     (view[0] X + view[1] Y + view[2]) / (view[3] X + view[4] Y + view[5]),
// and no more than `spans[view]` do. A fixed count keeps the branches predictable.
template <class T>
TB_KERNEL ray_back(Out<T> out, In<T> weighted, In<T> rays, In<T> views, In<int> spans, Index stride, Index count,
                   Index bins, Index columns, Index n) {
    Index rows = n / columns;
    for_each_pack<T>((rows + BATCH - 1) / BATCH, columns, BATCH * count, [=](Index batch, Index column) {
        Pack<T> at_column = at_most(counting_from<T>(T(column + 1)), splat<T>(T(columns)));
        Pack<T> X = at_column - T(0.5) * T(columns + 1), at_row[BATCH], Y[BATCH], sum[BATCH];
        for (int r = 0; r < BATCH; ++r) {
            at_row[r] = splat<T>(T(at_most(batch * BATCH + r + 1, rows)));
            Y[r] = at_row[r] - T(0.5) * T(rows + 1);
            sum[r] = splat<T>(0);
        }
        for (Index v = 0; v < count; ++v) {
            auto view = [&](int k) { return splat<T>(views[6 * v + k]); };
            Pack<T> above = madd(X, view(0), view(2)), below = madd(X, view(3), view(5));
            Ints<T> first[BATCH];
            for (int r = 0; r < BATCH; ++r) {
                Pack<T> bin = madd(Y[r], view(1), above) / madd(Y[r], view(4), below);
                first[r] = to_ints<T>(clamp(bin, splat<T>(0), splat<T>(T(bins - spans[v]))));
            }
            with_gathers<T>(first, [&](auto gather) {
                for (Index i = v * bins, end = i + spans[v]; i < end; ++i) {
                    auto position = gather(rays + i), slope = gather(rays + stride + i);
                    auto sharpness = gather(rays + 2 * stride + i), value = gather(weighted + i);
                    TB_UNROLL
                    for (int r = 0; r < BATCH; ++r) {
                        Pack<T> sharp = sharpness(r), crossing = madd(slope(r), sharp > 0 ? Y[r] : X, position(r));
                        Pack<T> distance = magnitude(crossing - (sharp > 0 ? at_column : at_row[r]));
                        sum[r] = madd(share<T>(distance, magnitude(sharp)), value(r), sum[r]);
                    }
                }
            });
        }
        for (int r = 0; r < BATCH; ++r)
            if (Index row = batch * BATCH + r; row < rows) store<T>(out + row * columns + column, sum[r], columns - column);
    });
}

// The back projection of filtered back projection: linear interpolation, weighted by the squared magnification.
// Each view has one zero before it and two after, and the axis lands at index `axis`. `turns` holds each view's
// cosine and sine. A pixel is `to_bins` bins wide at the axis, and `to_source` of the way to the source.
template <class T>
TB_KERNEL smear(Out<T> out, In<T> filtered, In<T> turns, T to_bins, T to_source, T axis, Index count, Index bins,
                Index columns, Index n) {
    for_each_task(n, n * count, [=](Index i) {
        T x = T(i % columns) - T(0.5) * T(columns - 1), y = T(0.5) * T(n / columns - 1) - T(i / columns), sum = 0;
        for (Index v = 0; v < count; ++v) {
            T cosine = turns[2 * v], sine = turns[2 * v + 1];
            T zoom = 1 / (1 + to_source * (y * cosine - x * sine));
            T place = clamp(axis + zoom * to_bins * (x * cosine + y * sine), T(0), T(bins + 1));
            Index k = v * (bins + 3) + int(place);
            sum += zoom * zoom * (filtered[k] + (place - T(int(place))) * (filtered[k + 1] - filtered[k]));
        }
        out[i] = sum;
    });
}
