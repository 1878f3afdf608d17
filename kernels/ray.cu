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
    for (Index k = 0; k < lines; ++k, line += 1) {
        Pack<T> crossing = madd(slope, line, position);
        Ints<T> pixel = to_ints<T>(clamp(crossing, splat<T>(0), splat<T>(T(width))));
        Gather<T> image(pixel);
        Pack<T> before = image.from(framed + k * (width + 2)), after = image.from(framed + k * (width + 2) + 1);
        sum += madd(share<T>(crossing - to_reals<T>(pixel), sharpness), before - after, after);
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
    for_each_pack<T>(rows, columns, count, [=](Index row, Index column) {
        Pack<T> at_column = at_most(counting_from<T>(T(column + 1)), splat<T>(T(columns)));
        Pack<T> at_row = splat<T>(T(row + 1)), sum = splat<T>(0);
        Pack<T> X = at_column - T(0.5) * T(columns + 1), Y = at_row - T(0.5) * T(rows + 1);
        auto first_ray = [&](Index v) {
            auto view = [&](int k) { return splat<T>(views[6 * v + k]); };
            Pack<T> bin = madd(X, view(0), madd(Y, view(1), view(2))) / madd(X, view(3), madd(Y, view(4), view(5)));
            return to_ints<T>(clamp(bin, splat<T>(0), splat<T>(T(bins - spans[v]))));
        };
        Ints<T> next = first_ray(0);
        for (Index v = 0; v < count; ++v) {
            Gather<T> ray(next);
            next = first_ray(at_most(v + 1, count - 1));  // a view early, to hide the division
            for (Index i = v * bins, end = i + spans[v]; i < end; ++i) {
                Pack<T> sharpness = ray.from(rays + 2 * stride + i);
                Pack<T> crossing = madd(ray.from(rays + stride + i), sharpness > 0 ? Y : X, ray.from(rays + i));
                Pack<T> distance = magnitude(crossing - (sharpness > 0 ? at_column : at_row));
                sum = madd(share<T>(distance, magnitude(sharpness)), ray.from(weighted + i), sum);
            }
        }
        store<T>(out + row * columns + column, sum, columns - column);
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
