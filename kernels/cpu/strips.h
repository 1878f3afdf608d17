// The loops of ray.cu's back projection on the CPU.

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

// A strip, as a view sees it. If `windowed`, a tile's indices lie in one window.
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
            for (int k = 0; k < TOGETHER; ++k, column += T(TILE_COLUMNS<T>))
                where[k] = index(at_most(column, last_column), row);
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

template <class T> struct View {
    In<T> shadow, rays, values;
    Index span, stride, bins, rows, columns;
};

// Adds the view's back projection to S sums at each of the pixels.
template <class T, int S, Rays kind, class P> TB_INLINE void add_view(View<T> view, P pixels) {
    T middle_column = T(0.5) * T(view.columns - 1), middle_row = T(0.5) * T(view.rows - 1);
    T map[6], last_ray = T(view.bins - view.span);
    for (int k = 0; k < 6; ++k) map[k] = view.shadow[k];
    pixels.locate([=](Pack<T> column, Pack<T> row) {
        Pack<T> X = column - middle_column, Y = row - middle_row, first = X * map[0] + (Y * map[1] + map[2]);
        if constexpr (kind != PARALLEL) first /= X * map[3] + (Y * map[4] + map[5]);
        return to_ints<T>(clamp(first, splat<T>(0), splat<T>(last_ray)));
    });
    T common_slope = view.rays[view.stride], common_sharpness = view.rays[2 * view.stride];
    for (Index j = 0; j < view.span; ++j) {
        In<T> ray = view.rays + j, values = view.values + j;
        pixels.add([=](Pack<T> column, Pack<T> row, auto gather, Pack<T>* sums) {
            Pack<T> slope = splat<T>(common_slope), sharpness = splat<T>(common_sharpness), line, centre;
            if constexpr (kind != PARALLEL) {
                slope = gather(ray + view.stride);
                sharpness = gather(ray + 2 * view.stride);
            }
            auto orient = [&](auto steep) {
                line = steep ? row - middle_row : column - middle_column;
                centre = steep ? column + T(1.5) : row + T(1.5);
            };
            if constexpr (kind == MIXED) orient(sharpness > 0);
            else orient(common_sharpness > 0);
            Pack<T> part = share_at<T>(line, centre, gather(ray), slope, sharpness);
            TB_UNROLL
            for (int s = 0; s < S; ++s) sums[s] = madd(part, gather(values + s * view.stride), sums[s]);
        });
    }
}

template <class T, int S> TB_INLINE void add_view_of(const Views<T>& all, Index v, StripPixels<T, S> pixels) {
    In<T> shadow = all.shadows + all.SHADOW * v;
    Index start = MARGIN + v * all.bins, span = shadow[7];
    View<T> view{shadow, all.rays + start, all.weighted + start, span, all.stride, all.bins, all.rows, all.columns};
    if (!pixels.stay_near(shadow + 8)) add_view<T, S, MIXED>(view, pixels.scattered());
    else if (all.kinds[v] == PARALLEL) add_view<T, S, PARALLEL>(view, pixels);
    else if (all.kinds[v] == ALIKE) add_view<T, S, ALIKE>(view, pixels);
    else add_view<T, S, MIXED>(view, pixels);
}

// Adds up the chosen views, of S slices, at every pixel. Calls finish(s, pixel, sums, room) for packs along rows.
template <class T, int S, class G> TB_INLINE void sum_at_pixels(Views<T> views, In<int> chosen, Index count, G finish) {
    Index rows = views.rows, columns = views.columns;
    Index pieces = (columns + WIDEST_STRIP - 1) / WIDEST_STRIP;
    Index width = ((columns + pieces - 1) / pieces + 15) / 16 * 16;
    for_each_task((rows + TILE_ROWS<T> - 1) / TILE_ROWS<T> * pieces, S * rows * columns * count, [=](Index t) {
        constexpr int TC = TILE_COLUMNS<T>, TR = TILE_ROWS<T>;
        Index top = t / pieces * TR, left = t % pieces * width, room = at_most(width, columns - left);
        Strip<T, S> strip;
        strip.tiles = (room + BATCH * TC - 1) / (BATCH * TC) * BATCH;
        strip.row = at_most(T(top) + by_lane<Pack<T>>([](int lane) { return T(lane / TC); }), splat(T(rows - 1)));
        strip.first_column = T(left) + by_lane<Pack<T>>([](int lane) { return T(lane % TC); });
        strip.last_column = splat(T(columns - 1));
        std::memset(strip.sums, 0, strip.tiles * sizeof strip.sums[0]);
        for (Index k = 0; k < count; ++k)
            if (chosen[k] >= 0) add_view_of<T, S>(views, chosen[k], {&strip});

        G end = finish;
        for (Index s = 0; s < S; ++s) {
            for (Index c = 0; c < room; c += LANES<T>) {
                Pack<T> packs[TR];
                TB_UNROLL
                for (int k = 0; k < TR; ++k) packs[k] = strip.sums[c / TC + k][s];
                transpose<T>(packs);
                TB_UNROLL
                for (int r = 0; r < TR; ++r)
                    if (top + r < rows) end(s, (top + r) * columns + left + c, packs[r], room - c);
            }
        }
    });
}
