// The loops of cone.cu on the CPU. Both directions go over the volume tile by tile, with a tile's voxel columns and the
// detector's columns copied so that their elements are neighbours. The lanes run along those.

constexpr int APRON = 64;  // zeros before and after such a line
constexpr Index TILE_WIDTH = 128, TILE_DEPTH = 2, TALLEST_TILE = 384, VIEWS_TO_A_TASK = 4;

TB_INLINE Index rounded_up(Index n) { return (n + 15) / 16 * 16; }

template <class T>
TB_INLINE void transposed(Out<T> out, Index pitch, In<T> x, Index batches, Index rows, Index columns) {
    for (Index k = 0; k < batches; ++k)
        copy_turned(out + k * columns * pitch, pitch, x + k * rows * columns, columns, rows, columns);
}

// The integral over any stretch of a function that is zero outside steps `first` to `last`. element(k) is step k.
template <class T, class F> TB_INLINE Pack<T> clipped_integral(Pack<T> low, T length, int first, int last, F element) {
    Pack<T> begin = splat<T>(T(first)), end = splat<T>(T(last + 1));
    Pack<T> from = within(low, begin, end), to = within(low + length, begin, end);
    int taps = int(at_most(length, T(last - first))) + 2;
    Ints<T> limit = to_ints<T>(splat<T>(T(last)));
    return integral<T>(from, to - from, taps, [=](Ints<T> k, int t) { return element(at_most(k + t, limit)); });
}

struct Range {
    Index begin, end;
    TB_INLINE Index size() const { return end - begin; }
    template <class T> TB_INLINE Range meeting(T low, T high) const {
        return {Index(clamp(low, T(begin), T(end))), Index(clamp(high + 1, T(begin), T(end)))};
    }
};

// Of the given slices, those from the first to the last that some rows of any of the chosen views may meet.
template <class T>
static Range slices_met(ConeSizes sizes, Range slices, Range rows, In<T> poses, In<int> chosen, Range views) {
    Range all{slices.end, slices.begin};
    for (Index k = views.begin; k < views.end; ++k) {
        if (chosen[k] < 0) continue;
        Cone<T> cone(sizes, poses + POSE * chosen[k]);
        T above = (rows.begin - 1 - cone.source_row) / cone.to_rows;
        T below = (rows.end + 1 - cone.source_row) / cone.to_rows;
        T fall = magnitude(cone.fall) * cone.half_depth();
        Range own = slices.meeting(cone.source_slice + above - magnitude(above) * cone.swing() - fall,
                                   cone.source_slice + below + magnitude(below) * cone.swing() + fall);
        if (own.size() > 0) all = {at_most(all.begin, own.begin), at_least(all.end, own.end)};
    }
    return all.size() > 0 ? all : Range{0, 0};
}

template <class T> TB_INLINE Ints<T> place_in(Range range, Pack<T> place) {
    return to_ints<T>(clamp(place, splat(T(range.begin)), splat(T(range.end))));
}

// For a pack of voxel columns, the stretches of one line that the elements of another cover. Number i starts at
// start + i step. Those from `begin`, a multiple of the lanes, to `end` are wanted, and lie within a tile's height.
template <class T> struct Stretches {
    static constexpr int L = LANES<T>;
    Pack<T> start, step, length;
    Ints<T> begin, end;
    // Where each pack of stretches starts, so that loading its window waits for no arithmetic.
    Ints<T> wholes[PERMUTES<T> ? TALLEST_TILE / L : 1];
    Pack<T> parts[PERMUTES<T> ? TALLEST_TILE / L : 1];

    TB_INLINE void place_windows() {
        if constexpr (!PERMUTES<T>) return;
        Ints<T> first = begin;
        for (int k = 0; any_lane(first < end); ++k, first += L) {
            Pack<T> low = madd(to_reals<T>(first), step, start + APRON);
            wholes[k] = to_ints<T>(low);
            parts[k] = low - to_reals<T>(wholes[k]);
        }
    }

    template <int size, int fixed_taps, class F> TB_INLINE void in_windows(const T* line, int p, F use) const {
        Pack<T> spread = counting_from<T>(0) * step[p], own = splat<T>(length[p]);
        int taps = fixed_taps ? fixed_taps : int(length[p]) + 2;
        TB_ROLLED
        for (Index k = 0, i = begin[p], last = end[p]; i < last; ++k, i += L) {
            const T* window = line - APRON + wholes[k][p];
            use(i, integral<T>(spread + parts[k][p], own, taps, [=](Ints<T> at, int t) {
                if constexpr (size == L) return pick<T, size>(window + t, at);  // which leaves no space for the taps
                else return pick<T, size>(window, at + t);
            }));
        }
    }

    // Stretches up to L / (L - 1) long start in the element of their own lane, or in the next. That spares AVX2 its
    // wide windows, which are slow.
    template <class F> TB_INLINE void nearly_in_step(const T* line, int p, F use) const {
        Pack<T> lead = counting_from<T>(0) * (step[p] - 1), own = splat<T>(length[p]);
        TB_ROLLED
        for (Index k = 0, i = begin[p], last = end[p]; i < last; ++k, i += L) {
            const T* window = line - APRON + wholes[k][p];
            Pack<T> low = lead + parts[k][p];
            use(i, integral<T>(low, own, 3, [=](Ints<T>, int t) {
                return low < 1 ? load<T>(window + t) : load<T>(window + t + 1);
            }));
        }
    }

    // Calls use(i, integrals of `line` over stretches i, i + 1, ...) for the wanted packs of voxel column p. The line
    // is zero outside `held`, and each of those packs must come within two stretches of that.
    template <class F> TB_INLINE void resample(const T* line, Range held, int p, F use) const {
        if constexpr (PERMUTES<T>) {
            if constexpr (sizeof(T) == 4) {
                if (length[p] <= 1) return in_windows<NARROWEST_WINDOW<T>, 2>(line, p, use);
                if (L == 8 && length[p] < 1.14f) return nearly_in_step(line, p, use);
                if (length[p] < (2 * L - 2.1f) / L) return in_windows<2 * L, 3>(line, p, use);
            }
            if (length[p] < T(4 * L - 2.1) / (L + 2)) return in_windows<4 * L, 0>(line, p, use);
        }
        for (Index i = begin[p]; i < end[p]; i += L) {
            Pack<T> low = madd(counting_from<T>(T(i)), splat<T>(step[p]), splat<T>(start[p]));
            auto element = [=](Ints<T> k) { return load_each(line, k); };
            use(i, clipped_integral<T>(low, length[p], held.begin, held.end - 1, element));
        }
    }
};

// Some voxel columns, over some of their slices, in a thread's own memory.
template <class T> struct Tile {
    Range rows, columns, slices;
    T* memory;

    static TB_INLINE Index across(ConeSizes sizes) { return (sizes.columns + TILE_WIDTH - 1) / TILE_WIDTH; }
    static TB_INLINE Index count(ConeSizes sizes) { return (sizes.rows + TILE_DEPTH - 1) / TILE_DEPTH * across(sizes); }
    static TB_INLINE Index size(Range slices) {
        return APRON + TILE_WIDTH * TILE_DEPTH * (rounded_up(slices.size()) + APRON);
    }

    TB_INLINE Tile(ConeSizes sizes, Index number, Range slices, T* memory) : slices(slices), memory(memory) {
        Index top = number / across(sizes) * TILE_DEPTH, left = number % across(sizes) * TILE_WIDTH;
        rows = {top, at_most(top + TILE_DEPTH, sizes.rows)};
        columns = {left, at_most(left + TILE_WIDTH, sizes.columns)};
    }
    TB_INLINE Index pitch() const { return rounded_up(slices.size()) + APRON; }
    TB_INLINE T* voxel_column(Index row, Index column) const {  // where its slice 0 would be
        return memory + APRON + ((row - rows.begin) * TILE_WIDTH + column - columns.begin) * pitch() - slices.begin;
    }

    // Calls plan(footprints, stretches) for each pack of voxel columns, which fills in the stretches. What it returns
    // is called with (lane, voxel column, first bin, weights) for each of the voxel columns, and each run of bins in
    // its footprint.
    template <class F> TB_INLINE void cast(const Cone<T>& cone, bool filtered, F plan) const {
        for (Index row = rows.begin; row < rows.end; ++row) {
            for (Index first = columns.begin; first < columns.end; first += LANES<T>) {
                Pack<T> column = counting_from<T>(T(first));
                T* first_voxel_column = voxel_column(row, first);
                Footprint<Pack<T>> footprint = footprint_of<T>(cone, column, T(row), filtered);
                Stretches<T> cover;
                auto body = plan(footprint, cover);
                cover.place_windows();
                Ints<T> bin = place_in<T>({0, cone.bins}, footprint.left), lit;
                Ints<T> end =
                    place_in<T>({0, cone.bins}, footprint.left + footprint.width + 1) & (column < T(columns.end));
                for (; any_lane(lit = bin < end); bin += BINS_AT_ONCE) {
                    Pack<T> weights[BINS_AT_ONCE];
                    for (int j = 0; j < BINS_AT_ONCE; ++j)
                        weights[j] = footprint.weight * covered(footprint.left, footprint.width, to_reals<T>(bin + j));
                    TB_ROLLED
                    for (int p = 0; p < LANES<T>; ++p) {
                        Pack<T> own[BINS_AT_ONCE];
                        for (int j = 0; j < BINS_AT_ONCE; ++j) own[j] = splat<T>(weights[j][p]);
                        if (lit[p]) body(p, first_voxel_column + p * pitch(), bin[p], own);
                    }
                }
            }
        }
    }
};

// Whether a footprint misses the last of its run of bins, as most do.
template <class T> TB_INLINE bool is_narrow(In<Pack<T>> weights) { return weights[BINS_AT_ONCE - 1][0] == 0; }

// Calls finish(line, element, pack, remaining) for packs across `lines`, which lie `pitch` apart in `from`.
template <class T, class G>
TB_INLINE void turn_back(const T* from, Index pitch, Range lines, Range elements, G finish) {
    constexpr Index WIDE = TILE_WIDTH, TALL = 16;
    for (Index top = elements.begin; top < elements.end; top += TALL) {
        for (Index left = 0; left < lines.size(); left += WIDE) {
            alignas(64) T turned[TALL][WIDE];
            Index width = at_most(WIDE, lines.size() - left);
            copy_turned(turned[0], WIDE, from + left * pitch + top, pitch, width, TALL);
            for (Index k = 0; k < at_most(TALL, elements.end - top); ++k)
                for (Index line = 0; line < width; line += LANES<T>)
                    finish(lines.begin + left + line, top + k, load<T>(turned[k] + line, width - line), width - line);
        }
    }
}

// Calls finish(cone, view, row, bin, sums, remaining) for packs along the rows of the chosen views. A task owns some
// rows of a few views, and adds every voxel column to them. How the work is cut up changes no sum.
template <class T, class G>
TB_INLINE void sum_at_detector(ConeSizes sizes, bool filtered, In<T> x, In<T>, In<T> poses, In<int> chosen, Index count,
                               G finish) {
    Index threads = pool::threads, all_rows = sizes.detector_rows;
    Index blocks = at_least(at_most(threads, all_rows / 64), (all_rows + TALLEST_TILE - 1) / TALLEST_TILE);
    Index height = rounded_up((all_rows + blocks - 1) / blocks);
    blocks = (all_rows + height - 1) / height;
    Index groups = clamp((threads + blocks - 1) / blocks, (count + VIEWS_TO_A_TASK - 1) / VIEWS_TO_A_TASK, count);
    for_each_task(blocks * groups, count * sizes.voxel_columns() * sizes.slices, [=](Index task) {
        Range rows{task / groups * height, at_most((task / groups + 1) * height, all_rows)};
        Range views{task % groups * count / groups, (task % groups + 1) * count / groups};
        Range slices = slices_met<T>(sizes, {0, sizes.slices}, rows, poses, chosen, views);
        Index one_view = (sizes.bins + BINS_AT_ONCE - 1) * height;
        Index size = views.size() * one_view + Tile<T>::size(slices);
        T* sums = static_cast<T*>(std::memset(Workspace::of_this_thread(size * sizeof(T)), 0, size * sizeof(T)));
        auto sums_of = [=](Index k) { return sums + (k - views.begin) * one_view - rows.begin; };

        for (Index number = 0; number < Tile<T>::count(sizes) && slices.size(); ++number) {
            Tile<T> tile(sizes, number, slices, sums + views.size() * one_view);
            for (Index row = tile.rows.begin; row < tile.rows.end; ++row)
                copy_turned(tile.voxel_column(row, tile.columns.begin) + slices.begin, tile.pitch(),
                            x + sizes.voxel(slices.begin, row, tile.columns.begin), sizes.slice_pitch(), slices.size(),
                            tile.columns.size());
            for (Index k = views.begin; k < views.end; ++k) {
                if (chosen[k] < 0) continue;
                Cone<T> cone(sizes, poses + POSE * chosen[k]);
                tile.cast(cone, filtered, [=](Footprint<Pack<T>>& footprint, Stretches<T>& cover) {
                    Pack<T> step = 1 / footprint.zoom, top = top_of(cone, footprint);
                    Pack<T> bottom = top + T(sizes.slices - 1) * footprint.zoom + footprint.height;
                    cover.start = -top * step, cover.step = cover.length = step;
                    cover.begin = place_in<T>(rows, top) & -LANES<T>;
                    cover.end = place_in<T>(rows, bottom + 1) & (top < T(rows.end));
                    if (!filtered) footprint.weight *= footprint.zoom;
                    return [=, &cover, &footprint, view = sums_of(k)](int p, In<T> voxel_column, Index bin,
                                                                   In<Pack<T>> weights) {
                        bool narrow = is_narrow<T>(weights);
                        auto add = [=](Index row, Pack<T> values) {
                            TB_UNROLL
                            for (int j = 0; j < BINS_AT_ONCE; ++j) {
                                if (j == BINS_AT_ONCE - 1 && narrow) break;
                                T* at = view + (bin + j) * height + row;
                                store<T>(at, madd(weights[j], values, load<T>(at)), LANES<T>);
                            }
                        };
                        if (!filtered) return cover.resample(voxel_column, slices, p, add);
                        for (Index row = cover.begin[p]; row < cover.end[p]; row += LANES<T>)
                            add(row,
                                overlapping<T>(counting_from<T>(T(row)), top[p], footprint.zoom[p], footprint.height[p],
                                               voxel_column, T(slices.begin), T(slices.end - 1)));
                    };
                });
            }
        }
        for (Index k = views.begin; k < views.end; ++k) {
            if (chosen[k] < 0) continue;
            Cone<T> cone(sizes, poses + POSE * chosen[k]);
            turn_back<T>(sums_of(k), height, {0, sizes.bins}, rows,
                         [&](Index bin, Index row, Pack<T> sum, Index remaining) {
                             finish(cone, chosen[k], row, bin, sum, remaining);
                         });
        }
    });
}

// work[k, bin, row] = y[chosen[k], row, bin], weighted, with zeros after the last row and the last bin.
template <class T>
TB_INLINE void stand_columns(Out<T> work, bool filtered, In<T> y, T length, In<T> poses, In<int> chosen, Index count,
                             ConeSizes sizes) {
    constexpr Index TALL = 16;
    Index height = rounded_up(sizes.detector_rows), strips = height / TALL, width = sizes.bins + BINS_AT_ONCE - 1;
    for_each_task(count * strips, count * sizes.view(), [=](Index task) {
        Index k = task / strips, top = task % strips * TALL;
        if (chosen[k] < 0) return;
        Cone<T> cone(sizes, poses + POSE * chosen[k]);
        Index size = TALL * width * sizeof(T);
        T* strip = static_cast<T*>(std::memset(Workspace::of_this_thread(size), 0, size));
        for (Index row = top; row < at_most(top + TALL, sizes.detector_rows); ++row) {
            for (Index bin = 0; bin < sizes.bins; bin += LANES<T>) {
                Pack<T> value = load<T>(y + (chosen[k] * sizes.view() + row * sizes.bins + bin), sizes.bins - bin);
                if (!filtered) value *= length * cone.secants(row, bin);
                store<T>(strip + (row - top) * width + bin, value, sizes.bins - bin);
            }
        }
        copy_turned(work + k * width * height + top, height, strip, width, TALL, width);
    });
}

// Calls finish(voxel, sums, remaining) for packs along the rows of the volume; with `only_seen`, not for slices that
// get nothing. A task owns a tile.
template <class T, class G>
TB_INLINE void sum_at_voxels(ConeSizes sizes, bool filtered, bool only_seen, In<T> y, T length, Out<T> work,
                             In<T> poses, In<int> chosen, Index count, G finish) {
    stand_columns<T>(work, filtered, y, length, poses, chosen, count, sizes);
    Index height = rounded_up(sizes.detector_rows), one_view = (sizes.bins + BINS_AT_ONCE - 1) * height;
    Range rows{0, sizes.detector_rows}, wanted{0, sizes.slices};
    if (only_seen) wanted = slices_met<T>(sizes, wanted, rows, poses, chosen, {0, count});
    if (!wanted.size()) return;
    wanted.begin &= -16;
    Index blocks = (wanted.size() + TALLEST_TILE - 1) / TALLEST_TILE;
    Index tall = rounded_up((wanted.size() + blocks - 1) / blocks);
    Index tiles = Tile<T>::count(sizes);
    for_each_task(blocks * tiles, count * sizes.voxel_columns() * sizes.slices, [=](Index task) {
        Index first_slice = wanted.begin + task / tiles * tall;
        Range slices{first_slice, at_most(first_slice + tall, wanted.end)};
        Index size = Tile<T>::size(slices) + height + 2 * APRON;
        T* memory = static_cast<T*>(std::memset(Workspace::of_this_thread(size * sizeof(T)), 0, size * sizeof(T)));
        Tile<T> tile(sizes, task % tiles, slices, memory);
        T* blend = memory + Tile<T>::size(slices) + APRON;  // of the detector's columns that a voxel column sees

        for (Index k = 0; k < count; ++k) {
            if (!slices_met<T>(sizes, slices, rows, poses, chosen, {k, k + 1}).size()) continue;
            Cone<T> cone(sizes, poses + POSE * chosen[k]);
            tile.cast(cone, filtered, [=](Footprint<Pack<T>>& footprint, Stretches<T>& cover) {
                Pack<T> top = top_of(cone, footprint);
                Pack<T> step = 1 / footprint.zoom, first_seen = 1 - (top + footprint.height) * step;
                cover.start = top, cover.step = footprint.zoom, cover.length = footprint.height;
                cover.begin = place_in<T>(slices, first_seen) & -LANES<T>;
                cover.end = place_in<T>(slices, (T(rows.end) - top) * step + 1) & (first_seen < T(slices.end));
                Ints<T> first_row = place_in<T>(rows, top + to_reals<T>(cover.begin) * footprint.zoom - 1) & -LANES<T>;
                Ints<T> end_row =
                    place_in<T>(rows, top + to_reals<T>(cover.end) * footprint.zoom + footprint.height + 1);
                return [=, &cover, view = work + k * one_view](int p, T* voxel_column, Index bin,
                                                               const Pack<T>* weights) {
                    const T* column = view + bin * height;
                    bool narrow = is_narrow<T>(weights);
                    for (Index row = first_row[p], last = end_row[p]; row < last; row += LANES<T>) {
                        Pack<T> sum = weights[0] * load<T>(column + row);
                        TB_UNROLL
                        for (int j = 1; j < BINS_AT_ONCE; ++j) {
                            if (j == BINS_AT_ONCE - 1 && narrow) break;
                            sum = madd(weights[j], load<T>(column + j * height + row), sum);
                        }
                        store<T>(blend + row, sum, LANES<T>);
                    }
                    cover.resample(blend, rows, p, [=](Index slice, Pack<T> values) {
                        store<T>(voxel_column + slice, load<T>(voxel_column + slice) + values, LANES<T>);
                    });
                };
            });
        }
        for (Index row = tile.rows.begin; row < tile.rows.end; ++row) {
            T* first = tile.voxel_column(row, tile.columns.begin);
            auto in_row = [&](Index column, Index slice, Pack<T> sum, Index remaining) {
                finish(sizes.voxel(slice, row, column), sum, remaining);
            };
            turn_back<T>(first, tile.pitch(), tile.columns, slices, in_row);
        }
    });
}
