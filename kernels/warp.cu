// From a virtual upright detector, one for each view, to a detector in any pose, and back. Rays that start at one point
// join the two by a homography, so any pose costs cone.cu and one step over each view: the shear-warp factorisation of
// Lacroute and Levoy (1994).
//
// A view's `maps` are 3 x 3 from (row, bin, 1) of the warped view to the plain one, 3 x 3 back again, and how many rows
// and bins of the first are within one pixel of the second at most. Pixel k is centred on k.
// View k of a launch is plain_views[k] of one array and warped_views[k] of the other, and -1 in either is none.

constexpr int MAPS = 20;  // as in backend/reference/warp.py

template <class T> struct Place { Pack<T> row, bin; };

template <class T> TB_INLINE Place<T> mapped(In<T> map, Pack<T> row, Pack<T> bin) {
    auto entry = [=](int k) { return splat<T>(map[k]); };
    auto line = [=](int k) { return madd(entry(k), row, madd(entry(k + 1), bin, entry(k + 2))); };
    Pack<T> nearness = 1 / greater(line(6), splat<T>(T(1e-6)));  // a ray that leads away from the panel misses it
    return {line(0) * nearness, line(3) * nearness};
}

template <class V> TB_INLINE V tent(V offset) { return greater(1 - magnitude(offset), V{}); }

// The first of `taps` elements that hold all those above `low`, as far as there are any among `size`.
template <class T> TB_INLINE Pack<T> first_tap(Pack<T> low, Index taps, Index size) {
    return to_reals<T>(to_ints<T>(within(low + 1, Pack<T>{}, splat<T>(T(size - taps)))));
}

// The tables' lines for the chosen views, and 0, 1, 2, ... as `places`, with -1 for those that are not of this `kind`.
template <class T>
TB_KERNEL take_views(Out<T> own_poses, Out<T> own_maps, Out<int> places, In<T> poses, In<T> maps, In<int> kinds,
                     int kind, In<int> chosen, Index n) {
    for_each_task(n, n, [=](Index k) {
        int view = at_least(chosen[k], 0);
        places[k] = chosen[k] >= 0 && kinds[view] == kind ? k : -1;
        TB_ROLLED
        for (int j = 0; j < POSE; ++j) own_poses[POSE * k + j] = poses[POSE * view + j];
        TB_ROLLED
        for (int j = 0; j < MAPS; ++j) own_maps[MAPS * k + j] = maps[MAPS * view + j];
    });
}

// By linear interpolation, with zeros beyond the plain view.
template <class T>
TB_KERNEL warp_views(Out<T> warped, In<T> plain, In<T> maps, In<int> warped_views, In<int> plain_views, Index count,
                     Index rows, Index bins, Index plain_rows, Index plain_bins, Index n) {
    Index tall = at_most(Index(2), plain_rows), wide = at_most(Index(2), plain_bins);
    for_each_pack_by_rows<T>(count * rows, bins, 8, [=](Index line) {
        Index k = line / rows, row = line % rows;
        return [=](Index bin) {
            if (warped_views[k] < 0 || plain_views[k] < 0) return;
            In<T> view = plain + plain_views[k] * plain_rows * plain_bins;
            Place<T> place = mapped<T>(maps + MAPS * k, splat<T>(T(row)), counting_from<T>(T(bin)));
            Pack<T> top = first_tap<T>(place.row - 1, tall, plain_rows);
            Pack<T> left = first_tap<T>(place.bin - 1, wide, plain_bins), sum = {};
            Ints<T> corner = to_ints<T>(top) * int(plain_bins) + to_ints<T>(left);
            TB_ROLLED
            for (int i = 0; i < tall; ++i) {
                TB_ROLLED
                for (int j = 0; j < wide; ++j) {
                    Pack<T> share = tent(place.row - (top + T(i))) * tent(place.bin - (left + T(j)));
                    sum = madd(share, load_each(view + (i * plain_bins + j), corner), sum);
                }
            }
            store<T>(warped + ((warped_views[k] * rows + row) * bins + bin), sum, bins - bin);
        };
    });
}

// The adjoint of the kernel above. Each plain pixel works out the shares of the warped ones about it again.
template <class T>
TB_KERNEL unwarp_views(Out<T> plain, In<T> warped, In<T> maps, In<int> warped_views, In<int> plain_views, Index count,
                       Index rows, Index bins, Index plain_rows, Index plain_bins, Index n) {
    for_each_pack_by_rows<T>(count * plain_rows, plain_bins, 16, [=](Index line) {
        Index k = line / plain_rows, row = line % plain_rows;
        In<T> map = maps + MAPS * k;
        T down = map[18], across = map[19];
        Index tall = Index(at_most(2 * down + 1, T(rows))), wide = Index(at_most(2 * across + 1, T(bins)));
        return [=](Index bin) {
            if (warped_views[k] < 0 || plain_views[k] < 0) return;
            In<T> view = warped + warped_views[k] * rows * bins;
            Pack<T> own = counting_from<T>(T(bin)), sum = {};
            Place<T> centre = mapped<T>(map + 9, splat<T>(T(row)), own);
            Pack<T> top = first_tap<T>(centre.row - down, tall, rows);
            Pack<T> left = first_tap<T>(centre.bin - across, wide, bins);
            Ints<T> corner = to_ints<T>(top) * int(bins) + to_ints<T>(left);
            TB_ROLLED
            for (int i = 0; i < tall; ++i) {
                TB_ROLLED
                for (int j = 0; j < wide; ++j) {
                    Place<T> place = mapped<T>(map, top + T(i), left + T(j));
                    Pack<T> share = tent(place.row - T(row)) * tent(place.bin - own);
                    if (any_lane(share > 0)) sum = madd(share, load_each(view + (i * bins + j), corner), sum);
                }
            }
            store<T>(plain + ((plain_views[k] * plain_rows + row) * plain_bins + bin), sum, plain_bins - bin);
        };
    });
}
