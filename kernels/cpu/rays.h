// The loops of ray.cu on the CPU.

// A round of a transposition in registers: the lower or upper halves of two packs, interleaved.
template <class T, int half, size_t... lane> TB_INLINE Pack<T> zip(Pack<T> a, Pack<T> b, std::index_sequence<lane...>) {
#ifdef __clang__
    return __builtin_shufflevector(a, b, (half * LANES<T> / 2 + lane / 2 + lane % 2 * LANES<T>)...);
#else
    return __builtin_shuffle(a, b, Ints<T>{Int<T>(half * LANES<T> / 2 + lane / 2 + lane % 2 * LANES<T>)...});
#endif
}

template <class T> TB_INLINE void transpose(Pack<T> (&square)[LANES<T>]) {
    constexpr int W = LANES<T>;
#pragma GCC unroll 4
    for (int round = 1; round < W; round *= 2) {
        Pack<T> next[W];
#pragma GCC unroll 8
        for (int k = 0; k < W / 2; ++k) {
            next[2 * k] = zip<T, 0>(square[k], square[k + W / 2], std::make_index_sequence<W>{});
            next[2 * k + 1] = zip<T, 1>(square[k], square[k + W / 2], std::make_index_sequence<W>{});
        }
#pragma GCC unroll 16
        for (int k = 0; k < W; ++k) square[k] = next[k];
    }
}

// Copies each of a stack of images to straight(slice, row) and to turned(slice, column), which say where a line
// starts.
template <class T, class F, class G>
TB_INLINE void copy_both_ways(In<T> x, Index rows, Index columns, Index n, F straight, G turned) {
    constexpr int W = LANES<T>, TALL = 64 / sizeof(T);  // a task writes whole cache lines of the transpose
    Index strips = (rows + TALL - 1) / TALL;
    for_each_task(n / (rows * columns) * strips, n, [=](Index t) {
        Index slice = t / strips, top = t % strips * TALL;
        Index along = straight(slice, 1) - straight(slice, 0), across = turned(slice, 1) - turned(slice, 0);
        for (Index column = 0; column < columns; column += W) {
            for (Index row = top; row < at_most(top + TALL, rows); row += W) {
                In<T> from = x + (slice * rows + row) * columns + column;
                Out<T> to = straight(slice, row) + column, to_turned = turned(slice, column) + row;
                if (row + W > rows || column + W > columns) {
                    for (Index r = 0; r < at_most(Index(W), rows - row); ++r)
                        for (Index c = 0; c < at_most(Index(W), columns - column); ++c)
                            to[r * along + c] = to_turned[c * across + r] = from[r * columns + c];
                    continue;
                }
                Pack<T> square[W];
#pragma GCC unroll 16
                for (int k = 0; k < W; ++k) {  // too many streams for the hardware to follow
                    expect(to_turned, (k + 2 * W) * across);
                    expect(to, k * along + 2 * TALL);
                    expect(from, k * columns + 2 * TALL);
                }
#pragma GCC unroll 16
                for (int k = 0; k < W; ++k) store<T>(to + k * along, square[k] = load<T>(from + k * columns), W);
                transpose<T>(square);
#pragma GCC unroll 16
                for (int k = 0; k < W; ++k) store<T>(to_turned + k * across, square[k], W);
            }
        }
    });
}

// Calls body(row)(first column) for each pack, where an element takes about `cost` steps.
template <class T, class F> TB_INLINE void for_each_pack_by_rows(Index rows, Index columns, Index cost, F body) {
    for_each_task(rows, rows * columns * cost, [=](Index row) {
        auto in_row = body(row);
        for (Index column = 0; column < columns; column += LANES<T>) in_row(column);
    });
}

// The least and the greatest of the wanted lanes. Rays fan out in order, so these are the first and last wanted.
template <class T> struct Outermost {
    int first = 0, last = LANES<T> - 1;
    TB_INLINE explicit Outermost(Ints<T> wanted) {
        while (!wanted[first]) ++first;
        while (!wanted[last]) --last;
    }
    TB_INLINE double low(Pack<T> value) const { return at_most(value[first], value[last]); }
    TB_INLINE double high(Pack<T> value) const { return at_least(value[first], value[last]); }
};

// Adding this rounds a number, and leaves the whole part in the low bits.
template <class T> constexpr T ROUNDER = sizeof(T) == 4 ? 0x1.8p23 : 0x1.8p52;

// For the lines from `first` to `last`, calls body(line, past, at). The rays cross a line at `position + slope
// (line - middle)`, which is `past` the nearest whole number, and at(array) is the array's element there.
// Lines where all are beyond 0 to `limit` may be left out, and others read up to WINDOW elements beyond.
template <class T, class F>
TB_INLINE void for_each_crossing(Ints<T> wanted, Pack<T> position, Pack<T> slope, Index first, Index last, T middle,
                                 Index limit, F body) {
    if constexpr (PERMUTES<T>) {
        constexpr int size = 2 * LANES<T>, FRACTION = 24;
        Outermost<T> rays(wanted);
        Pack<T> start = madd(slope, splat(first - middle), position), end = madd(slope, splat(last - middle), position);
        double slack = 0.01 + 1e-6 * (limit + middle), low_start = rays.low(start), low_end = rays.low(end);
        if (at_least(rays.high(start) - low_start, rays.high(end) - low_end) + 2 * slack < size - 1) {
            // The window follows a straight line that no ray falls below, in fixed point.
            Index place = (low_start + 0.5 - slack) * (1 << FRACTION);
            Index step = (low_end - low_start) * (1 << FRACTION) / at_least(double(last - first), 1.0);
            auto misses = [=](Index at) { return size_t((at >> FRACTION) + size - 2) > size_t(limit + size - 3); };
            for (; first <= last && misses(place); ++first) place += step;
            while (first <= last && misses(place + (last - first) * step)) --last;
            Pack<T> along = splat(first - middle);
            for (Index line = first; line <= last; ++line, place += step, along += 1) {
                Index base = place >> FRACTION;
                Pack<T> rounder = Pack<T>(Ints<T>(splat(ROUNDER<T>)) - Int<T>(base));
                Pack<T> crossing = madd(slope, along, position), rounded = crossing + rounder;
                body(line, crossing - (rounded - rounder), [=](In<T> array) {
                    expect(array, base + 4 * size);  // for the packs to come
                    return pick<T, size>(array + base, Ints<T>(rounded));
                });
            }
            return;
        }
    }
    for (Index line = first; line <= last; ++line) {
        Pack<T> crossing = madd(slope, splat(line - middle), position);
        Ints<T> nearest = to_ints<T>(clamp(crossing, splat<T>(0), splat<T>(limit)) + T(0.5));
        body(line, crossing - to_reals<T>(nearest), [=](In<T> array) { return load_each(array, nearest); });
    }
}

// The back projection takes a pack as a nearly square tile of pixels, whose rays then fit in one register.
template <class T> constexpr int TILE_COLUMNS = LANES<T> >= 8 ? 4 : 2;
template <class T> constexpr int TILE_ROWS = LANES<T> / TILE_COLUMNS<T>;

constexpr int WIDEST_STRIP = 256;  // so that its sums stay in the first cache

// A row of tiles with S sums for each pixel. Finding the indices and using them are loops of their own, since in one
// loop the CPU would wait on a long chain of results.
template <class T, int S> struct Strip {
    static constexpr int MOST = WIDEST_STRIP / TILE_COLUMNS<T>;
    Pack<T> sums[MOST][S], row, first_column, last_column;
    Ints<T> offsets[MOST];
    Index bases[MOST], tiles;
};

// What a term of sum_at_pixels sees. If `windowed`, a tile's indices lie in one window.
template <class T, int S, bool windowed = PERMUTES<T>> struct StripPixels {
    static constexpr int size = LANES<T> < 8 ? 8 : LANES<T>;
    static constexpr int TOGETHER = windowed && sizeof(T) == 4 ? BATCH : 1;  // tiles, whose chains then overlap
    Strip<T, S>* strip;
    int below = 0;  // how far an index can lie below that of lane 0

    // Given the least and greatest slopes of the index along the columns and the rows. If it says no, use scattered().
    TB_INLINE bool stay_near(In<T> slopes) {
        if constexpr (!windowed) return true;
        T fall = -(TILE_COLUMNS<T> - 1) * slopes[0] - (TILE_ROWS<T> - 1) * slopes[2];
        T climb = (TILE_COLUMNS<T> - 1) * slopes[1] + (TILE_ROWS<T> - 1) * slopes[3];
        below = int(at_most(fall, T(size))) + 1;
        return below + int(at_most(climb, T(size))) + 1 < size;
    }
    TB_INLINE StripPixels<T, S, false> scattered() const { return {strip}; }

    // index(column, row) is where each pixel gathers from. WINDOW elements before and after it must be readable.
    template <class F> TB_INLINE void locate(F index) const {
        Pack<T> column = strip->first_column, row = strip->row, last_column = strip->last_column;
        for (Index tile = 0, tiles = strip->tiles; tile < tiles; tile += TOGETHER) {
            Ints<T> where[TOGETHER];
            TB_UNROLL
            for (int k = 0; k < TOGETHER; ++k, column += T(TILE_COLUMNS<T>)) where[k] = index(at_most(column, last_column), row);
            TB_UNROLL
            for (int k = 0; k < TOGETHER; ++k) {
                Int<T> base = windowed ? where[k][0] - below : 0;
                strip->bases[tile + k] = base;
                strip->offsets[tile + k] = where[k] - base;
            }
        }
    }

    // Calls body(column, row, gather, sums), where gather(array) is the array's element at the index.
    template <class F> TB_INLINE void add(F body) const {
        constexpr int together = S == 1 ? TOGETHER : 1;
        Pack<T> column = strip->first_column, row = strip->row;
        for (Index tile = 0, tiles = strip->tiles; tile < tiles; tile += together) {
            Pack<T> sums[together * S];
            TB_UNROLL
            for (int k = 0; k < together * S; ++k) sums[k] = strip->sums[tile + k / S][k % S];
            TB_UNROLL
            for (int k = 0; k < together; ++k, column += T(TILE_COLUMNS<T>)) {
                auto gather = [base = strip->bases[tile + k], offset = strip->offsets[tile + k]](In<T> array) {
                    if constexpr (windowed) return pick<T, size>(array + base, offset);
                    else return load_each(array, offset);
                };
                body(column, row, gather, sums + k * S);
            }
            TB_UNROLL
            for (int k = 0; k < together * S; ++k) strip->sums[tile + k / S][k % S] = sums[k];
        }
    }
};

// Calls term(k, pixels) for each of `count` terms, which add to S sums for every pixel of an image.
// Then calls finish(s, pixel, sums, room) for packs along the rows.
template <class T, int S, class F, class G>
TB_INLINE void sum_at_pixels(Index rows, Index columns, Index count, F term, G finish) {
    Index pieces = (columns + WIDEST_STRIP - 1) / WIDEST_STRIP, width = ((columns + pieces - 1) / pieces + 15) / 16 * 16;
    for_each_task((rows + TILE_ROWS<T> - 1) / TILE_ROWS<T> * pieces, S * rows * columns * count, [=](Index t) {
        constexpr int TC = TILE_COLUMNS<T>, TR = TILE_ROWS<T>;
        Index top = t / pieces * TR, left = t % pieces * width, room = at_most(width, columns - left);
        Strip<T, S> strip;
        strip.tiles = (room + BATCH * TC - 1) / (BATCH * TC) * BATCH;
        strip.row = at_most(T(top) + by_lane<Pack<T>>([](int lane) { return T(lane / TC); }), splat(T(rows - 1)));
        strip.first_column = T(left) + by_lane<Pack<T>>([](int lane) { return T(lane % TC); });
        strip.last_column = splat(T(columns - 1));
        std::memset(strip.sums, 0, strip.tiles * sizeof strip.sums[0]);
        for (Index k = 0; k < count; ++k) term(k, StripPixels<T, S>{&strip});

        G end = finish;
        for (Index line = 0; line < S * at_most(Index(TR), rows - top); ++line) {
            Index s = line % S, r = line / S, start = (top + r) * columns + left;
            alignas(64) T values[WIDEST_STRIP];
            for (Index tile = 0; tile < strip.tiles; ++tile)
                std::memcpy(values + tile * TC, reinterpret_cast<T*>(&strip.sums[tile][s]) + r * TC, TC * sizeof(T));
            for (Index c = 0; c < room; c += LANES<T>) end(s, start + c, load<T>(values + c), room - c);
        }
    });
}
