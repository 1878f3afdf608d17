// Flat-field correction and minus log, zinger detection and binning. Arrays are [view, row, bin], and a line is one row
// of one view.

// A value that cannot be used becomes a multiple of MASKED, which tells why. As in backend/reference/counts.py.
template <class T> constexpr T MASKED = T(1e30);
enum Mark { DEAD = 1, NOT_FINITE, ZINGER, BEAM_OFF };

// `raw` is as it was stored: unsigned integers of `bytes` bytes, or with any other size T. `dark` and `beam` are one
// view each. Without `are_counts` the values are line integrals already. A pixel with no beam is dead. The lines of
// `out` have a spare place at each end, which is not written.
template <class T>
TB_KERNEL take_logarithms(Out<T> out, In<unsigned char> raw, int bytes, int are_counts, In<T> dark, In<T> beam,
                          Index rows, Index bins, Index n) {
    auto widen = [=](auto values) {
        for_each_cell(n / bins, bins, [=](Index line, Index bin) {
            out[line * (bins + 2) + 1 + bin] = T(values[line * bins + bin]);
        });
    };
    if (bytes == 1) widen(raw);
    else if (bytes == 2) widen(reinterpret_cast<In<unsigned short>>(raw));
    else widen(reinterpret_cast<In<T>>(raw));
    // A GPU's thread gets the same elements again.
    T least_signal = are_counts ? 0 : -MASKED<T>;  // as a flag, this would keep GCC from vectorising
    for_each_cell(n / bins, bins, [=](Index line, Index bin) {
        Index place = line * (bins + 2) + 1 + bin, pixel = line % rows * bins + bin;
        T value = out[place], signal = value - dark[pixel], open = beam[pixel];
        T integral = 0 - logarithm(signal / open);
        integral = least_signal < 0 ? value : integral;
        integral = (open > 0) & (signal > least_signal) ? integral : DEAD * MASKED<T>;
        out[place] = value - value == 0 ? integral : NOT_FINITE * MASKED<T>;
    });
}

// What a row's noise allows, as in tomography/preprocessing/zingers.py.
template <class T> struct ZingerLimits {
    static constexpr int RANGES = 6;
    T brightest;          // the least line integral that air could give
    T depths[RANGES];     // by which a value may lie below those around it, in rising ranges of those
    T edges[RANGES - 1];  // between the ranges
};

// A zinger lies far below all around it. A gap between two wires does too, so a zinger must also be brighter than
// air, or lie in a smooth part of a scan whose views are so `dense` that a gap would show in the next.
template <class T>
TB_INLINE auto is_zinger(Pack<T> own, Pack<T> (&around)[8], const ZingerLimits<T>& limits, bool dense,
                         bool at_an_end) {
    TB_UNROLL
    for (int round = 0; round < 8; ++round) {
        TB_UNROLL
        for (int k = round % 2; k < 7; k += 2) {
            Pack<T> lower = at_most(around[k], around[k + 1]);
            around[k + 1] = at_least(around[k], around[k + 1]);
            around[k] = lower;
        }
    }
    Pack<T> low = around[1], high = around[4];  // one neighbour may be a zinger too, and three may be masked
    for (int k = 5; k < 8; ++k) high = around[k] < MASKED<T> ? around[k] : high;
    Pack<T> depth = splat<T>(limits.depths[0]);
    for (int k = 1; k < limits.RANGES; ++k)
        depth = around[3] > limits.edges[k - 1] ? splat<T>(limits.depths[k]) : depth;
    // With views on one side only, fewer values tell how smooth it is.
    Pack<T> strictness = around[5] < MASKED<T> ? splat<T>(at_an_end ? 6 : 3) : splat<T>(6);
    Pack<T> lone_depth = dense ? strictness * (high - low) : splat<T>(MASKED<T>);
    return (high < MASKED<T>) & (low - own > depth) & ((own < limits.brightest) | (low - own > lone_depth));
}

// `lines` are from the kernel above, with their ends mirrored. For each view of `out`, `triples` has the places in
// `lines` of the view before it, itself and the one after it. Lines are compared less their `levels`.
template <class T>
TB_KERNEL mark_zingers(Out<T> out, In<T> lines, In<int> triples, In<T> levels, In<T> row_limits, int dense, Index rows,
                       Index bins, Index n) {
    for_each_pack_by_rows<T>(n / bins, bins, 4, [=](Index line) {
        Index view = line / rows, row = line % rows;
        const ZingerLimits<T>* limits = reinterpret_cast<const ZingerLimits<T>*>(row_limits) + row;
        Index before = triples[3 * view] * rows + row, here = triples[3 * view + 1] * rows + row;
        Index after = triples[3 * view + 2] * rows + row;
        return [=](Index bin) {
            auto stored = [=](Index from, int step) {
                return load<T>(lines + (from * (bins + 2) + 1 + bin + step), bins - bin);
            };
            auto at = [=](Index from, int step) { return stored(from, step) - levels[from]; };
            Pack<T> value = stored(here, 0), own = value - levels[here];
            Pack<T> left = at(here, -1), right = at(here, 1), earlier = at(before, 0), later = at(after, 0);
            if (any_lane(at_least(at_most(left, right), at_most(earlier, later)) - own > limits->depths[0])) {
                Pack<T> around[8] = {left, right, earlier, later, at(before, -1), at(before, 1), at(after, -1),
                                     at(after, 1)};
                auto found = is_zinger<T>(own, around, *limits, dense, before == after);
                value = found ? splat<T>(ZINGER * MASKED<T>) : value;
            }
            store<T>(out + (line * bins + bin), value, bins - bin);
        };
    });
}

// For each of n lines, how many values have each of the four marks.
template <class T>
TB_KERNEL count_marks(Out<int> out, In<T> x, Index bins, Index n) {
    for_each_task(n, n * bins, [=](Index line) {
        int masked = 0;
        TB_ROLLED
        for (Index bin = 0; bin < bins; ++bin) masked += x[line * bins + bin] >= MASKED<T>;
        TB_ROLLED
        for (int mark = DEAD; mark <= BEAM_OFF; ++mark) {
            int count = 0;
            TB_ROLLED
            for (Index bin = 0; masked && bin < bins; ++bin)
                count += x[one_by_one(line * bins + bin)] == T(mark) * MASKED<T>;
            out[4 * line + mark - 1] = count;
        }
    });
}

// The means of blocks of `tall` rows and `wide` bins, of x less each line's level, and of the weights. Those are
// `given` if `weighted`, and otherwise one; a masked value has none. What is left at the far ends is dropped.
template <class T>
TB_KERNEL average_pixels(Out<T> out, Out<T> weights, In<T> x, In<T> levels, In<T> given, int weighted, int tall,
                         int wide, Index rows, Index bins, Index n) {
    Index fewer_rows = rows / tall, fewer_bins = bins / wide;
    for_each_pack_by_rows<T>(n / fewer_bins, fewer_bins, tall * wide, [=](Index line) {
        Index top = line / fewer_rows * rows + line % fewer_rows * tall;
        return [=](Index bin) {
            Index remaining = fewer_bins - bin;
            Ints<T> first = to_ints<T>(at_most(counting_from<T>(0), splat<T>(T(remaining - 1)))) * wide;
            auto read = [=](In<T> from) { return wide == 1 ? load<T>(from, remaining) : load_each(from, first); };
            Pack<T> sum = {}, total = {};
            TB_ROLLED
            for (Index source = top; source < top + tall; ++source) {
                TB_ROLLED
                for (Index i = source * bins + bin * wide, end = i + wide; i < end; ++i) {
                    Pack<T> value = read(x + i), weight = weighted ? read(given + i) : splat<T>(1);
                    weight = value < MASKED<T> ? weight : Pack<T>{};
                    sum = madd(weight, value - levels[source], sum);
                    total += weight;
                }
            }
            store<T>(out + (line * fewer_bins + bin), total > 0 ? sum / total : Pack<T>{}, remaining);
            store<T>(weights + (line * fewer_bins + bin), total / T(tall * wide), remaining);
        };
    });
}

// In each of n lines, values with no weight are interpolated from the others, if there are any.
template <class T>
TB_KERNEL fill_gaps(Out<T> x, In<T> weights, Index bins, Index n) {
    for_each_task(n, n * bins, [=](Index line) {
        Out<T> values = x + line * bins;
        Index last = -1;
        TB_ROLLED
        for (Index next = 0; next <= bins; ++next) {
            if (next < bins && !(weights[line * bins + next] > 0)) continue;
            if (next - last > 1 && next - last <= bins) {
                T from = values[last < 0 ? next : last], to = values[next < bins ? next : last];
                TB_ROLLED
                for (Index k = last + 1; k < next; ++k) values[k] = from + (to - from) * (T(k - last) / T(next - last));
            }
            last = next;
        }
    });
}
