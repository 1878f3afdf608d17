// The loops of ray.cu's back projection on the CPU.

// The back projection takes a pack as a nearly square tile of pixels, whose rays then fit in one register.
template <class T> constexpr int TILE_COLUMNS = LANES<T> >= 8 ? 4 : 2;
template <class T> constexpr int TILE_ROWS = LANES<T> / TILE_COLUMNS<T>;

constexpr int WIDEST_STRIP = 256;  // so that its sums stay in the first cache
constexpr int ROWS_TO_A_TASK = 16;  // whose strips share their tables

// Where pixels lie along one axis: counted from the image's middle, and as a ray's position is.
template <class T> struct Places {
    Pack<T> from_middle, centre;
    TB_INLINE void set(Pack<T> index, Index size) {
        index = at_most(index, splat(T(size - 1)));
        from_middle = index - T(0.5) * T(size - 1);
        centre = index + T(1.5);
    }
};

// A row of tiles with S sums for each pixel. Finding a view's rays and adding them are loops of their own, since in one
// loop the CPU would wait on a long chain of results.
template <class T, int S> struct Strip {
    static constexpr int L = LANES<T>, MOST = WIDEST_STRIP / TILE_COLUMNS<T>, REACH = NARROWEST_WINDOW<T>;
    Pack<T> sums[MOST][S];
    Places<T> rows, columns[MOST], corners[MOST / L];  // the last are the columns of the tiles' first pixels
    Ints<T> offsets[MOST];                             // of the first ray that can touch each pixel, from a base
    alignas(64) Int<T> bases[MOST];
    Index count;

    // For `remaining` columns from `left`, of an image that is `width` wide.
    TB_INLINE Strip(Index left, Index remaining, Index width) : count((remaining + L - 1) / L * TILE_ROWS<T>) {
        constexpr int TC = TILE_COLUMNS<T>;
        Pack<T> column = T(left) + by_lane<Pack<T>>([](int lane) { return T(lane % TC); });
        TB_ROLLED
        for (Index k = 0; k < count; ++k, column += T(TC)) {
            columns[k].set(column, width);
            for (int s = 0; s < S; ++s) sums[k][s] = Pack<T>{};
        }
        TB_ROLLED
        for (Index k = 0; k * L < count; ++k) corners[k].set(T(left) + T(TC) * counting_from<T>(T(k * L)), width);
    }

    // How far a pixel's first ray can lie below that of its tile's first pixel, or -1 if no window holds them all.
    // `slopes` are the least and greatest of that ray's number along the columns and the rows.
    static TB_INLINE int furthest_below(In<T> slopes) {
        T fall = -(TILE_COLUMNS<T> - 1) * slopes[0] - (TILE_ROWS<T> - 1) * slopes[2];
        T climb = (TILE_COLUMNS<T> - 1) * slopes[1] + (TILE_ROWS<T> - 1) * slopes[3];
        int below = int(at_most(fall, T(REACH))) + 1;
        return PERMUTES<T> && below + int(at_most(climb, T(REACH))) + 1 < REACH ? below : -1;
    }

    template <bool parallel> TB_INLINE void locate(In<T> map, T last_ray, int below) {
        auto in_rows = [=](Pack<T> Y) {
            Pack<T> above = Y * map[1] + map[2], depth = Y * map[4] + map[5];
            return [=, a = map[0], d = map[3]](Pack<T> X) {
                Pack<T> first = X * a + above;
                if constexpr (!parallel) first /= X * d + depth;
                return to_ints<T>(clamp(first, splat<T>(0), splat<T>(last_ray)));
            };
        };
        auto in_top_row = in_rows(splat(rows.from_middle[0])), first_ray = in_rows(rows.from_middle);
        TB_ROLLED
        for (Index k = 0; k * L < count; ++k) {
            Ints<T> base = in_top_row(corners[k].from_middle) - below;
            std::memcpy(bases + k * L, &base, sizeof base);
        }
        TB_ROLLED
        for (Index k = 0, n = count; k < n; ++k) offsets[k] = first_ray(columns[k].from_middle) - bases[k];
    }

    // Adds R rays at each pixel, from as far past its first one as `ray` lies past the view's first.
    template <int R, Rays kind, bool windowed = true> TB_INLINE void add(In<T> ray, In<T> values, Index stride) {
        constexpr int TOGETHER = windowed && sizeof(T) == 4 && S == 1 ? 2 : 1;  // tiles, whose chains then overlap
        Pack<T> common_slope = splat(ray[stride]);
        bool steep = ray[2 * stride] > 0 || kind == MIXED;
        const Places<T>*lines = steep ? &rows : columns, *along = steep ? columns : &rows;
        for (Index first = 0, n = count; first < n; first += TOGETHER) {
            Pack<T> added[TOGETHER][S];
            TB_UNROLL
            for (int k = 0; k < TOGETHER; ++k, lines += !steep, along += steep) {
                TB_UNROLL
                for (int s = 0; s < S; ++s) added[k][s] = sums[first + k][s];
                Index base = one_by_one(bases[first + k]);
                TB_UNROLL
                for (int j = 0; j < R; ++j) {
                    auto gather = [=, offset = offsets[first + k]](In<T> array) {
                        if constexpr (windowed) return pick<T, REACH>(array + base + j, offset);
                        else return load_each(array + base + j, offset);
                    };
                    Pack<T> slope = kind == PARALLEL ? common_slope : gather(ray + stride);
                    Pack<T> line = lines->from_middle, centre = along->centre;
                    if constexpr (kind == MIXED) {
                        auto flat = gather(ray + 2 * stride) < 0;
                        line = flat ? along->from_middle : line;
                        centre = flat ? lines->centre : centre;
                    }
                    // As share_at, but for the sharpness, which is in the values.
                    Pack<T> inside = T(0.5) - magnitude(madd(slope, line, gather(ray)) - centre);
                    Pack<T> part = clamp(madd(magnitude(slope), splat(T(0.5)), inside), Pack<T>{}, magnitude(slope));
                    TB_UNROLL
                    for (int s = 0; s < S; ++s) added[k][s] = madd(part, gather(values + s * stride), added[k][s]);
                }
            }
            TB_UNROLL
            for (int k = 0; k < TOGETHER * S; ++k) sums[first + k / S][k % S] = added[k / S][k % S];
        }
    }

    TB_INLINE void add_view(const Views<T>& all, Index view) {
        In<T> footprint = all.footprints + all.FOOTPRINT * view;
        Index span = footprint[7], ray = MARGIN + view * all.bins, end = ray + span, stride = all.stride;
        int below = furthest_below(footprint + 8), kind = all.kinds[view];
        if (kind == PARALLEL) locate<true>(footprint, T(all.bins - span), below);
        else locate<false>(footprint, T(all.bins - span), below);
        if constexpr (PERMUTES<T> && sizeof(T) == 4) {
            for (; below >= 0 && ray + 2 <= end; ray += 2) {
                if (kind == PARALLEL) add<2, PARALLEL>(all.rays + ray, all.weighted + ray, stride);
                else if (kind == ALIKE) add<2, ALIKE>(all.rays + ray, all.weighted + ray, stride);
                else add<2, MIXED>(all.rays + ray, all.weighted + ray, stride);
            }
        }
        bool parallel = kind == PARALLEL && S == 1;  // a stack would gain too little for the code that it takes
        for (; ray < end; ++ray) {
            if (below < 0 && parallel) add<1, PARALLEL, false>(all.rays + ray, all.weighted + ray, stride);
            else if (below < 0) add<1, MIXED, false>(all.rays + ray, all.weighted + ray, stride);
            else if (parallel) add<1, PARALLEL>(all.rays + ray, all.weighted + ray, stride);
            else add<1, MIXED>(all.rays + ray, all.weighted + ray, stride);
        }
    }
};

// Adds up the chosen views, of S slices, at every pixel. Calls finish(s, pixel, sums, remaining) for packs along rows.
template <class T, int S, class G> TB_INLINE void sum_at_pixels(Views<T> views, In<int> chosen, Index count, G finish) {
    Index rows = views.rows, columns = views.columns;
    Index pieces = (columns + WIDEST_STRIP - 1) / WIDEST_STRIP;
    Index width = ((columns + pieces - 1) / pieces + 15) / 16 * 16;
    for_each_task((rows + ROWS_TO_A_TASK - 1) / ROWS_TO_A_TASK * pieces, S * rows * columns * count, [=](Index t) {
        constexpr int TC = TILE_COLUMNS<T>, TR = TILE_ROWS<T>;
        Index first = t / pieces * ROWS_TO_A_TASK, left = t % pieces * width,
              remaining = at_most(width, columns - left);
        Strip<T, S> strip(left, remaining, columns);
        G end = finish;
        for (Index top = first; top < at_most(first + ROWS_TO_A_TASK, rows); top += TR) {
            strip.rows.set(T(top) + by_lane<Pack<T>>([](int lane) { return T(lane / TC); }), rows);
            for (Index k = 0; k < count; ++k)
                if (chosen[k] >= 0) strip.add_view(views, chosen[k]);
            for (Index s = 0; s < S; ++s) {
                for (Index c = 0; c < remaining; c += LANES<T>) {
                    Pack<T> packs[TR];
                    TB_UNROLL
                    for (int k = 0; k < TR; ++k) packs[k] = std::exchange(strip.sums[c / TC + k][s], Pack<T>{});
                    transpose<T, TR>(packs);
                    TB_UNROLL
                    for (int r = 0; r < TR; ++r)
                        if (top + r < rows) end(s, (top + r) * columns + left + c, packs[r], remaining - c);
                }
            }
        }
    });
}
