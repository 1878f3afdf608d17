// The loops of ray.cu's forward projection on the CPU.

constexpr int zip_source(int lane, int lanes, int group, int unit, int half) {
    int within = lane % group;
    return lane - within + half * group / 2 + within / (2 * unit) * unit + within % unit + within / unit % 2 * lanes;
}

// Within each `group` of lanes, the lower or upper halves of two packs, interleaved in pieces of `unit` lanes.
template <class T, int group, int unit, int half, size_t... lane>
TB_INLINE Pack<T> zipped(Pack<T> a, Pack<T> b, std::index_sequence<lane...>) {
#ifdef __clang__
    return __builtin_shufflevector(a, b, zip_source(lane, LANES<T>, group, unit, half)...);
#else
    return __builtin_shuffle(a, b, Ints<T>{zip_source(lane, LANES<T>, group, unit, half)...});
#endif
}

// Of N packs, `apart` in their array, where each group of lanes holds N pieces.
template <class T, int N, int group = LANES<T>, int apart = 1> TB_INLINE void transpose(Pack<T>* square) {
    std::make_index_sequence<LANES<T>> lanes;
    TB_UNROLL
    for (int round = 1; round < N; round *= 2) {
        Pack<T> next[N];
        TB_UNROLL
        for (int k = 0; k < N / 2; ++k) {
            Pack<T> a = square[k * apart], b = square[(k + N / 2) * apart];
            next[2 * k] = zipped<T, group, group / N, 0>(a, b, lanes);
            next[2 * k + 1] = zipped<T, group, group / N, 1>(a, b, lanes);
        }
        TB_UNROLL
        for (int k = 0; k < N; ++k) square[k * apart] = next[k];
    }
}

// Shuffles are cheapest within 16 bytes. So squares of that width change places whole, and are then turned.
template <class T> TB_INLINE void transpose_lanes(Pack<T>* square) {
    constexpr int SMALL = 16 / sizeof(T), SQUARES = LANES<T> / SMALL;
    if constexpr (SQUARES > 1) {
        TB_UNROLL
        for (int k = 0; k < SMALL; ++k) transpose<T, SQUARES, LANES<T>, SMALL>(square + k);
    }
    TB_UNROLL
    for (int k = 0; k < SQUARES; ++k) transpose<T, SMALL, SMALL>(square + k * SMALL);
}

// to[c, r] = from[r, c], where rows lie `to_pitch` and `from_pitch` apart.
template <class T>
__attribute__((noinline))
static void copy_turned(T* to, Index to_pitch, const T* from, Index from_pitch, Index rows, Index columns) {
    constexpr int W = LANES<T>;
    Index ahead = from_pitch < 8192 ? 3 * W : W;  // rows so far apart share a cache set, and would evict each other
    for (Index row = 0; row < rows; row += W) {
        for (Index column = 0; column < columns; column += W) {
            const T* source = from + row * from_pitch + column;
            T* target = to + column * to_pitch + row;
            Pack<T> square[W];
            if (row + W <= rows && column + W <= columns) {
                TB_UNROLL
                for (int k = 0; k < W; ++k) {
                    prefetch(source, (k + ahead) * from_pitch);  // too many streams for the hardware to follow
                    square[k] = load<T>(source + k * from_pitch);
                }
                transpose_lanes<T>(square);
                TB_UNROLL
                for (int k = 0; k < W; ++k) store<T>(target + k * to_pitch, square[k], W);
            } else {
                for (Index r = 0; r < at_most(Index(W), rows - row); ++r)
                    for (Index c = 0; c < at_most(Index(W), columns - column); ++c)
                        target[c * to_pitch + r] = source[r * from_pitch + c];
            }
        }
    }
}

template <class T> TB_INLINE void copy_rows(T* to, Index to_pitch, const T* from, Index rows, Index columns) {
    for (Index row = 0; row < rows; ++row) std::memcpy(to + row * to_pitch, from + row * columns, columns * sizeof(T));
}

// Frames each of a stack of images. The margins are not written.
template <class T> TB_INLINE void copy_both_ways(Out<T> out, In<T> x, Frame frame, Index n) {
    constexpr Index TALL = 32;
    Index rows = frame.rows, columns = frame.columns, strips = (rows + TALL - 1) / TALL;
    for_each_task(n / (rows * columns) * strips, n, [=](Index t) {
        Index slice = t / strips, top = t % strips * TALL, height = at_most(TALL, rows - top);
        In<T> from = x + (slice * rows + top) * columns;
        copy_rows(out + frame.row(slice, top), Frame::pitch(columns), from, height, columns);
        copy_turned(out + frame.column(slice, 0) + top, Frame::pitch(rows), from, columns, height, columns);
    });
}

// Memory that belongs to one thread, and stays in its cache.
struct Workspace {
    size_t size = 0;
    void* memory = nullptr;
    ~Workspace() { std::free(memory); }
    __attribute__((noinline)) static void* of_this_thread(size_t bytes) {
        thread_local Workspace own;
        if (own.size < bytes) {
            std::free(own.memory);
            if (posix_memalign(&own.memory, 64, own.size = bytes)) std::abort();
        }
        return own.memory;
    }
};

template <class T>
__attribute__((noinline))
static Band<T> staged(In<T> x, Frame frame, Index slices, Index band, Index bands, bool flat) {
    Band<T> lines(frame, band, bands, flat);
    Index count = at_least(lines.last + 1 - lines.first, Index(0)), pixels = frame.rows * frame.columns;
    lines.apart = count * lines.pitch;
    T* copy = static_cast<T*>(Workspace::of_this_thread((slices * lines.apart + MARGIN) * sizeof(T)));
    std::memset(copy, 0, MARGIN * sizeof(T));
    lines.first_line = copy += MARGIN;
    for (Index line = 0; line < slices * count; ++line)
        std::memset(copy + line * lines.pitch + lines.width, 0, (lines.pitch - lines.width) * sizeof(T));
    for (Index s = 0; s < slices; ++s, copy += lines.apart, x += pixels) {
        if (flat) copy_turned(copy, lines.pitch, x + lines.first, frame.columns, frame.rows, count);
        else copy_rows(copy, lines.pitch, x + lines.first * frame.columns, count, frame.columns);
    }
    return lines;
}

// Calls body(band of lines, band's number, view, first bin) for each pack of bins in `count` views, once with a band
// of rows and once with one of columns. A CPU frames each band as it comes to it, and has no use for `framed`.
template <class T, int S, class F>
TB_INLINE void for_each_band(In<T> x, In<T>, Frame frame, Index bands, Index count, Index bins, F body) {
    constexpr Index VIEWS = 16;  // to a task
    Index runs = (count + VIEWS - 1) / VIEWS;
    for_each_task(2 * bands * runs, S * count * bins * frame.rows, [=](Index t) {
        Index band = t / (2 * runs), first = t / 2 % runs * VIEWS;
        Band<T> lines = staged<T>(x, frame, S, band, bands, t % 2);
        F own = body;
        for (Index k = first; k < at_most(first + VIEWS, count); ++k)
            for (Index bin = 0; bin < bins; bin += LANES<T>) own(lines, band, k, bin);
    });
}

// The least and the greatest of the wanted lanes. If the rays fan out in order, these are the first and last wanted.
template <class T> struct Outermost {
    int first = 0, last = LANES<T> - 1;
    TB_INLINE explicit Outermost(Ints<T> wanted) {
        while (!wanted[first]) ++first;
        while (!wanted[last]) --last;
    }
    // They are not in order if the wanted rays lie on both sides of a line's direction, as in a very wide fan.
    TB_INLINE bool bound(Ints<T> wanted, Pack<T> value, double slack) const {
        return !any_lane(wanted & Ints<T>((value < T(low(value) - slack)) | (value > T(high(value) + slack))));
    }
    TB_INLINE double low(Pack<T> value) const { return at_most(value[first], value[last]); }
    TB_INLINE double high(Pack<T> value) const { return at_least(value[first], value[last]); }
};

// Adding this rounds a number, and leaves the whole part in the low bits.
template <class T> constexpr T ROUNDER = sizeof(T) == 4 ? 0x1.8p23 : 0x1.8p52;

// Calls body(line, past, at) for the lines of a band. The rays cross a line `past` the nearest whole number, and
// at(array) is the array's element there. Lines that all the wanted rays miss may be left out.
template <class T, class F>
TB_INLINE void for_each_crossing(const Band<T>& band, Ints<T> wanted, Pack<T> position, Pack<T> slope, F body) {
    Index first = band.first, last = band.last, limit = band.width + 2;
    T middle = band.middle;
    auto line_at = [&](Index line) { return band.first_line + (line - band.first) * band.pitch; };
    if constexpr (PERMUTES<T>) {
        constexpr int size = 2 * LANES<T>, FRACTION = 24;
        Outermost<T> rays(wanted);
        Pack<T> start = madd(slope, splat(first - middle), position), end = madd(slope, splat(last - middle), position);
        double slack = 0.01 + 1e-6 * (limit + middle), low_start = rays.low(start), low_end = rays.low(end);
        bool fits = at_least(rays.high(start) - low_start, rays.high(end) - low_end) + 2 * slack < size - 1;
        if (fits && rays.bound(wanted, start, slack / 2) && rays.bound(wanted, end, slack / 2)) {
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
                body(line_at(line), crossing - (rounded - rounder), [=](In<T> array) {
                    return pick<T, size>(array + base, Ints<T>(rounded));
                });
            }
            return;
        }
    }
    for (Index line = first; line <= last; ++line) {
        Pack<T> crossing = madd(slope, splat(line - middle), position);
        Ints<T> nearest = to_ints<T>(clamp(crossing, splat<T>(0), splat<T>(limit)) + T(0.5));
        body(line_at(line), crossing - to_reals<T>(nearest), [=](In<T> array) { return load_each(array, nearest); });
    }
}
