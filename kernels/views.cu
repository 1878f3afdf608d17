// Suppressing rings in views, and turning them. Arrays are [view, row, bin].

constexpr int TILE = 16;  // bins whose values in all views lie together while they are sorted; as in plain/views.py
constexpr int AHEAD = 8;  // views, whose lines lie too far apart for the hardware to fetch them unasked

// Where a bin's value in the first view lies among the tiles. That view's number is TILE further on, and the next
// view's value 2 TILE.
TB_INLINE Index place_in_tiles(Index row, Index bin, Index views, Index bins) {
    return (row * ((bins + TILE - 1) / TILE) + bin / TILE) * views * 2 * TILE + bin % TILE;
}

// Sorts each pixel's values over the views, by Batcher's merge exchange, which takes the same steps for all pixels.
// `sorted` has `half` spare places at both ends of each line, which are not written. `tiles` gets the views' numbers.
template <class T>
TB_KERNEL sort_views(Out<T> sorted, Out<T> tiles, In<T> x, Index half, Index views, Index rows, Index bins, Index n) {
    Index across = (bins + TILE - 1) / TILE;
    for_each_pack<T>(rows * across, TILE, 20 * views, [=](Index tile, Index lane) {
        Index row = tile / across, bin = tile % across * TILE + lane, room = bins - bin;
        if (room <= 0) return;
        Out<T> own = tiles + place_in_tiles(row, bin, views, bins);
        TB_ROLLED
        for (Index view = 0; view < views; ++view) {
            expect(x, ((view + AHEAD) * rows + row) * bins + bin + LANES<T>);
            store<T>(own + view * 2 * TILE, load<T>(x + ((view * rows + row) * bins + bin), room), LANES<T>);
            store<T>(own + view * 2 * TILE + TILE, splat<T>(T(view)), LANES<T>);
        }
        auto exchange = [=](Out<T> a, Out<T> b) {
            Pack<T> first = load<T>(a), first_view = load<T>(a + TILE);
            Pack<T> second = load<T>(b), second_view = load<T>(b + TILE);
            auto swaps = first > second;
            store<T>(a, swaps ? second : first, LANES<T>);
            store<T>(b, swaps ? first : second, LANES<T>);
            store<T>(a + TILE, swaps ? second_view : first_view, LANES<T>);
            store<T>(b + TILE, swaps ? first_view : second_view, LANES<T>);
        };
        int top = 1;
        while (2 * top < views) top *= 2;
        for (int p = top; p > 0; p /= 2) {  // the names are Knuth's, from Algorithm 5.2.2M
            for (int q = 2 * top, r = 0, d = p; d > 0; q /= 2, r = p, d = q - p) {
                TB_ROLLED
                for (Index i = r; i + d < views; i += ((i + 1) & p) == r ? 1 : 1 + p)
                    exchange(own + i * 2 * TILE, own + (i + d) * 2 * TILE);
            }
        }
        TB_ROLLED
        for (Index rank = 0; rank < views; ++rank) {
            Out<T> line = sorted + (rank * rows + row) * (bins + 2 * half);
            expect(line, AHEAD * rows * (bins + 2 * half) + half + bin + LANES<T>);
            store<T>(line + half + bin, load<T>(own + rank * 2 * TILE), room);
        }
    });
}

// From the kernel above, with the lines' ends filled in: each sorted value is replaced by the median of the 2 half + 1
// about it in its line, and goes back to its view. `sorted` must be followed by TILE more values.
template <class T>
TB_KERNEL unsort_medians(Out<T> out, In<T> sorted, In<T> tiles, Index half, Index views, Index rows, Index bins,
                         Index n) {
    Index across = (bins + TILE - 1) / TILE;
    auto put_back = [=](Index rank, Index row, Index bin) {
        In<T> window = sorted + ((rank * rows + row) * (bins + 2 * half) + bin);
        expect(window, AHEAD * rows * (bins + 2 * half));
        expect(window, AHEAD * rows * (bins + 2 * half) + 2 * half + LANES<T>);
        Pack<T> median = splat<T>(-T(1e38));  // the largest value that has no more than half below it
        TB_ROLLED
        for (Index i = 0; i <= 2 * half; ++i) {
            Pack<T> value = load<T>(window + i);
            Ints<T> below = {};
            for (Index j = 0; j <= 2 * half; ++j) below = load<T>(window + j) < value ? below + 1 : below;
            median = below <= int(half) ? at_least(median, value) : median;
        }
        T medians[LANES<T>];
        store<T>(medians, median, LANES<T>);
        In<T> numbers = tiles + place_in_tiles(row, bin, views, bins) + rank * 2 * TILE + TILE;
        Index lanes = at_most(Index(LANES<T>), bins - bin);
        TB_ROLLED
        for (Index lane = 0; lane < lanes; ++lane)
            out[(Index(numbers[lane]) * rows + row) * bins + bin + lane] = medians[lane];
    };
    for_each_pack_by_rows<T>(rows * across * views, TILE, 8 * half, [=](Index task) {
        Index tile = task / views, rank = task % views, row = tile / across, left = tile % across * TILE;
        return [=](Index lane) {
            if (left + lane < bins) put_back(rank, row, left + lane);
        };
    });
}

constexpr int SPLINE_REACH = 8;  // as in plain/views.py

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
// Row 0 and bin 0 would lie at `origin` in a view of x, which holds a spline's coefficients if `cubic`, or else values.
template <class T>
TB_KERNEL turn_views(Out<T> out, In<T> x, In<T> map, int cubic, Index origin, int pitch, Index view_size,
                     Index first_row, Index rows, Index bins, Index n) {
    auto share = [=](Pack<T> offset) {
        Pack<T> near = at_least(1 - magnitude(offset), Pack<T>{}), far = at_least(2 - magnitude(offset), Pack<T>{});
        return cubic ? (far * far * far - 4 * (near * near * near)) * T(1.0 / 6) : near;
    };
    for_each_pack_by_rows<T>(n / bins, bins, 16, [=](Index line) {
        In<T> view = x + (line / rows * view_size + origin);
        T row = T(first_row + line % rows);
        return [=](Index bin) {
            Pack<T> own = at_most(counting_from<T>(T(bin)), splat<T>(T(bins - 1)));
            Pack<T> down = clamp(map[1] * own + (map[0] * row + map[2]), splat<T>(map[6]), splat<T>(map[7]));
            Pack<T> along = clamp(map[4] * own + (map[3] * row + map[5]), splat<T>(map[8]), splat<T>(map[9]));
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
