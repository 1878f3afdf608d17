// Ring suppression by sorting, and rotation of projections in the detector plane. Arrays are [view, row, bin].

constexpr int TILE = 16;  // bins whose values in all views lie together while they are sorted; as in reference/views.py
constexpr int AHEAD = 8;  // views, whose lines lie too far apart for the hardware to fetch them unasked
constexpr int NARROW = 15;  // the widest median that is taken in registers

template <class V> TB_INLINE void put_in_order(V& first, V& second) {
    V lower = at_most(first, second);
    second = at_least(first, second);
    first = lower;
}

// Calls body(row, bin, numbers, spare) for packs of pixels. Those two are the pack's places in `tiles`, each with a
// value for every view, TILE apart.
template <class T, class F> TB_INLINE void for_each_tile(Out<T> tiles, Index views, Index rows, Index bins, F body) {
    Index across = (bins + TILE - 1) / TILE;
    for_each_pack<T>(rows * across, TILE, 20 * views, [=](Index tile, Index lane) {
        Index bin = tile % across * TILE + lane;
        Out<T> numbers = tiles + (tile * 2 * views * TILE + lane);
        if (bin < bins) body(tile / across, bin, numbers, numbers + views * TILE);
    });
}

// Batcher's merge exchange, which takes the same steps for any values. The names are Knuth's, from Algorithm 5.2.2M.
template <class F> TB_INLINE void merge_exchange(Index count, F exchange) {
    int top = 1;
    while (2 * top < count) top *= 2;
    for (int p = top; p > 0; p /= 2) {
        for (int q = 2 * top, r = 0, d = p; d > 0; q /= 2, r = p, d = q - p) {
            TB_ROLLED
            for (Index i = r; i + d < count; i += ((i + 1) & p) == r ? 1 : 1 + p) exchange(i, i + d);
        }
    }
}

// Sorts each pixel's values over the views, in `rows` rows of x, whose views are `pitch` apart. What is sorted is a
// key: the value's place in its pixel's range, in the high bits, and the view's number in the low `bits`. `sorted` is
// [row, rank, bin], with `half` spare places at both ends of each line. `tiles` gets the views' numbers.
template <class T>
TB_KERNEL sort_views(Out<T> sorted, Out<T> tiles, In<T> x, Index pitch, int bits, Index half, Index views, Index rows,
                     Index bins, Index n) {
    for_each_tile<T>(tiles, views, rows, bins, [=](Index row, Index bin, Out<T> keys, Out<T> values) {
        auto key = [=](Index place) {
            Ints<T> stored;
            memcpy(&stored, keys + place * TILE, sizeof stored);
            return stored;
        };
        auto set_key = [=](Index place, Ints<T> to) { memcpy(keys + place * TILE, &to, sizeof to); };
        Pack<T> low = splat<T>(T(1e38)), high = -low;
        TB_ROLLED
        for (Index view = 0; view < views; ++view) {
            expect(x, (view + AHEAD) * pitch + row * bins + bin + LANES<T>);
            Pack<T> value = load<T>(x + (view * pitch + row * bins + bin), bins - bin);
            store<T>(values + view * TILE, value, LANES<T>);
            low = at_most(low, value), high = at_least(high, value);
        }
        Pack<T> scale = T(1 << (30 - bits)) / at_least(high - low, splat<T>(T(1e-28)));
        TB_ROLLED
        for (Index view = 0; view < views; ++view)
            set_key(view, (to_ints<T>((load<T>(values + view * TILE) - low) * scale) << bits) + int(view));
        merge_exchange(views, [=](Index i, Index j) {
            Ints<T> first = key(i), second = key(j);
            put_in_order(first, second);
            set_key(i, first), set_key(j, second);
        });
        Ints<T> lanes = to_ints<T>(counting_from<T>(0));
        TB_ROLLED
        for (Index rank = 0; rank < views; ++rank) {
            Out<T> line = sorted + (row * views + rank) * (bins + 2 * half);
            Ints<T> number = key(rank) & ((1 << bits) - 1);
            expect(line, AHEAD * (bins + 2 * half) + half + bin + LANES<T>);
            store<T>(line + half + bin, load_each(values, number * TILE + lanes), bins - bin);
            store<T>(keys + rank * TILE, to_reals<T>(number), LANES<T>);
        }
    });
}

// By a bitonic sort, of which the compiler keeps what the middle needs. As many low as high values fill the window up.
template <class T> TB_INLINE Pack<T> narrow_median(In<T> window, Index half) {
    Pack<T> values[NARROW];
    TB_UNROLL
    for (int i = 0; i < NARROW; ++i) values[i] = i <= 2 * half ? load<T>(window + i) : splat<T>(i % 2 ? 1e38 : -1e38);
    TB_UNROLL
    for (int stage = 0; stage < 16; ++stage) {
        int size = stage / 4, step = size - stage % 4;
        TB_UNROLL
        for (int i = 0; i < NARROW; ++i) {
            int other = step < 0 ? i : i ^ (step == size ? (2 << size) - 1 : 1 << step);
            if (i < other && other < NARROW) put_in_order(values[i], values[other]);
        }
    }
    return values[NARROW / 2];
}

// The largest value that has no more than half below it.
template <class T> TB_INLINE Pack<T> wide_median(In<T> window, Index half) {
    Pack<T> median = splat<T>(-T(1e38));
    TB_ROLLED
    for (Index i = 0; i <= 2 * half; ++i) {
        Pack<T> value = load<T>(window + i);
        Ints<T> below = {};
        TB_ROLLED
        for (Index j = 0; j <= 2 * half; ++j) below = load<T>(window + j) < value ? below + 1 : below;
        median = below <= int(half) ? at_least(median, value) : median;
    }
    return median;
}

// From the kernel above, with the lines' ends filled in: each sorted value is replaced by the median of the 2 half + 1
// about it in its line, and goes back to its view of x. `sorted` must be followed by TILE more values.
template <class T>
TB_KERNEL unsort_medians(Out<T> x, Out<T> tiles, In<T> sorted, Index pitch, Index half, Index views, Index rows,
                         Index bins, Index n) {
    for_each_tile<T>(tiles, views, rows, bins, [=](Index row, Index bin, In<T> numbers, Out<T> values) {
        TB_ROLLED
        for (Index rank = 0; rank < views; ++rank) {
            In<T> window = sorted + ((row * views + rank) * (bins + 2 * half) + bin);
            expect(window, AHEAD * (bins + 2 * half) + 2 * half + LANES<T>);
            T medians[LANES<T>];
            bool is_narrow = sizeof(T) == 4 && 2 * half < NARROW;  // large scans are never in double precision
            store<T>(medians, is_narrow ? narrow_median(window, half) : wide_median(window, half), LANES<T>);
            TB_UNROLL
            for (int lane = 0; lane < LANES<T>; ++lane)
                values[int(numbers[rank * TILE + lane]) * TILE + lane] = medians[lane];
        }
        TB_ROLLED
        for (Index view = 0; view < views; ++view) {
            expect(x, (view + AHEAD) * pitch + row * bins + bin + LANES<T>);
            store<T>(x + (view * pitch + row * bins + bin), load<T>(values + view * TILE), bins - bin);
        }
    });
}

constexpr int SPLINE_REACH = 8;  // as in reference/views.py

// The coefficients of the cubic B-spline through x, along the axis whose elements are `step` apart. The recursive
// filter of Unser, Aldroubi and Eden (1991) is cut off, so `out` starts SPLINE_REACH steps into x and ends as early.
template <class T>
TB_KERNEL spline_coefficients(Out<T> out, In<T> x, Index step, Index n) {
    constexpr T pole = T(-0.2679491924311227);
    for_each(n, [=](Index i) {
        T sum = 0, total = 0;
        TB_UNROLL
        for (int k = SPLINE_REACH; k > 0; --k) {
            sum = pole * (sum + (x[i + (SPLINE_REACH - k) * step] + x[i + (SPLINE_REACH + k) * step]));
            total = pole * (total + 2);
        }
        out[i] = (sum + x[i + SPLINE_REACH * step]) / (total + 1);
    });
}

// Pixel (row, bin) of the detector reads the place (a row + b bin + c, d row + e bin + f), with `map` holding those six
// and then the least and the greatest row and bin that may be read. `out` has `rows` rows from `first_row` on.
// Each view reads further on by its two `shifts`.
// Row 0 and bin 0 would lie at `origin` in a view of x, which holds a spline's coefficients if `cubic`, or else values.
template <class T>
TB_KERNEL rotate_views(Out<T> out, In<T> x, In<T> map, In<T> shifts, int cubic, Index origin, int pitch,
                     Index view_size, Index first_row, Index rows, Index bins, Index n) {
    auto share = [=](Pack<T> offset) {
        Pack<T> near = at_least(1 - magnitude(offset), Pack<T>{}), far = at_least(2 - magnitude(offset), Pack<T>{});
        return cubic ? (far * far * far - 4 * (near * near * near)) * T(1.0 / 6) : near;
    };
    for_each_pack_by_rows<T>(n / bins, bins, 16, [=](Index line) {
        In<T> view = x + (line / rows * view_size + origin);
        T row = T(first_row + line % rows);
        T first_down = map[0] * row + map[2] + shifts[line / rows * 2];
        T first_along = map[3] * row + map[5] + shifts[line / rows * 2 + 1];
        return [=](Index bin) {
            Pack<T> own = at_most(counting_from<T>(T(bin)), splat<T>(T(bins - 1)));
            Pack<T> down = clamp(map[1] * own + first_down, splat<T>(map[6]), splat<T>(map[7]));
            Pack<T> along = clamp(map[4] * own + first_along, splat<T>(map[8]), splat<T>(map[9]));
            Ints<T> top = to_ints<T>(down + 4) - 5, left = to_ints<T>(along + 4) - 5;  // they may be a little negative
            Pack<T> sum = {}, shares[4];
            for (int j = 0; j < 4; ++j) shares[j] = share(along - to_reals<T>(left + j));
            TB_ROLLED
            for (int i = 1 - cubic; i < 3 + cubic; ++i) {
                Pack<T> in_row = {};
                Ints<T> first = (top + i) * pitch + left;
                TB_UNROLL
                for (int j = 0; j < 4; ++j) in_row = madd(shares[j], load_each(view + j, first), in_row);
                sum = madd(share(down - to_reals<T>(top + i)), in_row, sum);
            }
            store<T>(out + (line * bins + bin), sum, bins - bin);
        };
    });
}
